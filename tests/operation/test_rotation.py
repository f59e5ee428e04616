"""Rotating --output, --log and --pcap, SIGHUP, and full disks."""

import gzip
import os
import resource
import shutil

import dpkt
import pytest

from commonack import save_key
from tests.operation.rig import PATIENT, numbered, texts_in, whole_lines
from tests.support import KEY, OTHER_KEY, commonack, json_lines, wait_until


def rename_create_compress(file):
    rotated = file.rename(f"{file}.1")
    file.touch()
    with gzip.open(f"{rotated}.gz", "wb") as packed:
        packed.write(rotated.read_bytes())
    rotated.unlink()


ROTATIONS = {
    "compressed": rename_create_compress,
    "renamed": lambda file: file.rename(f"{file}.1"),
    "deleted": lambda file: file.unlink(),
    "truncated": lambda file: os.truncate(file, 0),
}


def packets_in(path):
    with path.open("rb") as file:
        return [packet for _, packet in dpkt.pcap.Reader(file)]


def report(*paths):
    [summary] = json_lines(commonack("report", "--json", *paths).stdout)
    return summary


@pytest.mark.parametrize("rotation", ROTATIONS)
def test_after_a_rotation_each_file_goes_on_under_its_name_and_reads_alone(
    site, tmp_path, rotation
):
    output, log, pcap, own = (tmp_path / name for name in ("out", "s.log", "s.pcap", "d.log"))
    station = site.station("--output", output, "--log", log, "--pcap", pcap)
    sensor = site.sensor("--devices", 5, "--log", own, *PATIENT)
    sensor.deliver(*numbered("before", 10))
    for file in (output, log, pcap, own):
        ROTATIONS[rotation](file)
    after = sensor.deliver(*numbered("after", 10))
    sensor.finish()
    station.stop()
    assert sorted(texts_in(output)) == after
    assert sum(packet[28] == 0x40 for packet in packets_in(pcap)) >= 10
    assert [whole_lines(file)[0]["commonack"] for file in (log, own)] == ["station", "agent"]
    summary = report(log, own)
    assert (summary["offered"], summary["succeeded"], summary["silent_loss"]) == (10, 10, 0)


def test_a_folder_of_rotated_logs_gives_the_whole(site, tmp_path):
    (logs := tmp_path / "logs").mkdir()
    station = site.station("--log", logs / "s.log", "--uplink", "erasure:0.2")
    sensor = site.sensor("--devices", 5, "--log", logs / "d.jsonl", *PATIENT)
    for suffix in (".2", "-20260131"):
        sensor.deliver(*numbered(suffix, 10))
        for name in ("s.log", "d.jsonl"):
            rotated = (logs / name).rename(logs / f"{name}{suffix}")
        sensor.deliver(f"after {suffix}")
    sensor.finish()
    station.stop()
    rotated.with_name(f"{rotated.name}.gz").write_bytes(gzip.compress(rotated.read_bytes()))
    rotated.unlink()
    summary = report(logs)
    assert summary["offered"] == summary["succeeded"] == summary["delivered"] == 22
    assert not [warning for warning in summary["warnings"] if "log" in warning]


def test_sighup_reopens_the_files_and_ends_neither_daemon(site, tmp_path):
    files = [tmp_path / name for name in ("out", "s.log", "s.pcap", "d.log")]
    output, log, pcap, own = files
    station = site.station("--output", output, "--log", log, "--pcap", pcap)
    sensor = site.sensor("--log", own, *PATIENT)
    bridge = site.start("bridge", [*site.command, "bridge", *site.basic, "--station", site.address])
    bridge.await_message("bridging")
    sensor.deliver("before")
    for file in files:
        file.rename(f"{file}.1")
    for daemon in (station, sensor, bridge):
        daemon.hang_up()
    # With nothing to write, so that whoever rotates may compress at once.
    wait_until(lambda: all(file.exists() for file in files) or station.popen.poll())
    sensor.deliver("after")
    for daemon in (bridge, sensor, station):
        daemon.stop()
    assert texts_in(output) == ["after"]
    assert [whole_lines(file)[-1]["commonack"] for file in (log, own)] == ["stopped"] * 2


