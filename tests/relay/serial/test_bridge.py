"""`commonack bridge`, with the test as the node."""

import os
import re
import signal
import socket
import tty

import pytest

from commonack.keys import Mac
from commonack.wire.control import ANNOUNCEMENT, open_announcement
from commonack.wire.frame import read_header
from tests.support import KEY, ROOT, TIMEOUT, commonack, free_port, json_lines, uplink


@pytest.fixture
def start_station(spawn, key_file, group):
    def start(*options):
        address = f"127.0.0.1:{free_port()}"
        shared = ["--key-file", key_file, "--group", group, "--round-ms", 50]
        station = spawn("basestation", "--listen", address, *shared, *options)
        station.stderr.readline()
        return station, ["--station", address, "--group", group]

    return start


def converse(reader, writer, number=0, spell=bytes.hex):
    """Send one message in every round, among other output, until a frame has it."""
    for line in reader:
        header = read_header(bytes.fromhex(line.decode()))
        if header.k:
            return
        text = spell(uplink(7, number, (header.round + 1) % 2**40, b"hi"))
        writer.write(b"\xff\xfe\x1b[2Jbooting\r\n12\n" + line + text.encode() + b"\r\n")
        writer.flush()
    pytest.fail("the bridge closed")


def stop(process):
    process.send_signal(signal.SIGTERM)
    output, messages = process.communicate(timeout=TIMEOUT)
    assert process.returncode == 0, messages
    return output, messages


def test_a_node_on_a_serial_port_is_acknowledged_and_its_other_output_is_shown(
    start_station, spawn
):
    station, where = start_station()
    master, port = os.openpty()
    tty.setraw(port)
    with (
        os.fdopen(master, "rb") as reader,
        os.fdopen(os.dup(master), "wb") as writer,
        os.fdopen(port, "rb"),
    ):
        bridge = spawn("bridge", os.ttyname(port), "--baud", 500_000, *where)
        bridge.stderr.readline()
        writer.write(uplink(7, 0, 0)[:20].hex().encode() + b"\n")
        converse(reader, writer, spell=lambda datagram: datagram.hex(" ").upper())
        _, messages = stop(bridge)
    assert [message["data"] for message in json_lines(stop(station)[0])] == ["aGk="]
    assert ": \\x1b[2Jbooting\n" in messages
    assert messages.count("a bad uplink") == 1
    assert "length at byte 20: 20 bytes; this uplink must have 23 to 1223" in messages


def test_a_tcp_node_is_served_by_unicast_and_found_again_after_a_reset(
    start_station, spawn, key_file
):
    station, where = start_station("--delivery", "unicast")
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(TIMEOUT)
        node = "tcp://{}:{}".format(*server.getsockname())
        bridge = spawn("bridge", node, "--delivery", "unicast", "--key-file", key_file, *where)
        for number in range(2):
            with server.accept()[0] as connection, connection.makefile("rwb") as stream:
                converse(stream, stream, number)
        assert "has closed; opening it again" in stop(bridge)[1]
    assert [message["seq"] for message in json_lines(stop(station)[0])] == [0, 1]


def test_frames_over_the_mtu_are_held_back_and_explained(start_station, spawn):
    _, where = start_station()
    bridge = spawn("bridge", "--mtu", 127, *where)
    assert any("give the station the same --mtu" in line for line in bridge.stderr)
    assert stop(bridge)[0] == ""


def test_announcements_reach_a_node_within_the_smallest_mtu(start_station, spawn, key_file):
    _, where = start_station("--barring", "--ack-bits", 8, "--mtu", 32)
    bridge = spawn("bridge", "--mtu", 32, "--key-file", key_file, *where)
    while not (datagram := bytes.fromhex(bridge.stdout.readline())).startswith(ANNOUNCEMENT):
        round = (read_header(datagram).round + 1) % 2**40
        lines = (uplink(device, 0, round).hex() for device in range(20))
        print(*lines, sep="\n", file=bridge.stdin, flush=True)
    assert open_announcement(Mac(KEY.group), datagram).probability < 1


def test_a_node_that_reads_nothing_stalls_nothing(start_station, spawn):
    _, where = start_station("--ack-bits", 50_000)
    bridge = spawn("bridge", *where)
    assert any("node_stalls" in line for line in bridge.stderr)
    assert {len(line) for line in stop(bridge)[0].splitlines()} == {2 * (12 + 1042 + 8)}


def test_it_ends_with_its_standard_input(start_station):
    _, where = start_station()
    assert "stopped: 1 uplinks" in commonack("bridge", *where, input=uplink(7, 0, 0).hex()).stderr


def test_lines_that_end_in_cr_are_sent_and_a_hidden_uplink_gets_advice_once(start_station):
    _, where = start_station()
    lines = [f"\x1b[32m> {uplink(7, n, 0).hex()}\x1b[0m" for n in range(3)]
    lines += [f"sent {uplink(7, n, 0).hex()} at last" for n in range(2)]
    messages = commonack("bridge", *where, input="\r".join(lines) + "\r").stderr
    assert "stopped: 3 uplinks" in messages
    assert messages.count("print the uplink alone on a line") == 1


def test_the_advised_mtu_fits_a_line_of_128_characters(start_station, spawn):
    manual = (ROOT / "docs/how-to/testbed.md").read_text("utf-8")
    [mtu] = re.findall(r"RIOT and Contiki-NG.*?`--mtu (\d+)`", manual, re.DOTALL)
    _, where = start_station("--mtu", mtu, "--ack-bits", 8 * 3 * (int(mtu) - 20))
    line = spawn("bridge", "--mtu", mtu, *where).stdout.readline()
    assert len(line) == 2 * int(mtu) + 1 < 128
