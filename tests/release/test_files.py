"""Files that the release wrote open whole. `files/README.md` says how each was made."""

import shutil
from pathlib import Path

import pytest

from commonack import load_key
from tests.operation.rig import PATIENT, stored, texts_in, whole_lines
from tests.release.summaries import assert_same_summary
from tests.support import KEY, commonack, json_lines, wait_until

LINES = ["first", "", "café ☃"]


@pytest.fixture
def files(tmp_path):
    return shutil.copytree(Path(__file__).parent / "files/0.1.0", tmp_path / "files")


def test_its_keys_are_the_same_keys(files):
    assert load_key(files / "root.json") == KEY
    assert load_key(files / "device.json") == KEY.for_device(42)


def test_its_logs_give_the_same_summary(files):
    logs = files / "station.log", files / "device.log"
    [summary] = json_lines(commonack("report", "--json", *logs).stdout)
    assert_same_summary(summary, whole_lines(files / "summary.json")[0])


@pytest.mark.slow
def test_its_scenario_gives_the_same_results(files):
    today = json_lines(
        commonack("simulate", "--scenario", files / "scenario.toml", "--json").stdout
    )
    for summary, released in zip(today, whole_lines(files / "scenario-results.json"), strict=True):
        assert_same_summary(summary, released)


def test_its_capture_verifies_and_holds_the_messages(files):
    result = commonack("inspect", "--json", "--key-file", files / "root.json", files / "wire.pcap")
    packets = json_lines(result.stdout)
    assert all(packet["verified"] for packet in packets)
    data = {packet["data"] for packet in packets if packet["kind"] == "uplink"}
    assert data == {line["data"] for line in whole_lines(files / "output.json")}
    assert sum(len(packet["acknowledged"] or ()) for packet in packets) >= len(LINES)


@pytest.mark.parametrize("name", ["stopped.db", "killed.db"])
def test_its_store_is_read_added_to_and_pruned(site, files, name):
    store = files / name
    assert json_lines(commonack("messages", store).stdout) == whole_lines(files / "output.json")
    station = site.station("--store", store)
    site.sensor(*PATIENT).deliver("today")
    station.stop()
    assert (stored(store), texts_in(station.out)) == ([*LINES, "today"], ["today"])
    station = site.station("--store", store, "--keep", "1s")
    wait_until(lambda: stored(store) == [])


def test_its_state_file_is_resumed(site, files):
    station = site.station()
    sensor = site.sensor(
        "--key-file", files / "device.json", "--state", files / "state.db", *PATIENT
    )
    sensor.finish()
    assert sensor.acked() == texts_in(station.out) == ["unsettled", "also unsettled"]
