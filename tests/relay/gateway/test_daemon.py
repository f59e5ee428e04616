"""The real `gateway` and `basestation`, with two stand-in forwarders and real devices."""

import os
import random
import select
import socket
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing

import pytest

from commonack import save_key
from commonack.net import addresses
from tests.operation.rig import PATIENT, Sensor, numbered, texts_in, whole_lines
from tests.relay.gateway.forwarder import Forwarder, assert_apart
from tests.support import COMMAND, KEY, ROOT, TIMEOUT, commonack, free_port, wait_until

A, B = "aa555a0000000001", "aa555a0000000002"


def udp_socket():
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.bind(("127.0.0.1", 0))
    return sock


class Air(threading.Thread):
    """Devices send to `address`, and hear `group`. Each forwarder loses a share of both ways."""

    def __init__(self, server, forwarders, loss):
        super().__init__()
        self.forwarders, self.group = forwarders, f"239.255.74.41:{free_port()}"
        self._server, self._loss = tuple(addresses.parse(server, "server")), loss
        self._stack, self._rng, self._lock = ExitStack(), random.Random(1), threading.Lock()
        self._devices = self._stack.enter_context(udp_socket())
        self._devices.setsockopt(
            socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1")
        )
        self.address = "{}:{}".format(*self._devices.getsockname())
        self._sockets, self._pulled_at, self._aired, self._running = {}, {}, set(), True
        for forwarder in forwarders:
            self._connect(forwarder)
        self.start()

    def restart(self, forwarder):
        with self._lock:
            forwarder.restart(time.monotonic())
            self._connect(forwarder)

    def close(self):
        self._running = False
        self.join()
        self._stack.close()

    def run(self):
        while self._running:
            pulls = {pull: one for one, (_, pull) in self._sockets.copy().items()}
            ready, _, _ = select.select([self._devices, *pulls], [], [], 0.005)
            with self._lock:
                now = time.monotonic()
                for sock in ready:
                    if sock is self._devices:
                        self._hear(b"\xe0" + sock.recv(2000), now)
                    elif answer := pulls[sock].receive(sock.recv(2000), now):
                        sock.sendto(answer, self._server)
                for forwarder in self.forwarders:
                    self._keep_up(forwarder, now)

    def _connect(self, forwarder):
        self._sockets[forwarder] = [self._stack.enter_context(udp_socket()) for _ in range(2)]
        self._pulled_at[forwarder] = 0

    def _hear(self, packet, now):
        for forwarder, (push, _) in self._sockets.items():
            if self._rng.random() >= self._loss:
                # With other traffic, the datagram is longer than any of the protocol's own.
                others = [b"\x40" + self._rng.randbytes(250) for _ in range(4)]
                push.sendto(forwarder.push_data(now, *others, packet), self._server)

    def _pull(self, forwarder, now):
        if now > self._pulled_at[forwarder] + 5:
            self._pulled_at[forwarder] = now
            self._sockets[forwarder][1].sendto(forwarder.pull_data(), self._server)

    def _keep_up(self, forwarder, now):
        self._pull(forwarder, now)
        for sent in forwarder.sent[-5:]:
            if sent.end <= now and sent not in self._aired:
                self._aired.add(sent)
                assert sent.packet[0] == 0xE0
                if self._rng.random() >= self._loss:
                    self._devices.sendto(sent.packet[1:], tuple(addresses.parse(self.group, "")))


def start_gateway(site, *options):
    own = ["--station", site.address, "--listen", "127.0.0.1:0", "--metrics", "127.0.0.1:0"]
    return site.start("gateway", [*COMMAND, "gateway", *own, *site.basic, *options])


def address_of(gateway):
    return gateway.await_message("forwarders on (.*?);")[1]


@pytest.mark.alone
def test_c_and_python_devices_deliver_each_message_once_through_two_gateways(site, build):
    program = build("device")
    station = site.station("--ack-bits", 256, "--round-ms", 1600)
    gateway = start_gateway(site, "--sf", 7, "--gateways", f"{A}@127.0.0.1,{B}", "--tx-power", 20)
    server, now = address_of(gateway), time.monotonic()
    a = Forwarder(A, tmst=2**32 - 16_000_000, now=now)
    b = Forwarder(B, tmst=10**9, now=now, dbms=(0, 14))
    with closing(Air(server, [a, b], loss=0.35)) as air:
        where = "--station", air.address, "--group", air.group, "--repair", *PATIENT
        devices = {site.sensor("--devices", 20, "--delivery", "multicast", *where): 160}
        for number, options in enumerate([(), (), ("--send-window", 0.55), ("--sleep", 500)], 1):
            save_key(KEY.for_device(number), key := site.folder / f"{number}.key")
            devices[site.start("c", [program, "--key-file", key, *where, *options], Sensor)] = 10
        for number, (device, messages) in enumerate(devices.items()):
            device.offer(*numbered(f"device {number}, line", messages))
        wait_until(lambda: len(texts_in(station.out)) >= 80)
        air.restart(b)
        restarted_at = time.monotonic()
        for device in devices:
            device.finish()
        assert gateway.problems() == ""
        exposed = gateway.get("/metrics")
        ignored = {
            reason: gateway.metric(f'packets_ignored_total{{reason="{reason}"}}')
            for reason in ("copy", "other_type")
        }
        duty = gateway.metric(f'duty_cycle{{gateway="{A}"}}')
        gateway.stop()
    station.stop()

    offered = sorted(line for device in devices for line in device.given)
    assert len(offered) == 200
    assert sorted(texts_in(station.out)) == offered
    assert [a["outcome"] for device in devices for a in whole_lines(device.out)] == ["acked"] * 200
    heard = Counter(tuple(one["gateway"] for one in m["radio"]) for m in whole_lines(station.out))
    assert heard.keys() == {(A,), (B,), (B, A)}
    assert_apart(a, b)
    wrapped_at = now + 16
    assert {sent.start > wrapped_at for sent in a.sent if sent.timed} == {False, True}
    assert {sent.start > restarted_at for sent in b.sent if sent.timed} == {False, True}
    assert min(ignored.values()) > 50
    assert 3600 * duty == pytest.approx(sum(sent.end - sent.start for sent in a.sent), abs=0.25)
    assert "repeated" not in station.messages
    assert "warns of TX_POWER" in gateway.messages
    manual = (ROOT / "docs/monitoring.md").read_text()
    names = [line.split()[2] for line in exposed.splitlines() if line.startswith("# TYPE")]
    assert [n for n in names if f"`{n.removeprefix('commonack_gateway_')}`" not in manual] == []


