"""The fuzzer's targets on their seeds, on what has broken them, and on extreme values."""

import json

import pytest

from tests.fuzz import targets
from tests.support import ROOT, json_lines

FOUND = [
    ("database", (ROOT / "tests/fuzz/found/out-of-memory.db").read_bytes()),
    ("forwarder", b'\2ab\0gateway1{"a":' + b"[" * 60_000),
    ("forwarder", b'\2ab\5gateway1{"txpk_ack":{"error":"\xff"}}'),
    ("key", b'{"a":' * 1200),
    ("log", b'{"commonack":"round","a":' + b"[" * 5000 + b"}"),
    ("scenario", b'log = "~8a"'),
    ("scenario", b"a = " + b"[" * 600),
    ("scenario", b"seed = " + b"9" * 5000),
    ("scenario", b"seed = 0x" + b"f" * 5000),
]
EXTREMES = [0, -1, 5, 10**6, 2**40, 10**30, 10**400, 1e308, 1e-320, None, "", "nan", [], {}]


@pytest.mark.parametrize("name", targets.TARGETS)
def test_a_target_accepts_its_seeds(name):
    assert all(targets.TARGETS[name](seed) for seed in targets.seeds(name))


@pytest.mark.parametrize(("name", "data"), FOUND, ids=lambda value: repr(value[:20]))
def test_what_the_fuzzer_found_raises_only_the_documented_error(name, data):
    assert targets.TARGETS[name](data) in (True, False)


@pytest.mark.parametrize(("seed", "load"), [(2, "poisson"), (-1, "periodic")])
@pytest.mark.slow
def test_no_value_in_a_log_raises_an_undocumented_error(seed, load):
    records = json_lines(targets.seeds("log")[seed].decode())
    lasts = {record["commonack"]: record for record in records}
    verdicts = set()
    for place in [*lasts.values(), lasts["agent"][load]]:
        for key, original in list(place.items()):
            for place[key] in EXTREMES:
                verdicts.add(targets.log("\n".join(map(json.dumps, records)).encode()))
            place[key] = original
    assert verdicts == {True, False}
