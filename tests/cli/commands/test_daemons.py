"""`basestation` and `device` as separate processes."""

import base64
import json
import os
import re
import signal
import socket
from pathlib import Path
from types import SimpleNamespace

import pytest

from benchmarks.junk import flood
from commonack import save_key
from tests.support import KEY, TIMEOUT, commonack, json_lines, uses_default_ports


@pytest.fixture
def start_station(tmp_path, spawn, key_file, group):
    def start(*options):
        process = spawn(
            *("basestation", "--key-file", key_file, "--listen", "127.0.0.1:0", "--group", group),
            *("--round-ms", 40, "--log", tmp_path / "station.log", *options),
        )
        address = re.search(r"listening on (\S+);", process.stderr.readline())[1]

        def stop(number=signal.SIGTERM):
            process.send_signal(number)
            stdout, stderr = process.communicate(timeout=TIMEOUT)
            assert process.returncode == 0, stderr
            return json_lines(stdout)

        device = ["device", "--station", address, "--group", group, "--key-file", key_file]
        return SimpleNamespace(process=process, stop=stop, device=device)

    return start


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_lines_from_a_real_devices_key_reach_the_output(tmp_path, start_station, number):
    station = start_station("--uplink", "erasure:0.3")
    save_key(KEY.for_device(42), tmp_path / "42.key")
    lines = ["hello", "", "hello", '"café" \\ ☃', "no newline"]
    result = commonack(
        *(*station.device[:-1], tmp_path / "42.key", "--stdin", "--max-tx", 255),
        input="\n".join(lines),
    )
    answers = [(a["line"], a["outcome"], a["seq"]) for a in json_lines(result.stdout)]
    assert answers == [(n + 1, "acked", n) for n in range(5)]
    messages = station.stop(number)
    assert [base64.b64decode(message["data"]).decode() for message in messages] == lines
    assert list(messages[0]) == ["device", "boot", "seq", "round", "time", "data"]
    assert messages[0]["device"] == "0000002a"


def test_answers_keep_the_input_order_over_many_devices_and_a_refused_line(tmp_path, start_station):
    station = start_station("--uplink", "erasure:0.5")
    (tmp_path / "in").write_text("a\n" * 20 + "x" * 50_000 + "\n" + "b\n" * 20)
    with (tmp_path / "in").open() as file:
        options = ["--stdin", "--devices", 16, "--max-tx", 255]
        result = commonack(*station.device, *options, stdin=file, status=2)
    answers = json_lines(result.stdout)
    assert [answer["line"] for answer in answers] == list(range(1, 42))
    assert [answer["reason"] for answer in answers] == [None] * 20 + ["too_long"] + [None] * 20
    assert "line 21: longer than the limit" in result.stderr
    assert len(station.stop()) == 40


def test_a_device_gives_up_after_l_transmissions(start_station):
    station = start_station("--uplink", "erasure:1")
    result = commonack(*station.device, "--stdin", "--max-tx", 3, input="a\n", status=1)
    [answer] = json_lines(result.stdout)
    assert (answer["outcome"], answer["transmissions"]) == ("gave_up", 3)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_device_answers_every_line_it_has_read(start_station, spawn, number):
    station = start_station()
    device = spawn(*station.device, "--stdin", "--max-tx", 255)
    device.stdin.write("x\n" * 1000)
    device.stdin.flush()
    first = json.loads(device.stdout.readline())
    device.send_signal(number)
    answers = [first, *json_lines(device.stdout.read())]
    assert device.wait(TIMEOUT) == 0
    assert [answer["line"] for answer in answers] == list(range(1, 1001))
    assert (answers[0]["outcome"], answers[-1]["reason"]) == ("acked", "stopped")


def test_replicas_get_their_own_identifiers_and_report_joins_their_logs(
    tmp_path, start_station, spawn
):
    station = start_station()
    options = ["--devices", 5, "--arrivals", 2, "--rounds", 20, "--seed", 1, "--max-tx", 255]
    replicas = [spawn(*station.device, *options, "--log", "-") for _ in range(3)]
    logs = [replica.communicate(timeout=TIMEOUT)[0] for replica in replicas]
    messages = station.stop()
    devices = [set(re.findall(r'"message":"(\w+)-', log)) for log in logs]
    assert len(set().union(*devices)) == sum(map(len, devices)) > 10
    result = commonack("report", "--json", tmp_path / "station.log", "-", input="".join(logs))
    [summary] = json_lines(result.stdout)
    assert summary["offered"] == summary["succeeded"] == summary["delivered"] == len(messages)


@pytest.mark.parametrize("daemon", ["basestation", "device", "bridge", "gateway"])
def test_a_daemon_survives_a_sighup_while_it_starts(tmp_path, spawn, daemon):
    scenario = tmp_path / "pipe.toml"
    os.mkfifo(scenario)
    process = spawn(daemon, "--scenario", scenario)
    # This opens only once the daemon has begun to read its options.
    with scenario.open("w") as pipe:
        process.send_signal(signal.SIGHUP)
        pipe.write("misspelt = 1")
    _, errors = process.communicate(timeout=TIMEOUT)
    assert (process.returncode, "no option 'misspelt'" in errors) == (2, True)


def test_short_tags_need_the_devices_consent(start_station):
    station = start_station("--tag-bytes", 4)
    refused = commonack(*station.device, "--stdin", "--sync-timeout", 1, input="a\n", status=1)
    assert json_lines(refused.stdout)[0]["reason"] == "no_frames"
    assert "accept them with --tag-bytes 4" in refused.stderr
    accepted = commonack(*station.device, "--stdin", "--tag-bytes", 4, "--max-tx", 255, input="a\n")
    assert json_lines(accepted.stdout)[0]["outcome"] == "acked"


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_station_that_cannot_write_a_message_stops_without_acknowledging_it(start_station):
    station = start_station("--output", "/dev/full")
    result = commonack(*station.device, "--stdin", "--max-tx", 20, input="a\n", status=1)
    assert json_lines(result.stdout)[0]["outcome"] == "gave_up"
    assert (
        "cannot write /dev/full: No space left" in station.process.communicate(timeout=TIMEOUT)[1]
    )
    assert station.process.returncode == 1


@pytest.mark.skipif(len(socket.if_nameindex()) > 1, reason="the default ports may be in use")
@uses_default_ports
def test_the_defaults_work_with_only_loopback_and_no_default_route(spawn, key_file):
    spawn("basestation", "--key-file", key_file).stderr.readline()
    result = commonack("device", "--key-file", key_file, "--stdin", "--max-tx", 255, input="a\n")
    assert json_lines(result.stdout)[0]["outcome"] == "acked"


@pytest.mark.alone
def test_a_flood_of_damaged_uplinks_stops_nothing_and_delivers_nothing():
    result = flood(40_000)
    assert result.survived
    assert {"malformed", "foreign", "bad_tag", "stale"} <= result.incidents.keys()
    assert set() < result.acked <= set(result.delivered) <= result.offered
    assert len(result.delivered) == len(set(result.delivered))


def test_with_repair_a_line_is_answered_while_the_input_is_still_open(start_station, spawn):
    station = start_station("--ack-bits", 8)
    device = spawn(*station.device, "--stdin", "--repair", "--max-tx", 255)
    print("a", file=device.stdin, flush=True)
    assert json.loads(device.stdout.readline())["outcome"] == "acked"
    assert len(station.stop()) == 1