def test_c_and_python_devices_get_the_real_stations_downlink_messages(site, build):
    program, store = build("device"), site.folder / "store.db"
    site.station("--store", store, "--ack-bits", 64, "--round-ms", 1000)
    gateway = start_gateway(site, "--sf", 7)
    with closing(Air(address_of(gateway), [forwarder := Forwarder(A)], loss=0)) as air:
        for number in (1, 2):
            save_key(KEY.for_device(number), site.folder / f"{number}.key")
        c, python = (
            [
                *("--key-file", site.folder / f"{n}.key", "--receive", site.folder / f"{n}.jsonl"),
                *("--station", air.address, "--group", air.group, "--poll", 1, *PATIENT),
            ]
            for n in (1, 2)
        )
        site.start("c", [program, *c])
        site.start("python", [*COMMAND, "device", *python, "--stdin", "--delivery", "multicast"])
        for number in (1, 2):
            commonack("send", store, "--id", number, f"for {number}", "--wait")
        assert (gateway.problems(), gateway.incidents("duty_cycle")) == ("", 0)
    assert texts_in(site.folder / "1.jsonl", site.folder / "2.jsonl") == ["for 1", "for 2"]
    assert_apart(forwarder)


def test_it_exits_2_for_a_station_whose_frames_cannot_be_sent(site):
    site.station("--ack-bits", 360, "--round-ms", 100)
    gateway = start_gateway(site)
    gateway.finish(2)
    assert "--round-ms 28200 would fit" in gateway.messages.splitlines()[-1]


def test_a_flood_of_long_datagrams_stops_no_frame(site):
    site.station("--ack-bits", 64, "--round-ms", 700)
    gateway = start_gateway(site, "--sf", 7)
    header, server = b"\2ab\0" + bytes.fromhex(B), address_of(gateway)
    floods = [header + b'{"rxpk":[' + b"0," * count + b"0]}" for count in (32_000, 254)]
    with closing(Air(server, [a := Forwarder(A)], loss=0)), udp_socket() as stranger:

        def flood():
            for datagram in floods:
                stranger.sendto(datagram, tuple(addresses.parse(server, "")))
            return len(a.sent) >= 5

        wait_until(flood, pause=0.01)
    assert gateway.incidents("overflow") > 50
    assert gateway.incidents("crowded_rounds") == 0


def test_a_forwarder_is_answered_from_the_address_that_it_sent_to(site):
    gateway = start_gateway(site, "--listen", "0.0.0.0:0", "--gateways", A)
    with udp_socket() as forwarder:
        forwarder.connect(("127.0.0.2", int(address_of(gateway).rpartition(":")[2])))
        forwarder.settimeout(TIMEOUT)
        forwarder.send(pull := Forwarder(A).pull_data())
        assert forwarder.recv(100) == pull[:3] + b"\4"


@pytest.mark.parametrize("listen", ["0.0.0.0", "[::]"])
@pytest.mark.parametrize("pure_python", ["0", "1"])
def test_a_station_answers_from_the_address_that_was_asked(site, listen, pure_python):
    port, store, got = site.address.rpartition(":")[2], site.folder / "m.db", site.folder / "got"
    own = "--listen", f"{listen}:{port}", "--store", store, "--delivery", "unicast"
    site.station(*own, env=os.environ | {"COMMONACK_PURE_PYTHON": pure_python})
    where = "--station", f"127.0.0.2:{port}", "--delivery", "unicast"
    site.sensor("--id", 7, *where, "--receive", got, "--poll", 0.1, *PATIENT)
    # The message comes to the socket that sends uplinks, which is connected.
    commonack("send", store, "--id", 7, "on", "--wait")
    assert texts_in(got) == ["on"]


def test_health_names_what_is_missing(site):
    gateway = start_gateway(site, "--sf", 7, "--gateways", A)
    server = address_of(gateway)
    assert gateway.problems() == (
        f"no frames are heard the gateway {A} leaves frames out: it is not connected"
    )
    site.station("--ack-bits", 64, "--round-ms", 700)
    with closing(Air(server, [a := Forwarder(A), Forwarder(B)], loss=0)):
        gateway.await_health()
        gateway.await_message(f"doesn't list the gateway {B} at 127.0.0.1")
        a.band = (902, 928)
        gateway.await_problem("refused a packet with TX_FREQ")
    gateway.hang_up()
    gateway.stop()
