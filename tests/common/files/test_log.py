import os
from pathlib import Path
from tempfile import TemporaryFile

import pytest

from commonack import RunError
from commonack.files.appender import JsonLines
from commonack.files.log import Log
from commonack.problems import LimitedWarnings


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


def test_a_file_that_is_rotated_during_a_write_gets_the_lines_again(tmp_path, monkeypatch):
    path, write = tmp_path / "out.jsonl", os.write

    def write_after_the_compressor_has_read(descriptor, data):
        monkeypatch.undo()
        path.rename(tmp_path / "read already")
        return write(descriptor, data)

    with JsonLines(path) as file:
        monkeypatch.setattr(os, "write", write_after_the_compressor_has_read)
        file.write([1])
    assert path.read_text() == "1\n"


def test_a_temporary_file_without_a_name_is_written_as_any_other():
    with TemporaryFile() as nameless, JsonLines(f"/dev/fd/{nameless.fileno()}") as file:
        file.write([1])
        assert os.pread(nameless.fileno(), 9, 0) == b"1\n"


def test_warnings_about_millions_of_subjects_stay_few(caplog):
    warnings = LimitedWarnings()
    for second in range(1200):
        for subject in ("one", second):
            warnings.warn(subject, str(subject), second)
    assert (len(caplog.messages), caplog.messages.count("one")) == (40, 2)
