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
from tests.support import KEY, TIMEOUT, commonack, json_lines, uses_default_ports, wait_until

FLEETS = """
rounds = 10
arrivals = 3
# This one has the 1,000 devices of `simulate`, whatever the daemons' own default.
[fleets.heard]
max_tx = 255
containers = 2
[fleets.unheard]
devices = 5
uplink = "erasure:1"
max_tx = 1
"""


@pytest.fixture
def fleets(tmp_path):
    (tmp_path / "fleets.toml").write_text(FLEETS)
    return tmp_path / "fleets.toml"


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


def test_numbered_containers_have_consecutive_identifiers(start_station, spawn):
    station = start_station()
    for options, first in [([], "0x000000a1"), (["--id", "0x1000"], "0x000010a0")]:
        agent = spawn(*station.device, "--devices", 80, "--container", 3, *options)
        assert f"80 devices from {first} " in agent.stderr.readline()


def test_a_scenarios_fleets_run_by_name_and_by_container(tmp_path, start_station, spawn, fleets):
    station = start_station("--scenario", fleets)
    agent = [*station.device, "--scenario", fleets, "--seed", 1, "--log", "-"]
    choices = {
        "500 devices from 0x00000001 (heard)": ["--container", 1],
        "500 devices from 0x000001f5 (heard)": ["--fleet", "heard", "--container", 2],
        "5 devices from 0x000003e9 (unheard)": ["--fleet", "unheard"],
    }
    agents = [spawn(*agent, *choice) for choice in choices.values()]
    logs, notices = zip(*(agent.communicate(timeout=TIMEOUT) for agent in agents), strict=True)
    assert all(announced in said for announced, said in zip(choices, notices, strict=True))
    station.stop()
    result = commonack("report", "--json", tmp_path / "station.log", "-", input="".join(logs))
    heard, unheard = json_lines(result.stdout)[0]["fleets"].values()
    assert heard["offered"] == heard["delivered"] > 0 == unheard["delivered"]
    assert unheard["failure_rate"] == unheard["predicted_failure_rate"] == 1


def test_a_rotated_log_starts_with_each_fleets_settings(tmp_path, start_station, spawn, fleets):
    station, log = start_station("--scenario", fleets), tmp_path / "agent.log"
    agent = spawn(*station.device, "--scenario", fleets, "--rounds", 10**6, "--log", log)

    def first_lines():
        wait_until(lambda: log.exists() and log.read_text().count("\n") > 2)
        return log.read_text().splitlines()[:2]

    before = first_lines()
    log.rename(tmp_path / "agent.log.1")
    assert first_lines() == before
    assert [json.loads(line)["fleet"]["name"] for line in before] == ["heard", "unheard"]
    assert agent.poll() is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--fleet hard", "no fleet 'hard'; the scenario has heard, unheard"),
        ("--container 0", "--container: must be from 1"),
        ("--container 4", "no container 4, since the scenario has 3"),
        ("--container 3 --fleet heard", "since the fleet heard has 2"),
        ("--container 2 --radio lora", "has 1: processes can't share a LoRa cell's air"),
        ("--fleet heard --radio lora", "heard won't collide with other fleets"),
        ("--state s.db", "would run 2 fleets"),
        ("--devices 5", "give them all COMMONACK_DEVICES"),
        ("--id 5", "--id: doesn't apply to a scenario with fleets"),
        ("--stdin", "--stdin: doesn't apply to a scenario with fleets"),
        ("", "several fleets need the network's root key"),
        ("--fleet unheard", "serves only device 0x0000002a, not 0x000003e9"),
        ("--fleet heard --scenario empty.toml", "needs a --scenario with tables"),
    ],
)
def test_fleets_that_cannot_work_are_refused_before_the_run(tmp_path, fleets, options, cause):
    save_key(KEY.for_device(42), tmp_path / "42.key")
    (tmp_path / "empty.toml").touch()
    command = ["device", "--key-file", "42.key", "--scenario", fleets, *options.split()]
    assert cause in commonack(*command, status=2, cwd=tmp_path).stderr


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
