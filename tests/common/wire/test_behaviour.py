"""conformance/behaviour.json, and the Python device with its real draws."""

import math

import pytest

from conformance.generator.behaviour import behaviour
from tests.scripts import SCRIPTS, assert_follows, events_of
from tests.support import BEHAVIOUR, VECTOR_FILES, new_fleet, poll_until


def test_the_file_is_what_its_generator_writes():
    assert VECTOR_FILES[2].read_text() == behaviour()


@pytest.mark.parametrize("script", SCRIPTS.values(), ids=SCRIPTS)
def test_the_python_device_follows_a_script(script):
    bits, boot = script["confirm_bits"], int(script["boot"], 16)
    settings = {"max_tx": script["max_tx"]} | (
        {"repair": True, "confirm": 2**-bits} if bits else {}
    )
    for seed in range(10):
        fleet, uplinks, results = new_fleet(boot=boot, seed=seed, **settings), [], []
        for step in events_of(script):
            now = step["time_ms"] / 1000
            uplinks += [(1000 * time, data.hex()) for time, data in poll_until(fleet, now)]
            if "message" in step:
                fleet.submit(42, bytes.fromhex(step["message"]), now)
            else:
                fleet.receive(bytes.fromhex(step["frame"]), now)
            # A fleet gives no verdicts. The generator takes those from the same core.
            settled = [(one.seq, one.reason or "acked") for one in fleet.take_outcomes()]
            results.append((step.get("verdict"), settled))
        assert_follows(script, uplinks, results)


def test_a_scripts_doubt_is_that_of_the_protocols_formula():
    [script] = [one for one in BEHAVIOUR["doubt"] if one["name"] == "misses raise the doubt"]
    frames = [step for step in script["steps"] if "frame" in step][1:]
    for n, (h, step) in enumerate(zip([1, 1, 1, 2, 3, 4], frames, strict=True), 1):
        assert step["doubts"][0] == pytest.approx((n + 1) * math.comb(n, h) * 2 ** (-10 * h))


def test_the_ribbon_vectors_reach_every_branch():
    tests = [(frame, test["ribbon"]) for frame in BEHAVIOUR["frames"] for test in frame["tests"]]
    assert {frame["variant"] // 24 for frame, _ in tests} == {0, 1, 2}
    for name in ("start", "extra_start", "has_extra", "r"):
        assert {bool(values[name]) for _, values in tests} == {False, True}
