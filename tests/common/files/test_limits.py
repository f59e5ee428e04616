"""Input beyond the stated limits is refused at once."""

import pytest

from commonack import InputError, load_key
from commonack.files import table
from commonack.files.channel_option import open_channel
from commonack_device.traffic import csv_file
from commonack_device.traffic.csv_file import read_traffic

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
    assert len(read_traffic(tmp_path / "t.csv")) == 3
    monkeypatch.setattr(table, "MAX_LINES", 3)
    with pytest.raises(InputError, match="limit of 3 lines"):
        read_traffic(tmp_path / "t.csv")


def test_traffic_from_more_devices_than_an_agent_runs_is_refused(tmp_path, monkeypatch):
    (tmp_path / "t.csv").write_text(ROWS)
    monkeypatch.setattr(csv_file, "MAX_DEVICES", 2)
    with pytest.raises(InputError, match="limit of 2 devices"):
        read_traffic(tmp_path / "t.csv")
