from pathlib import Path

import pytest

from commonack import RunError
from commonack.files.jsonlines import JsonLines
from commonack.files.log import Log


def test_half_a_line_from_a_crash_does_not_spoil_the_next(tmp_path):
    path = tmp_path / "out.jsonl"
    path.write_text('{"a":1}\n{"b":')
    with JsonLines(path) as file:
        file.write([{"c": 3}])
    assert path.read_text() == '{"a":1}\n{"b":\n{"c":3}\n'


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_is_an_error():
    with JsonLines("/dev/full") as file, pytest.raises(RunError, match="No space left"):
        file.write([1])


def test_a_flood_of_incidents_makes_few_warnings(caplog):
    records = []
    log = Log(records.extend)
    for count in [0, 0, *range(1, 501), 500]:
        log.note_incidents({"bad_tag": count})
    assert [message.split(":")[0] for message in caplog.messages] == [
        f"bad_tag = {count}" for count in (1, 10, 100)
    ]
    assert [record.n for record in records] == list(range(500))
