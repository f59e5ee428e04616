"""The systemd unit and the logrotate file in examples/."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.operation.rig import PATIENT, stored, texts_in, whole_lines
from tests.support import ROOT, commonack, json_lines, wait_until

UNIT, ROTATION = ROOT / "examples/commonack.service", ROOT / "examples/commonack.logrotate"
LOGROTATE = shutil.which("logrotate") or shutil.which("logrotate", path="/usr/sbin")


def settings(name):
    return re.findall(rf"^{name}=(.*)", UNIT.read_text(), re.MULTILINE)


@pytest.fixture
def service(site, tmp_path):
    """Starts the unit's command with its variables, and with /var in a temporary folder."""
    for folder in ("lib", "log"):
        (tmp_path / folder / "commonack").mkdir(parents=True)
    shutil.copy(site.key, tmp_path / "network.key")
    variables = dict(line.split("=", 1) for line in settings("Environment"))
    variables = {k: re.sub("^/var|^%d", str(tmp_path), v) for k, v in variables.items()}
    variables["PATH"] = f"{Path(sys.executable).parent}:{variables['PATH']}"
    own = {"LISTEN": site.address, "GROUP": site.group, "METRICS": "127.0.0.1:0", "ROUND_MS": "30"}
    own |= {"UPLINK": "erasure:0.1", "PCAP": str(tmp_path / "log/commonack/station.pcap")}
    variables |= {f"COMMONACK_{name}": value for name, value in own.items()}
    station = site.start("service", settings("ExecStart")[0].split(), env=variables)
    station.await_message("serving http")
    return station


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
@pytest.mark.slow
def test_systemd_accepts_the_unit():
    command = ["systemd-analyze", "verify", "--recursive-errors=yes", UNIT]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, "commonack" in result.stderr) == (0, False), result.stderr


def test_the_units_command_serves_and_reloads(site, service, tmp_path):
    reload = settings("ExecReload")[0].replace("$MAINPID", str(service.popen.pid))
    subprocess.run(reload, shell=True, check=True)
    service.await_message("SIGHUP")
    site.sensor(*PATIENT).deliver("a")
    service.stop()
    assert stored(tmp_path / "lib/commonack/messages.db") == ["a"]
    assert texts_in(tmp_path / "log/commonack/messages.jsonl") == ["a"]


@pytest.mark.skipif(not LOGROTATE, reason="needs logrotate")
def test_logrotate_rotates_a_loaded_station_five_times_and_no_line_is_lost(site, service, tmp_path):
    logs, config, tools = tmp_path / "log/commonack", tmp_path / "rotation.conf", tmp_path / "bin"
    config.write_text(ROTATION.read_text().replace("/var/log/commonack", str(logs)))
    config.chmod(0o644)
    tools.mkdir()
    (tools / "systemctl").write_text(f"#!/bin/sh\nkill -HUP {service.popen.pid}\n")
    (tools / "systemctl").chmod(0o755)
    load = "--devices", 500, "--arrivals", 50, "--downlink", "erasure:0.1", "--repair", *PATIENT
    device = site.device(*load, "--log", logs / "device.log")
    for turn in range(1, 6):
        wait_until(lambda turn=turn: service.metric("messages_delivered_total") > 1000 * turn)
        wait_until(lambda: (logs / "device.log").exists())
        command = [LOGROTATE, "--force", "--state", tmp_path / "status", config]
        subprocess.run(command, env={"PATH": f"{tools}:{os.environ['PATH']}"}, check=True)
        service.await_message("SIGHUP", turn)
    device.stop()
    service.stop()

    assert len(list(logs.glob("station.log.*.gz"))) == len(list(logs.glob("*.pcap.*.gz"))) == 4
    for name in ("station.log", "device.log"):
        numbers = {record["n"] for file in logs.glob(f"{name}*") for record in whole_lines(file)}
        assert numbers == set(range(len(numbers)))
    lines = [line for file in logs.glob("messages.jsonl*") for line in whole_lines(file)]
    in_store = json_lines(commonack("messages", tmp_path / "lib/commonack/messages.db").stdout)
    assert {str(line) for line in lines} == {str(line) for line in in_store}

    totals = re.search(r"stopped: ([\d,]+) acknowledged, ([\d,]+) given up", device.messages)
    acked, gave_up = (int(number.replace(",", "")) for number in totals.groups())
    [summary] = json_lines(commonack("report", "--json", logs).stdout)
    print(f"{len(lines)} lines, {len(in_store)} stored, {acked} acked, {gave_up} given up")
    assert (summary["succeeded"], summary["gave_up"]) == (acked, gave_up)
    assert summary["delivered"] == len(in_store) > 5000
    assert not [warning for warning in summary["warnings"] if "log" in warning]
    for part in logs.glob("station.log.*"):
        [alone] = json_lines(commonack("report", "--json", part, *logs.glob("device.log*")).stdout)
        assert (alone["delivered"] > 0, alone["silent_loss"]) == (True, 0)
