"""Experiments on a real Docker engine, which TEST_DOCKER=1 allows the tests to use."""

import os
import re
import shutil
import subprocess
import time
from collections import Counter

import pytest

from tests.containers.engine import (
    ON_THE_ENGINE,
    SHORT_RUN,
    THREE_FLEETS,
    assert_three_fleets_as_predicted,
    identifiers_in,
    output_of,
    stored_messages,
)
from tests.support import ROOT, commonack, json_lines, wait_until, windows_clone

pytestmark = ON_THE_ENGINE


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
    (tmp_path / "my run.toml").write_text(
        THREE_FLEETS.read_text().replace("erasure:0.25", "trace:losses.csv")
    )
    (tmp_path / "losses.csv").write_text("loss\n0.25\n")
    result = experiment(tmp_path, "my run.toml", "--json", checkout=checkout, **SHORT_RUN)
    assert result.returncode == 0, result.stderr
    assert "with `docker compose`" in result.stderr
    [summary] = json_lines(result.stdout)
    [results] = (tmp_path / "results").iterdir()
    assert_three_fleets_as_predicted(summary, (results / "run.log").read_text())
    assert "fallbacks" not in summary["incidents"]
    assert len(json_lines((results / "messages.jsonl").read_text())) == summary["delivered"]
    assert "<html" in (results / "report.html").read_text()
    left = ["docker", "ps", "-aq", "--filter", "name=commonack-experiment"]
    assert output_of(*left) == ""


@pytest.mark.alone
@pytest.mark.skipif(not shutil.which("docker-compose"), reason="needs Compose v1")
def test_an_experiment_also_runs_under_compose_v1(tmp_path):
    # A plug-in that fails hides the real one, wherever that is installed.
    (plugins := tmp_path / "docker/cli-plugins").mkdir(parents=True)
    (plugins / "docker-compose").symlink_to(shutil.which("false"))
    variables = SHORT_RUN | {"DOCKER_CONFIG": str(plugins.parent)}
    result = experiment(tmp_path, THREE_FLEETS, "--json", **variables)
    assert result.returncode == 0, result.stderr
    assert "with `docker-compose`" in result.stderr
    [log] = tmp_path.glob("results/*/run.log")
    assert_three_fleets_as_predicted(json_lines(result.stdout)[0], log.read_text())


def test_a_mistake_in_the_settings_is_shown_and_fails_the_experiment(tmp_path):
    (tmp_path / "my run.toml").write_text("devices = 5\nack_bits = 9\n")
    result = experiment(tmp_path, "1", COMMONACK_SCENARIO="my run.toml")
    assert result.returncode == 2
    assert "my run.toml, line 2): must be a multiple of 8" in result.stderr


def test_a_mistake_in_a_whole_scenario_is_found_before_the_run(tmp_path):
    result = experiment(tmp_path, THREE_FLEETS, COMMONACK_SCHEME="le,bloom")
    assert result.returncode == 2
    assert "--scheme (from COMMONACK_SCHEME): a station runs one scheme" in result.stderr
    assert list(tmp_path.iterdir()) == []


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
    # A container has its own identifiers, and the same ones after each restart.
    blocks = sorted({block[0] for block in identifiers_in(logs)})
    assert blocks == list(range(1, 100 * containers, 100))
    assert logs.count("basestation has moved") >= containers - restarted
    assert logs.count("messages resumed from") >= restarted
    [summary] = json_lines(commonack("report", "--json", "-", input=logs).stdout)
    print(f"{len(acked)} acked, {len(stored)} stored\n{summary}")
    assert summary["silent_loss"] == 0 < summary["succeeded"]
