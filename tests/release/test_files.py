"""Files that a release wrote open whole. The README beside them says how each was made."""

import csv
import json
import subprocess
from pathlib import Path

import pytest

from commonack import load_key
from tests.operation.rig import PATIENT, needs_broker, sql, stored, text_of, texts_in, whole_lines
from tests.release.releases import only, since
from tests.release.summaries import assert_same_summary
from tests.support import KEY, ROOT, TIMEOUT, commonack, json_lines, wait_until

LINES = ["first", "", "café ☃"]
UNSETTLED = ["unsettled", "also unsettled"]
# What is left of a release's store and one more message under --keep, which spares all that a
# broker has yet to get.
SPARED = {"0.1.0": [], "0.2.0": [*LINES[1:], "today"]}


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
def test_its_store_is_read_added_to_and_pruned(site, version, files, name):
    store = files / name
    assert json_lines(commonack("messages", store).stdout) == whole_lines(files / "output.json")
    station = site.station("--store", store)
    site.sensor(*PATIENT).deliver("today")
    station.stop()
    assert (stored(store), texts_in(station.out)) == ([*LINES, "today"], ["today"])
    station = site.station("--store", store, "--keep", "1s")
    wait_until(lambda: stored(store) == SPARED[version])


@needs_broker
@only(*since("0.2.0"))
@pytest.mark.parametrize("name", ["stopped.db", "killed.db"])
def test_what_its_store_had_yet_to_publish_is_published(site, broker, files, name):
    broker.start()
    broker.subscribe()
    site.station("--store", files / name, "--mqtt", broker.url, "--keep", "1s")
    broker.await_texts(LINES[1:])
    assert broker.texts() == LINES[1:]
    wait_until(lambda: stored(files / name) == [])


@only(*since("0.2.0"))
def test_its_large_store_opens_whole_and_knows_its_old_messages(site, files, released_python):
    store, state = site.folder / "large.db", files / "state.db"
    writer = [*released_python, Path(__file__).with_name("large_store.py"), store, state]
    count = int(subprocess.check_output(writer, timeout=TIMEOUT))
    before = stored(store)
    assert len(before) == count > 2**18
    assert sql(store, "SELECT part, complete FROM commonack_parts") == [(0, 1), (1, 0)]
    filed = "SELECT part FROM commonack_names WHERE device = '0000002a' ORDER BY seq"
    assert sql(store, filed) == [(0,), (1,)]

    station = site.station("--store", store)
    sensor = site.sensor("--key-file", files / "device.json", "--state", state, *PATIENT)
    sensor.deliver("today")
    sensor.finish()
    station.stop()
    assert sensor.acked() == [*UNSETTLED, "today"]
    assert texts_in(station.out) == ["today"]
    after = [text_of(line) for line in json_lines(commonack("messages", store).stdout)]
    assert after == [*before, "today"]


def test_its_state_file_is_resumed(site, files):
    station = site.station()
    sensor = site.sensor(
        "--key-file", files / "device.json", "--state", files / "state.db", *PATIENT
    )
    sensor.finish()
    assert sensor.acked() == texts_in(station.out) == UNSETTLED


@only(*since("0.2.0"))
def test_its_deny_list_denies_the_same_devices(site, files):
    devices = [42, 0x2B, 0x2C, 0x70B3D57ED0001A2B, 45]
    traffic = site.folder / "traffic.csv"
    traffic.write_text("time,device,payload\n" + "".join(f"0,{d:#x},{d}\n" for d in devices))
    station = site.station("--deny", files / "deny.txt")
    site.device("--traffic", traffic, "--max-tx", 20).finish()
    assert station.incidents("denied") >= 4
    station.stop()
    assert texts_in(station.out) == ["45"]


def rows_in(table):
    with table.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@only(*since("0.2.0"))
@pytest.mark.slow
def test_its_sweep_is_resumed_and_gives_the_same_rows(files):
    folder = files / "sweep"
    released_rows, points = rows_in(folder / "results.csv"), folder / "points.jsonl"
    # A sweep that is killed before its last point leaves the others' lines.
    *finished, last = points.read_text().splitlines(keepends=True)
    points.write_text("".join(finished))
    commonack("sweep", "--scenario", files / "sweep.toml", "--out", folder, "--workers", 1)

    *kept, added = points.read_text().splitlines(keepends=True)
    assert kept == finished
    assert json.loads(added)["point"] == json.loads(last)["point"]
    assert_same_summary(json.loads(added)["summary"], json.loads(last)["summary"])
    rows = rows_in(folder / "results.csv")
    assert [row["point_seed"] for row in rows] == [row["point_seed"] for row in released_rows]
    # Only the point that was simulated again may differ, as far as a summary may.
    assert sum(map(is_within, released_rows, rows)) >= len(finished)


def is_within(released, today):
    """Whether today's JSON is the same, but for any keys that it has gained."""
    if isinstance(released, dict) and isinstance(today, dict):
        return all(key in today and is_within(released[key], today[key]) for key in released)
    if isinstance(released, list) and isinstance(today, list):
        return len(released) == len(today) and all(map(is_within, released, today))
    return released == today


@only(*since("0.2.0"))
def test_its_cases_of_behaviour_are_all_among_todays(files):
    """Other tests hold the Python and the C device to today's file."""
    today = json.loads((ROOT / "conformance/behaviour.json").read_text())
    for name, released in json.loads((files / "behaviour.json").read_text()).items():
        if isinstance(released, list):
            lost = [one for one in released if not any(is_within(one, c) for c in today[name])]
            assert lost == []
        else:
            assert today[name] == released
