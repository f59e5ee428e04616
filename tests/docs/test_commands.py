"""The manual's commands and programs run as written, and print what it shows."""

import doctest
import json
import os
import re
import subprocess
import sys
import time
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from textwrap import dedent

import pytest

from commonack_device.traffic.traffic_file import read_traffic
from tests.docs.pages import blocks
from tests.operation.rig import PATIENT, needs_broker, whole_lines
from tests.relay.gateway.bridge import Bridge
from tests.relay.gateway.forwarder import Forwarder
from tests.relay.gateway.test_chirpstack_daemon import BrokerAir
from tests.relay.gateway.test_daemon import Air
from tests.support import ROOT, TIMEOUT, commonack, uses_default_ports, wait_until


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


def gateway_guide(page, shell, **replaced):
    """Check a guide's plan against its commands, and return those with these addresses."""
    text = (ROOT / "docs/how-to" / page).read_text()
    planning, starting = (dedent(one) for one in re.findall(r"```sh\n(.*?) *```", text, re.DOTALL))
    printed = shell(planning)
    for command in re.findall("^commonack (?:basestation|gateway) .*", printed, re.MULTILINE):
        assert command in starting
    for example, address in replaced.items():
        starting = starting.replace(example, address)
    return text, starting


def deliver_through(site, starting, new_air):
    """Run a guide's commands, and then a device, whose message must come with its reception."""
    path = f"PATH={Path(sys.executable).parent}:$PATH"
    script = f"{path}; trap 'kill $(jobs -p); wait' EXIT\n{starting.rstrip()} &\nread"
    daemons = site.start("guide", ["bash", "-c", script], cwd=site.folder)
    try:
        with closing(new_air()) as air:
            daemons.await_message("is connected from")
            where = "--station", air.address, "--group", air.group, "--delivery", "multicast"
            key = "--key-file", site.folder / "network.key"
            site.sensor(*key, *where, "--send-window", 0.85, *PATIENT).deliver("hello")
            wait_until(lambda: '"problems":[]' in get_health().replace(" ", ""))
    finally:
        daemons.finish(status=1)
    [message] = whole_lines(daemons.out)
    assert [one["gateway"] for one in message["radio"]] == ["aa555a0000000001"]


def get_health():
    with closing(HTTPConnection("127.0.0.1:9100", timeout=TIMEOUT)) as connection:
        connection.request("GET", "/health")
        return connection.getresponse().read().decode()


@pytest.mark.live
@uses_default_ports
def test_the_guide_to_a_gateway_of_ones_own_delivers_a_message(shell, site):
    addresses = {"192.0.2.1": "127.0.0.1", "192.0.2.7": "127.0.0.1"}
    text, starting = gateway_guide("lora-gateway.md", shell, **addresses)
    # Both of Semtech's forwarders read this file.
    assert "in its `global_conf.json`" in text
    conf = json.loads("{" + re.search(r"```json\n(.*?)```", text, re.DOTALL)[1] + "}")[
        "gateway_conf"
    ]
    assert conf["serv_port_up"] == conf["serv_port_down"]
    server = f"{addresses[conf['server_address']]}:{conf['serv_port_up']}"
    forwarder = Forwarder(conf["gateway_ID"].lower(), now=time.monotonic())
    deliver_through(site, starting, lambda: Air(server, [forwarder], loss=0))


@needs_broker
@uses_default_ports
def test_the_guide_to_chirpstacks_gateways_delivers_a_message(shell, site, broker):
    broker.start()
    _, starting = gateway_guide("chirpstack.md", shell, **{"mqtt://192.0.2.1:1883": broker.url})
    bridge = Bridge(Forwarder("aa555a0000000001", now=time.monotonic()), "eu868/")
    deliver_through(site, starting, lambda: BrokerAir(broker.port, [bridge]))
