"""Downlink messages through `commonack bridge`."""

import os
import socket
import tty
from contextlib import ExitStack
from typing import NamedTuple

import pytest

from commonack import DatagramError, save_key
from commonack.wire.control import pack_path_challenge, read_path_response
from commonack_relay.serial.relay import uplink_in
from tests.operation.rig import PATIENT, Process, texts_in
from tests.relay.messages import listening, message
from tests.support import COMMAND, KEY, OTHER_KEY, TIMEOUT, commonack, uplink


class Bench(NamedTuple):
    """A bridge between the test's own station socket and two TCP nodes."""

    bridge: Process
    station: socket.socket
    nodes: list

    def forward(self, node, datagram):
        """Have a node send an uplink. The station's socket then answers the bridge."""
        self.nodes[node].write(datagram.hex().encode() + b"\n")
        self.nodes[node].flush()
        received, source = self.station.recvfrom(2048)
        assert received == datagram
        self.station.connect(source)

    def read(self, node):
        return bytes.fromhex(self.nodes[node].readline().decode())


@pytest.fixture
def bench(site):
    with ExitStack() as stack:
        station = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        station.bind(("127.0.0.1", 0))
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2)]
        for sock in (station, *servers):
            sock.settimeout(TIMEOUT)
        names = ["tcp://{}:{}".format(*server.getsockname()) for server in servers]
        where = ["--station", "{}:{}".format(*station.getsockname()), "--delivery", "multicast"]
        command = [*COMMAND, "bridge", *names, *where, "--mtu", 64, *site.basic]
        bridge = site.start("bridge", command)
        connections = [stack.enter_context(server.accept()[0]) for server in servers]
        bridge.await_message("bridging")
        yield Bench(bridge, station, [stack.enter_context(c.makefile("rwb")) for c in connections])


def test_an_authentic_message_within_the_mtu_goes_to_the_node_of_its_device(bench):
    bench.forward(0, listening(7, 100))
    bench.forward(1, listening(8, 100))
    bad = message(7, 100, key=OTHER_KEY), message(7, 100, bytes(60))
    for datagram in (*bad, message(7, 100), message(8, 100), message(9, 100)):
        bench.station.send(datagram)
    assert [bench.read(0), bench.read(0)] == [message(7, 100), message(9, 100)]
    assert [bench.read(1), bench.read(1)] == [message(8, 100), message(9, 100)]
    bench.bridge.await_message("bad_tag = 1")
    bench.bridge.await_message("oversize = 1")


def test_it_answers_one_path_challenge_for_each_listening_uplink(bench):
    bench.forward(0, uplink(7, 0, 100))
    bench.forward(0, listening(7, 101))
    for datagram in (*map(pack_path_challenge, [b"cookie 1", b"cookie 2"]), message(7, 101)):
        bench.station.send(datagram)
    assert bench.read(0) == message(7, 101)
    assert read_path_response(bench.station.recv(2048)) == b"cookie 1"
    # A second response would have come before this.
    bench.forward(0, uplink(7, 1, 102))


@pytest.mark.parametrize("line", ["{}", "> {}"])
def test_an_echoed_message_is_told_by_its_direction(line):
    with pytest.raises(DatagramError) as caught:
        uplink_in(line.format(message(7, 100).hex()))
    assert caught.value.field == "direction"


def test_a_c_node_on_a_serial_port_gets_the_real_stations_messages(site, build):
    program, store, received = build("device"), site.folder / "store.db", site.folder / "received"
    save_key(KEY.for_device(42), key := site.folder / "42.key")
    site.station("--store", store, "--round-ms", 100)
    master, port = os.openpty()
    with os.fdopen(master, "rb"), os.fdopen(port, "rb"):
        tty.setraw(port)
        # The bridge has the terminal's other end as its standard input and output.
        on_the_line = ["bash", "-c", f'exec "$@" <&{master} >&{master}', "bash"]
        bridge = [*COMMAND, "bridge", "--station", site.address, "--group", site.group]
        site.start("bridge", bridge, prefix=on_the_line, pass_fds=[master])
        node = [program, "--key-file", key, "--serial", os.ttyname(port), *PATIENT]
        site.start("c", [*node, "--receive", received, "--poll", 0.1])
        commonack("send", store, "--id", 42, "first")
        commonack("send", store, "--id", 42, "second", "--wait")
    assert texts_in(received) == ["first", "second"]
