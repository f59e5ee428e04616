"""The manual's commands and programs run as written, and print what it shows."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from commonack_device.traffic.traffic_file import read_traffic
from tests.docs.pages import blocks
from tests.operation.rig import needs_broker
from tests.support import ROOT, TIMEOUT, commonack, uses_default_ports


@pytest.fixture
def shell(tmp_path):
    """Runs a script in an empty folder that has the examples, and returns all that it prints."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    variables = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}

    def run(script):
        options = {"cwd": tmp_path, "env": variables, "timeout": TIMEOUT, "text": True}
        result = subprocess.run(["bash", "-ec", script], capture_output=True, **options)
        assert result.returncode == 0, result.stderr
        return result.stderr + result.stdout

    return run


def words(text, *, with_numbers):
    """Each line's words, without the rules of tables and the marks of omissions."""
    text = text if with_numbers else re.sub(r"\d[\d.,]*", "N", text)
    return [line.split() for line in text.splitlines() if line.strip(" .─")]


def sessions():
    for block in blocks("console"):
        command, shown = block.replace("\\\n", "").removeprefix("$ ").split("\n", 1)
        mark = pytest.mark.live if command.startswith("commonack run") else pytest.mark.slow
        yield pytest.param(command, shown, marks=mark, id=" ".join(command.split()[1:4]))


@pytest.mark.parametrize(("command", "shown"), list(sessions()))
def test_a_command_prints_the_lines_that_are_shown_in_their_order(shell, command, shown):
    # A live run's figures differ each time.
    with_numbers = not command.startswith("commonack run")
    printed = iter(words(output := shell(command), with_numbers=with_numbers))
    assert all(line in printed for line in words(shown, with_numbers=with_numbers)), output


@pytest.mark.parametrize("session", blocks("pycon"), ids=lambda session: session[4:20])
def test_a_python_session_prints_what_is_shown(session):
    test = doctest.DocTestParser().get_doctest(session, {}, "the manual", None, 0)
    assert doctest.DocTestRunner().run(test) == (0, session.count(">>>"))


@pytest.mark.live
@uses_default_ports
def test_the_readmes_commands_run(shell):
    lines = "".join(blocks("sh", [ROOT / "README.md"])).splitlines()
    printed = shell("\n".join(line for line in lines if line.startswith("commonack")))
    assert "Failure, measured" in printed
    assert " passed, 0 failed" in printed


@pytest.mark.live
@uses_default_ports
def test_a_testbeds_first_messages_are_acknowledged(shell):
    steps = blocks("sh", [ROOT / "docs/how-to/testbed.md"])[:2]
    printed = shell("trap 'kill $(jobs -p) || true' ERR\n" + "".join(steps))
    assert printed.count('"outcome":"acked"') == 2
    assert re.search(r"Delivered +2\b", printed)


@needs_broker
@uses_default_ports
def test_a_sensors_interval_is_set_from_mqtt_and_from_a_shell(shell, broker):
    broker.start()
    start, sensor, publish, send = blocks("sh", [ROOT / "docs/how-to/send.md"])
    # A reader pauses between the steps, which gives the station time to subscribe.
    pause = "until grep -q '\"data' lines; do sleep 0.1; done\n"
    answered = "until grep -q 'every 2 s' lines; do sleep 0.1; done\n"
    script = "exec >lines; trap 'kill $(jobs -p); wait; cat lines >&2' EXIT\n"
    script += start.replace("mqtt://127.0.0.1", broker.url) + sensor + pause
    script += re.sub("mosquitto_.ub", rf"\g<0> -p {broker.port}", publish) + answered + send
    printed = shell(script)
    assert "reporting every 60 s" in printed
    assert re.search('event/ack .*"state":"delivered"', printed)


@pytest.mark.parametrize("program", blocks("python"), ids=lambda program: program.split("\n")[0])
@pytest.mark.live
@uses_default_ports
def test_a_python_example_runs_without_warnings(program):
    command = [sys.executable, "-X", "dev", "-W", "error", "-c", program]
    result = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)
    assert result.returncode == 0, result.stderr
    assert "Warning" not in result.stderr


def test_the_traffic_example_reads(tmp_path):
    (tmp_path / "t.csv").write_text(blocks("csv")[0])
    assert [row.device for row in read_traffic(tmp_path / "t.csv")[0]] == [7, 12]


def test_the_inspect_example_shows_what_the_command_prints():
    [example] = [block for block in blocks("text") if block.startswith("$ commonack inspect")]
    command, shown = example.split("\n", 1)
    assert commonack(*command.split()[2:], status=1).stdout == shown
