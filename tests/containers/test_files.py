"""What the container files must agree with."""

import os
import re
import subprocess

import pytest

from commonack import load_key
from commonack.options.definitions import EXPERIMENT_OPTIONS
from commonack_cli.commands.basestation import basestation
from commonack_cli.commands.device import device
from tests.containers.engine import THREE_FLEETS, needs_docker, output_of
from tests.support import ROOT, TIMEOUT, commonack, windows_clone

COMPOSE = (ROOT / "docker-compose.yml").read_text()


def test_every_option_of_the_daemons_is_set_or_passed_in():
    names = {option.name for command in (basestation, device) for option in command.params}
    # With fleets the daemons also read the options that only an experiment has.
    names |= set(EXPERIMENT_OPTIONS)
    passed = re.findall(r"^COMMONACK_(\w+)$", (ROOT / "docker/options.env").read_text(), re.M)
    fixed = re.findall(r"^ +COMMONACK_(\w+):", COMPOSE, re.M)
    # Replicas can't share an identifier or an input, and have one interface. Each finds its
    # own number, from which its fleet follows.
    not_passed = {"id", "stdin", "interface", "container", "fleet"}
    assert {name.lower() for name in passed + fixed} == names - not_passed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ("0", "give a scenario file or 1 to 999 containers"),
        ("many", "give a scenario file or 1 to 999 containers"),
        ("missing.toml", "cannot read the scenario missing.toml"),
        ("5", "fleets have their own numbers of containers"),
    ],
)
def test_the_script_refuses_a_wrong_argument_before_it_needs_docker(tmp_path, argument, cause):
    variables = os.environ | {"COMMONACK_SCENARIO": str(THREE_FLEETS)}
    options = {"cwd": tmp_path, "env": variables, "timeout": TIMEOUT, "text": True}
    result = subprocess.run([ROOT / "docker/experiment", argument], capture_output=True, **options)
    assert (result.returncode, cause in result.stderr) == (2, True)


def test_ports_are_published_only_on_loopback():
    published = re.findall(r"ports:\n((?: +- .*\n)+)", COMPOSE)
    expected = ["127.0.0.1:${PAGE_PORT:-}:9464", "127.0.0.1:9090:9090"]
    assert [ports.split() for ports in published] == [["-", port] for port in expected]
    assert "ports:" not in (ROOT / "docker-stack.yml").read_text()


@pytest.mark.slow
def test_the_default_scenario_runs():
    assert (
        '"offered"'
        in commonack("simulate", "--scenario", ROOT / "docker/scenario.toml", "--json").stdout
    )


def test_containers_that_start_together_agree_on_one_key(tmp_path, spawn):
    racers = [spawn("keys", "new", "--if-missing", tmp_path / "k") for _ in range(6)]
    messages = [racer.communicate(timeout=TIMEOUT)[1] for racer in racers]
    assert [racer.returncode for racer in racers] == [0] * 6
    assert sum("wrote a new root key" in message for message in messages) == 1
    assert load_key(tmp_path / "k")
    assert [file.name for file in tmp_path.iterdir()] == ["k"]


@pytest.mark.slow
def test_a_checkout_on_windows_has_the_very_bytes_that_were_committed(tmp_path):
    listing = ["git", "-C", windows_clone(tmp_path / "checkout"), "ls-files", "--eol"]
    rows = [line.split() for line in output_of(*listing).splitlines()]
    assert ["i/lf", "w/lf", "docker/experiment"] in [[*row[:2], row[-1]] for row in rows]
    assert [row for row in rows if row[0][2:] != row[1][2:]] == []


@pytest.mark.slow
@needs_docker
def test_the_image_builds_and_runs_the_command():
    """This also fills the build cache, so that no live test has to compete with a build."""
    image = output_of("docker", "build", "--quiet", ROOT).strip()
    run = "docker", "run", "--rm", "--network=none"
    assert output_of(*run, image, "--version").endswith("\nkernel: compiled\n")
    assert output_of(*run, "--entrypoint=sh", image, "-c", "command -v cc gcc || true") == ""


# A stand-in for Docker whose containers never end. It signals the script while that asks for them.
SIGNALLING_DOCKER = """#!/bin/sh
case "$*" in
  *" up "*) touch up ;;
  *service=device*) kill -TERM "$(cat pid)"; echo device ;;
  ps*) [ ! -e up ] || echo station ;;
  *" logs "*) echo record ;;
esac
"""


def test_an_experiment_that_is_ended_while_it_asks_docker_keeps_its_results(tmp_path):
    (docker := tmp_path / "docker").write_text(SIGNALLING_DOCKER)
    docker.chmod(0o755)
    script = 'echo $$ >pid; PATH=$PWD:$PATH exec "$0" 1'
    command = "sh", "-c", script, ROOT / "docker/experiment"
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=TIMEOUT)
    assert ended.returncode == 0, ended.stderr
    assert [log.read_text() for log in tmp_path.glob("results/*/run.log")] == ["record\n"]
