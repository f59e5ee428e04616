"""Input beyond the stated limits is refused at once."""

import gzip
import subprocess
import tracemalloc

import pytest

from commonack import InputError, load_key
from commonack.files import table
from commonack.files.channel_option import open_channel
from commonack_device.traffic import traffic_file
from commonack_device.traffic.traffic_file import read_traffic
from commonack_lab.results import log_files
from tests.support import as_lines, simulated_records

ROWS = "time,device,payload\n0,1,a\n0,2,a\n0,3,a\n"


@pytest.mark.parametrize(
    ("read", "limit"),
    [
        (read_traffic, "256 MiB"),
        (lambda path: open_channel("uplink", f"trace:{path}", "frame"), "256 MiB"),
        (load_key, "1 MiB"),
    ],
)
def test_a_huge_file_is_refused_unread(tmp_path, read, limit):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(2**40)
    with pytest.raises(InputError, match=f"larger than the limit of {limit}"):
        read(tmp_path / "huge")


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_table_may_have_as_many_lines_as_the_limit_and_no_more(tmp_path, monkeypatch, end):
    (tmp_path / "t.csv").write_bytes(ROWS.replace("\n", end).encode())
    monkeypatch.setattr(table, "MAX_LINES", 4)
    assert len(read_traffic(tmp_path / "t.csv")[0]) == 3
    monkeypatch.setattr(table, "MAX_LINES", 3)
    with pytest.raises(InputError, match="limit of 3 lines"):
        read_traffic(tmp_path / "t.csv")


def test_traffic_from_more_devices_than_an_agent_runs_is_refused(tmp_path, monkeypatch):
    (tmp_path / "t.csv").write_text(ROWS)
    monkeypatch.setattr(traffic_file, "MAX_DEVICES", 2)
    with pytest.raises(InputError, match="limit of 2 devices"):
        read_traffic(tmp_path / "t.csv")


def peak_mib_of_refusal(path, problem):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=problem):
            read_traffic(path)
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_a_gzip_bomb_is_refused_in_little_memory(tmp_path):
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(bytes(2**24)) * 600)
    assert peak_mib_of_refusal(tmp_path / "bomb.gz", "unpacks to more than the limit") < 40


@pytest.mark.parametrize(
    ("start", "repeated", "problem"),
    [
        ("", "[", "nested too deeply"),
        ("", '{"a":', "nested too deeply"),
        ("", '{"result":[', "nested too deeply"),
        ('{"data":[', "0,", "longer than the limit of 1 MiB"),
        ('[{"time":"', "x", "longer than the limit of 1 MiB"),
        ("[{},", "0,", "must be a JSON object"),
    ],
)
def test_hostile_json_is_refused_in_memory_that_follows_from_its_size(
    tmp_path, start, repeated, problem
):
    (tmp_path / "t.json").write_text(start + repeated * (2**23 // len(repeated)))
    # Besides the text, it holds the values of one event of at most 1 MiB.
    assert peak_mib_of_refusal(tmp_path / "t.json", problem) < 3 * 8 + 80


def test_there_is_a_limit_on_events_even_if_they_share_a_line(tmp_path, monkeypatch):
    (tmp_path / "t.json").write_text(
        "[" + ",".join(['{"time":0,"device":1,"payload":""}'] * 4) + "]"
    )
    monkeypatch.setattr(table, "MAX_LINES", 4)
    assert len(read_traffic(tmp_path / "t.json")[0]) == 4
    monkeypatch.setattr(table, "MAX_LINES", 3)
    with pytest.raises(InputError, match="limit of 3 events"):
        read_traffic(tmp_path / "t.json")


def test_endless_zeros_are_refused_in_little_memory():
    assert peak_mib_of_refusal("/dev/zero", "is binary") < 1


def read_log_from(*command):
    with subprocess.Popen(command, stdout=subprocess.PIPE) as writer:
        return list(log_files.read_log(f"/dev/fd/{writer.stdout.fileno()}"))


@pytest.mark.parametrize("junk", [b"y\n" * 2000, bytes(2**22)], ids=["lines", "zeros"])
def test_only_a_stream_must_have_a_log_record_near_its_start(tmp_path, monkeypatch, junk):
    monkeypatch.setattr(log_files, "MAX_LINES", 1000)
    monkeypatch.setattr(log_files, "MAX_BYTES", 2**21)
    records, late, early = simulated_records()[:3], tmp_path / "late", tmp_path / "early"
    log = as_lines(records).encode()
    late.write_bytes(junk + b"\n" + log)
    early.write_bytes(log + late.read_bytes())
    assert len(list(log_files.read_log(str(late)))) == 3
    assert len(read_log_from("cat", early)) == 6
    with pytest.raises(InputError, match="no log records in its first 1,000 lines or 2 MiB"):
        read_log_from("cat", late)
