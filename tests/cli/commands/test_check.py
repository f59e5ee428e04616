"""`commonack check` on real sockets, with real commands."""

import os
import signal
import subprocess
import sys
import tty
from pathlib import Path
from xml.etree import ElementTree

import pytest

from commonack import save_key
from commonack_lab.conformance.inspection.rules import Rule
from tests.c.mistakes import USUAL, build_with
from tests.lab.conformance.checking.rig import DOWNLINKS
from tests.support import COMMAND, KEY, TIMEOUT, commonack, free_port, json_lines, wait_until

REPAIR = {"repair-mask", "repair-doubt", "repair-gap"}


@pytest.fixture
def network(tmp_path, group):
    """The options for `check`, and those for its device."""
    save_key(KEY.for_device(42), tmp_path / "sensor.key")
    shared = ["--key-file", tmp_path / "sensor.key", "--group", group]
    address = f"127.0.0.1:{free_port()}"
    return ["check", *shared, "--listen", address], [*shared, "--station", address]


def rules_with(output, verdict):
    found = json_lines(output)
    assert [one["rule"] for one in found] == list(Rule)
    return {one["rule"]: one["detail"] for one in found if one["verdict"] == verdict}


@pytest.mark.parametrize("repair", [[], ["--repair"]], ids=str)
@pytest.mark.parametrize("language", ["python", "c"])
def test_our_own_devices_pass(network, build, tmp_path, language, repair):
    """Those that don't repair listen for downlink messages."""
    check, device = network
    device += [] if repair else ["--receive", tmp_path / "inbox"]
    program = [build("device")] if language == "c" else [*COMMAND, "device", "--stdin"]
    output = commonack(*check, "--json", *repair, "--", *program, *device, *repair).stdout
    skipped = ({"enum"} if language == "c" else set()) | (DOWNLINKS if repair else REPAIR)
    assert rules_with(output, "skipped").keys() == skipped


@pytest.mark.live
def test_an_agent_with_the_root_key_passes_by_unicast_although_it_restarts_as_another_device(
    key_file,
):
    address = f"127.0.0.1:{free_port()}"
    shared = ["--key-file", key_file, "--delivery", "unicast"]
    device = [*COMMAND, "device", *shared, "--station", address, "--arrivals", 2]
    text = commonack("check", *shared, "--listen", address, "--", *device).stdout
    assert text.endswith("\n36 passed, 0 failed, 9 skipped\n")


def pytest_generate_tests(metafunc):
    """The lab's tests have every mistake in virtual time, so only a soak has them all here."""
    if "name" in metafunc.fixturenames:
        metafunc.parametrize("name", USUAL if metafunc.config.option.soak else list(USUAL)[:1])


def test_a_faulty_build_exits_1_and_its_mistake_is_in_every_report(network, build, tmp_path, name):
    (check, device), mistake, report = network, USUAL[name], tmp_path / "report.xml"
    build("device")
    command = ["--", build_with(mistake, "device", tmp_path), *device]
    result = commonack(*check, "--junit", report, *command, status=1)
    assert result.stderr.endswith(f"the device fails {mistake.rule}\n")
    assert mistake.detail in " ".join(result.stdout.split())
    assert f"The packets for {mistake.rule}:\n" in result.stdout
    [suite] = ElementTree.parse(report).getroot()
    assert (suite.get("tests"), suite.get("failures")) == (str(len(Rule)), "1")
    failure = suite.find(f"testcase[@name='{mistake.rule}']/failure")
    assert mistake.detail in failure.get("message")
    assert " s uplink, seq " in failure.text


@pytest.mark.parametrize("has_key", [False, True])
def test_through_a_bridge_only_what_that_discards_is_skipped(network, build, tmp_path, has_key):
    check, device = network
    master, port = os.openpty()
    tty.setraw(port)
    with (
        os.fdopen(master, "rb") as line,
        os.fdopen(port, "rb"),
        subprocess.Popen(
            [*COMMAND, "bridge", *map(str, device if has_key else device[2:])],
            stdin=line,
            stdout=line,
            stderr=subprocess.DEVNULL,
        ) as bridge,
    ):
        try:
            node = [build("device"), *device[:2], "--serial", os.ttyname(port)]
            node += ["--receive", tmp_path / "inbox"] if has_key else []
            output = commonack(*check, "--json", "--", *node).stdout
        finally:
            bridge.kill()
    # The node behind the bridge without a key does not listen for downlink messages.
    hidden = {"frame-tag", "announcement-tag"} if has_key else DOWNLINKS
    assert rules_with(output, "skipped").keys() == {"enum"} | REPAIR | hidden
    assert "version 2" not in rules_with(output, "pass")["frame-format"]


def test_a_command_that_fails_is_quoted_as_text(network, tmp_path):
    program = "import sys; sys.exit('no radio \\x1b[2J<b>')"
    options = ["--json", "--junit", tmp_path / "r.xml", "--", sys.executable, "-c", program]
    output = commonack(*network[0], *options, status=1).stdout
    detail = "its command ended with status 1, after printing: no radio \\x1b[2J<b>"
    assert rules_with(output, "fail") == {"keep-listening": detail}
    assert rules_with(output, "pass") == {}
    assert ElementTree.parse(tmp_path / "r.xml").find(".//failure").get("message") == detail


def test_a_command_that_keeps_ending_is_told_to_keep_sending(network):
    output = commonack(*network[0], "--json", "--", "true", status=1).stdout
    assert "keeps ending" in rules_with(output, "fail")["keep-listening"]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_ends_the_command_and_its_children_and_nothing_passes(
    network, spawn, tmp_path, number
):
    script = f"sleep {TIMEOUT} & echo $! > {tmp_path}/new; mv {tmp_path}/new {tmp_path}/pid; wait"
    process = spawn(*network[0], "--json", "--", "sh", "-c", script)
    wait_until((tmp_path / "pid").exists)
    process.send_signal(number)
    output, messages = process.communicate(timeout=TIMEOUT)
    assert (process.returncode, len(rules_with(output, "skipped"))) == (1, len(Rule))
    assert "stopped before its end" in messages
    stat = Path(f"/proc/{(tmp_path / 'pid').read_text().strip()}/stat")
    wait_until(lambda: not stat.exists() or ") Z " in stat.read_text())


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ("-- no-such-firmware", "cannot run no-such-firmware: No such file"),
        ("--id 7", "this key serves only device 0x0000002a"),
        ("--max-tx 0", "--max-tx: must be from 1"),
        ("--round-ms 5", "--round-ms: must be from 10"),
        ("--junit missing/r.xml", "--junit: cannot write missing/r.xml"),
        ("--junit sensor.key", "--junit: sensor.key is also the --key-file file"),
        ("--junit -", "--junit: give a file"),
    ],
)
def test_a_users_mistake_exits_2_before_any_verdict(network, tmp_path, options, problem):
    result = commonack(*network[0], *options.split(), status=2, cwd=tmp_path)
    assert (problem in result.stderr, result.stdout) == (True, "")
