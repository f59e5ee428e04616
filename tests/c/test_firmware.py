"""Firmware on emulated boards, through its serial port and the bridge."""

import base64
import os
import re
import shlex
import shutil
import subprocess
from contextlib import ExitStack

import pytest

from tests.c.building import AES, C_ROOT, in_qemu, output_of, require
from tests.lab.conformance.checking.rig import DOWNLINKS
from tests.support import COMMAND, commonack, free_port, json_lines, wait_until

ARDUINO = ["-hardware", "/usr/share/arduino/hardware", "-tools", "/usr/bin"]
# Debian's builder keeps its own settings here, and its core lacks a definition.
DEBIAN = [
    *("-hardware", "/usr/share/arduino-builder"),
    *("-prefs", "compiler.cpp.extra_flags=-DDECIMAL_DIG=__DECIMAL_DIG__"),
]


@pytest.fixture
def start():
    """Starts a command, and kills it after the test."""
    with ExitStack() as stack:

        def start(*command, **options):
            process = stack.enter_context(subprocess.Popen(list(map(str, command)), **options))
            stack.callback(process.kill)
            return process

        yield start


@pytest.fixture
def network(key_file, group):
    """The options for a station or for `check`, and those for its bridge."""
    address = f"127.0.0.1:{free_port()}"
    own = ["--key-file", key_file, "--listen", address, "--group", group]
    return own, ["bridge", "--station", address, "--group", group]


@pytest.fixture
def sketch(build, tmp_path, key_file):
    """The Arduino example, built for an Uno. Returns its image, and what the builder printed."""
    require("arduino-builder")
    build("calls-avr.elf")
    libraries, folder = tmp_path / "libraries", tmp_path / "Bridge"
    shutil.copytree(C_ROOT, libraries / "commonack", ignore=shutil.ignore_patterns("build"))
    shutil.copytree(AES, libraries / "tiny-AES-c")
    shutil.copytree(C_ROOT / "examples/Bridge", folder)
    keys = ["--key-file", key_file, "--id", 42, "--c-header", folder / "device_keys.h"]
    commonack("keys", "device", *keys)
    (tmp_path / "build").mkdir()
    places = ["-libraries", libraries, "-build-path", tmp_path / "build"]
    options = [*ARDUINO, *DEBIAN, *places, "-fqbn", "arduino:avr:uno", "-warnings", "all"]
    printed = output_of("arduino-builder", *options, folder / "Bridge.ino")
    return tmp_path / "build/Bridge.ino.elf", printed


def connect(start, bridge, emulator, log):
    """Starts an emulator, and a bridge on its standard input and output."""
    pipes = dict.fromkeys(["stdin", "stdout"], subprocess.PIPE)
    board = start(*emulator, **pipes, stderr=subprocess.DEVNULL)
    with log.open("w") as file:
        start(*COMMAND, *bridge, stdin=board.stdout, stdout=board.stdin, stderr=file)


def delivered(output):
    text = output.read_text() if output.exists() else ""
    return json_lines(text[: text.rfind("\n") + 1])


def test_firmware_in_qemu_is_acknowledged_by_a_station(build, network, spawn, start, tmp_path):
    emulator, output, log = in_qemu(build("sensor-m0.elf")), tmp_path / "out", tmp_path / "log"
    station = spawn("basestation", *network[0], "--output", output, "--log", log)
    connect(start, network[1], emulator, tmp_path / "bridge")
    wait_until(lambda: len(delivered(output)) >= 30)
    station.terminate()
    station.communicate()
    messages = delivered(output)[:30]
    assert [(m["device"], m["seq"], base64.b64decode(m["data"])) for m in messages] == [
        ("0000002a", seq, b"M0") for seq in range(30)
    ]
    # A device that heard no ACKs would spend five rounds on each message.
    assert messages[-1]["round"] - messages[0]["round"] < 3 * 30


def test_firmware_in_qemu_passes_the_check(build, network, tmp_path):
    os.mkfifo(tmp_path / "frames")
    parts = in_qemu(build("sensor-m0.elf")), [*COMMAND, *network[1]]
    board, bridge = (shlex.join(map(str, part)) for part in parts)
    command = ["--", "sh", "-c", f"{board} <frames | {bridge} >frames"]
    # QEMU's threads pass a frame through the serial port a few bytes at a time. On a busy machine
    # the longest frame needs more than the default round.
    options = [*network[0], "--json", "--repair", "--round-ms", 200]
    output = commonack("check", *options, *command, cwd=tmp_path).stdout
    not_passed = {
        one["rule"]: one["verdict"] for one in json_lines(output) if one["verdict"] != "pass"
    }
    assert not_passed == dict.fromkeys({"enum"} | DOWNLINKS, "skipped")


def test_the_sketch_fits_an_uno_and_is_acknowledged(build, sketch, network, spawn, start, tmp_path):
    image, printed = sketch
    assert not re.search(r"(libraries/commonack|Bridge\.ino)\S* warning", printed)
    assert int(re.search(r"leaving (\d+) bytes for local", printed)[1]) > 900
    output, log = tmp_path / "out", tmp_path / "bridge"
    spawn("basestation", *network[0], "--ack-bits", 360, "--round-ms", 500, "--output", output)
    connect(start, network[1], [build("run-avr"), "atmega328p", image, "--real-time"], log)
    wait_until(lambda: log.read_text().count("acknowledged") >= 3)
    assert [(m["device"], m["seq"]) for m in delivered(output)[:3]] == [
        ("0000002a", seq) for seq in range(3)
    ]
