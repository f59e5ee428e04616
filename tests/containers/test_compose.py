"""Experiments on a real Docker engine, which TEST_DOCKER=1 allows the tests to use."""

import os
import re
import shutil
import subprocess
import time
from collections import Counter

import pytest

from tests.containers.engine import ON_THE_ENGINE, assert_as_predicted, output_of, stored_messages
from tests.support import ROOT, commonack, json_lines, wait_until, windows_clone

pytestmark = ON_THE_ENGINE
SCENARIO = """
round_ms = 200
devices = 100
arrivals = 10
rounds = 60
max_tx = 9
ack_bits = 2048
uplink = "trace:losses.csv"
downlink = "erasure:0.2"
"""


@pytest.fixture(autouse=True)
def _no_warnings_as_errors(monkeypatch):
    """Compose v1 is a Python program too, and uses what has since been deprecated."""
    monkeypatch.delenv("PYTHONWARNINGS")


def has_compose_v2():
    return subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0


def experiment(folder, *arguments, checkout=ROOT, **variables):
    folder.chmod(0o755)
    command = [checkout / "docker/experiment", *arguments]
    options = {"cwd": folder, "env": os.environ | variables, "timeout": 900}
    return subprocess.run(command, capture_output=True, text=True, **options)


@pytest.mark.alone
def test_an_experiment_ends_with_the_predicted_summary_and_its_files(tmp_path):
    """It runs the last commit as Git for Windows checks it out, under Compose v2."""
    if not has_compose_v2():
        pytest.skip("needs Compose v2")
    checkout = windows_clone(tmp_path / "checkout")
    (tmp_path / "my run.toml").write_text(SCENARIO)
    (tmp_path / "losses.csv").write_text("loss\n0.25\n")
    variables = {"COMMONACK_SCENARIO": "my run.toml", "COMMONACK_MAX_TX": "3"}
    result = experiment(tmp_path, "4", "--json", checkout=checkout, **variables)
    assert result.returncode == 0, result.stderr
    assert "with `docker compose`" in result.stderr
    [summary] = json_lines(result.stdout)
    assert_as_predicted(summary, (1 - 0.75 * 0.8) ** 3, 4 * 10 * 60)
    assert "fallbacks" not in summary["incidents"]
    [results] = (tmp_path / "results").iterdir()
    assert len(json_lines((results / "messages.jsonl").read_text())) == summary["delivered"]
    assert "<html" in (results / "report.html").read_text()
    left = ["docker", "ps", "-aq", "--filter", "name=commonack-experiment"]
    assert output_of(*left) == ""


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="needs Compose v1")
def test_an_experiment_also_runs_under_compose_v1(tmp_path):
    # A plug-in that fails hides the real one, wherever that is installed.
    (plugins := tmp_path / "docker/cli-plugins").mkdir(parents=True)
    (plugins / "docker-compose").symlink_to(shutil.which("false"))
    variables = {"COMMONACK_ROUNDS": "5", "COMMONACK_ROUND_MS": "100"}
    result = experiment(tmp_path, "1", "--json", DOCKER_CONFIG=str(plugins.parent), **variables)
    assert result.returncode == 0, result.stderr
    assert "with `docker-compose`" in result.stderr
    assert json_lines(result.stdout)[0]["succeeded"] > 0


def test_a_mistake_in_the_settings_is_shown_and_fails_the_experiment(tmp_path):
    result = experiment(tmp_path, "1", COMMONACK_ACK_BITS="9")
    assert result.returncode == 2
    assert "--ack-bits (from COMMONACK_ACK_BITS): must be a multiple of 8" in result.stderr


@pytest.fixture
def compose():
    command = ["docker", "compose"] if has_compose_v2() else ["docker-compose"]
    command += ["-p", "commonack-test"]

    def compose(*arguments, **options):
        environment = os.environ | {"COMPOSE_HTTP_TIMEOUT": "600"} | options.pop("variables", {})
        return output_of(*command, *arguments, cwd=ROOT, env=environment, **options)

    yield compose
    compose("down", "--volumes")


def test_restarting_containers_loses_nothing_that_was_reported_acked(compose, soak):
    containers, restarted = (100, 10) if soak else (3, 2)
    settings = {"devices": 100, "rounds": 10**6, "hold_fp": 0.002, "ack_bits": 9600, "max_tx": 20}
    settings |= {"repair": 1, "state": "/state/state.db", "round_ms": 500 if soak else 100}
    variables = {f"COMMONACK_{name.upper()}": str(value) for name, value in settings.items()}
    compose("build")
    # The devices come first, when there is neither a key nor a station's name.
    compose(
        "up", "-d", "--no-deps", "--scale", f"device={containers}", "device", variables=variables
    )
    compose("up", "-d", "basestation", variables=variables)
    [station], devices = (compose("ps", "-q", name).split() for name in ("basestation", "device"))

    def inspect(field):
        return set(
            output_of("docker", "inspect", "-f", f"{{{{{field}}}}}", station, *devices).split()
        )

    def acked_in(container):
        return output_of("docker", "logs", container).count('"outcome":"acked"')

    def run_for_a_while():
        for container in (station, *devices[: restarted + 1]):
            check = ["docker", "exec", container, "commonack-health"]
            wait_until(lambda check=check: not subprocess.run(check).returncode, pause=0.5)
        for container in devices[: restarted + 1]:
            before = acked_in(container)
            wait_until(lambda c=container, before=before: acked_in(c) > before, pause=0.5)
        if soak:
            time.sleep(30)

    wait_until(lambda: inspect(".State.Health.Status") == {"healthy"}, pause=2)
    for kill in ([], ["-t", "0"]):
        output_of("docker", "stop", *kill, *devices[:restarted])
        output_of("docker", "stop", *kill, station)
        # It started last, so now it gets another container's address.
        output_of("docker", "start", station)
        output_of("docker", "start", *devices[:restarted])
        run_for_a_while()
    output_of("docker", "stop", *devices)
    stored = Counter(f"{m['device']}-{m['boot']}-{m['seq']}" for m in stored_messages(station))
    output_of("docker", "stop", station)
    assert inspect(".State.ExitCode") == {"0"}

    logs = compose("logs", "--no-color")
    acked = re.findall(r'"message":"([^"]+)","outcome":"acked"', logs)
    assert {stored[name] for name in acked} == set(stored.values()) == {1}
    assert logs.count("basestation has moved") >= containers - restarted
    assert logs.count("messages resumed from") >= restarted
    [summary] = json_lines(commonack("report", "--json", "-", input=logs).stdout)
    print(f"{len(acked)} acked, {len(stored)} stored\n{summary}")
    assert summary["silent_loss"] == 0 < summary["succeeded"]
