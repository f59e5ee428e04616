"""examples/ does what its comments say. The demo's scenario is in test_experiments.py."""

import base64
import os
import signal
import socket
import subprocess
import sys

import pytest

from commonack_lab.results.log_files import read_log
from commonack_lab.results.report import Details
from tests.support import ROOT, TIMEOUT, commonack, json_lines, results_of, uses_default_ports

EXAMPLES = ROOT / "examples"


@pytest.mark.live
def test_the_replay_delivers_its_eight_messages():
    result = commonack("run", "--scenario", EXAMPLES / "replay.toml", "--output", "-", "--seed", 1)
    texts = [base64.b64decode(message["data"]).decode() for message in json_lines(result.stdout)]
    assert (len(texts), texts.count("18.5 °C, 61%")) == (8, 1)


@pytest.mark.parametrize(("repair", "least", "most"), [("1", 0, 0), ("0", 0.005, 0.02)])
@pytest.mark.slow
def test_the_repair_scenario_loses_messages_only_without_repair(repair, least, most):
    options = ["--scenario", EXAMPLES / "repair.toml", "--json", "--seed", 1]
    result = commonack("simulate", *options, env=os.environ | {"COMMONACK_REPAIR": repair})
    [summary] = json_lines(result.stdout)
    assert least <= summary["silent_loss"] / summary["offered"] <= most


@pytest.mark.slow
def test_the_alarm_drains_with_barring_and_collapses_without(tmp_path):
    log, options = tmp_path / "log", ["--scenario", EXAMPLES / "alarm.toml", "--json", "--seed", 1]
    commonack("simulate", *options, "--log", log, "--report", tmp_path / "alarm.html")
    assert "Backlog by round" in (tmp_path / "alarm.html").read_text()
    [details] = map(Details.of, results_of(read_log(str(log))))
    backlog = details.backlog.highs
    peak = backlog.index(max(backlog))
    assert backlog[peak] > 400 > 10 > max(backlog[peak + 60 // details.backlog.width :])
    assert details.summary.delivered >= 0.995 * 800

    result = commonack("simulate", *options, env=os.environ | {"COMMONACK_BARRING": "0"})
    assert json_lines(result.stdout)[0]["delivered"] < 400
    assert "--barring would make messages wait" in result.stderr


@pytest.mark.skipif(len(socket.if_nameindex()) > 1, reason="the default ports may be in use")
@pytest.mark.live
@uses_default_ports
def test_the_collector_gets_the_sensors_readings(tmp_path, key_file):
    commonack("keys", "device", "--key-file", key_file, "--id", 42, tmp_path / "sensor.key")
    options = {"cwd": tmp_path, "text": True}
    command = [sys.executable, EXAMPLES / "collector.py", key_file]
    # A shell starts a background job with SIGINT ignored, and the collector would inherit that.
    hear_ctrl_c = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, **hear_ctrl_c, **options) as collector:
        try:
            sensor = [sys.executable, EXAMPLES / "sensor.py", "sensor.key"]
            assert subprocess.check_output(sensor, timeout=TIMEOUT, **options).count("arrived") == 3
        finally:
            collector.send_signal(signal.SIGINT)
        assert collector.stdout.read().splitlines()[-1] == "device 42 sent b'19.1'"
    assert collector.returncode == 0