def test_a_removed_folder_is_made_again(site, tmp_path):
    (folder := tmp_path / "out").mkdir()
    site.station("--output", folder / "out.jsonl")
    sensor = site.sensor(*PATIENT)
    sensor.deliver("before")
    shutil.rmtree(folder)
    sensor.deliver("after")
    assert texts_in(folder / "out.jsonl") == ["after"]


def test_nothing_is_acknowledged_while_the_output_cannot_be_reopened(site, tmp_path):
    station, sensor = site.station("--output", tmp_path / "out"), site.sensor("--max-tx", 3)
    (tmp_path / "out").unlink()
    (tmp_path / "out").mkdir()
    assert sensor.send("refused") == []
    assert "out is no longer a regular file" in station.problems()
    (tmp_path / "out").rmdir()
    site.sensor(*PATIENT).deliver("after")
    assert (station.problems(), texts_in(tmp_path / "out")) == ("", ["after"])


def test_nothing_is_acknowledged_into_a_deleted_file_behind_standard_output(site):
    station, sensor = site.station(), site.sensor("--max-tx", 3)
    station.out.unlink()
    assert sensor.send("refused") == []
    assert "standard output goes to a file that was deleted" in station.problems()


def limit_files(process, size):
    resource.prlimit(process.popen.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


@pytest.mark.parametrize("option", ["log", "pcap"])
def test_a_station_goes_on_serving_while_a_record_has_no_room(site, tmp_path, option):
    file = tmp_path / "record"
    station = site.station(f"--{option}", file, "--output", os.devnull)
    sensor = site.sensor("--devices", 20, *PATIENT)
    # The limit also holds for its messages, which must stay well below it.
    wait_until(lambda: file.stat().st_size > 3000)
    limit_files(station, file.stat().st_size + 30)
    station.await_message(f"warning: cannot write {file}: File too large; .* all else goes on")
    sensor.deliver(*numbered("full", 20))
    assert (station.problems(), station.incidents(f"{option}_errors") > 0) == ("", True)
    limit_files(station, resource.RLIM_INFINITY)
    station.await_message("is written again")
    station.stop()
    if option == "log":
        assert whole_lines(file)[-1]["commonack"] == "stopped"
    else:
        assert {packet[0] for packet in packets_in(file)} == {0x45}
        assert "BAD" not in commonack("inspect", file).stdout


@pytest.mark.skipif(not os.access("/dev/full", os.W_OK), reason="needs /dev/full")
def test_both_daemons_start_with_a_log_on_a_full_disk(site):
    station = site.station("--log", "/dev/full")
    sensor = site.sensor("--log", "/dev/full", *PATIENT)
    sensor.deliver("a")
    for daemon in (sensor, station):
        daemon.stop()
        assert daemon.messages.count("No space left on device") == 1


@pytest.mark.slow
def test_a_summary_warns_of_a_stations_log_that_has_lost_its_tail(tmp_path):
    log = tmp_path / "run.log"
    commonack("simulate", "--rounds", 20, "--seed", 1, "--log", log)
    assert report(log)["warnings"] == []
    lines = log.read_text().splitlines(keepends=True)
    station = json_lines(lines[0])[0]["source"]
    log.write_text("".join(line for n, line in enumerate(lines) if n < 500 or station not in line))
    assert any("whose log has lost its tail: 1" in text for text in report(log)["warnings"])


@pytest.mark.parametrize("change", ["same", "replaced", "deleted"])
def test_sighup_says_that_a_new_key_needs_a_restart(site, change):
    station, sensor = site.station(), site.sensor(*PATIENT)
    site.key.unlink()
    if change != "deleted":
        save_key(KEY if change == "same" else OTHER_KEY, site.key)
    station.hang_up()
    station.await_message("SIGHUP")
    is_warned = "the old key stays in use until the station is restarted" in station.messages
    assert is_warned == (change != "same")
    sensor.deliver("under the old key")
