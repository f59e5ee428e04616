"""The daemon on real sockets, with the agent or a bare socket as its peer."""

import asyncio
import select
import socket
import sys

import pytest

from commonack import InputError
from commonack.net import addresses
from commonack.schemes.ribbon import Ribbon
from commonack.wire.control import REQUEST
from commonack.wire.frame import read_header
from commonack_basestation import StationConfig, serve
from commonack_device import DeviceConfig, connect
from tests.support import (
    KEY,
    OTHER_KEY,
    TIMEOUT,
    eventually,
    figure,
    free_port,
    join,
    uplink,
    uses_default_ports,
    wait_until,
)

FAST = StationConfig(round_ms=30)
PATIENT = DeviceConfig(max_tx=255)


def start(deliver, group, listen="127.0.0.1:0", config=FAST):
    return serve(KEY, deliver, config, listen=listen, group=group)


def send_from_a_new_port(station, *datagrams, host="127.0.0.1"):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.bind((host, 0))
        for datagram in datagrams:
            sock.sendto(datagram, addresses.resolve(station.address, "station"))


def junk_counted(station):
    return sum(station.incidents.get(name, 0) for name in ("foreign", "kernel_drops"))


async def next_header(frames):
    async with asyncio.timeout(TIMEOUT):
        while not (waiting := [datagram for batch in frames.drain() for datagram, _ in batch]):
            await frames.alarm.wait(asyncio.get_running_loop().time() + 1)
    return read_header(waiting[-1])


async def test_junk_is_counted_and_stops_nothing(group):
    delivered = []
    async with (
        start(delivered.extend, group) as station,
        connect(KEY, PATIENT, station=station.address, group=group) as agent,
    ):
        send_from_a_new_port(station, b"", b"\x40", b"\xff" * 30, b"\x40" * 9000)
        assert (await agent.send(b"still here", device=7)).acked
        assert (station.incidents["malformed"], station.incidents["foreign"]) == (3, 1)
    assert [message.data for message in delivered] == [b"still here"]


async def test_a_device_is_known_by_its_key_not_its_address_or_port(group):
    delivered = []
    with join(group) as frames:
        async with start(delivered.extend, group) as station:
            acknowledged = 0
            while acknowledged < 3:
                header = await next_header(frames)
                acknowledged += header.k
                round = (header.round + 1) % 2**40
                uplinks = uplink(7, 0, round), uplink(8, 0, round, key=OTHER_KEY)
                send_from_a_new_port(station, *uplinks, host=f"127.0.0.{acknowledged + 1}")
            assert station.incidents["bad_tag"] >= 3
    assert [message.device for message in delivered] == [7]


async def test_what_could_not_be_handed_on_is_not_acknowledged(group):
    def refuse(messages):
        raise OSError("the application is full")

    address = f"127.0.0.1:{free_port()}"
    async with connect(KEY, PATIENT, station=address, group=group) as agent:
        outcome = agent.send(b"x", device=7)
        with pytest.raises(OSError, match="application is full"):
            async with start(refuse, group, address):
                await asyncio.sleep(TIMEOUT)
        sent = figure(agent, "agent_uplinks_sent_total")
        await eventually(lambda: figure(agent, "agent_uplinks_sent_total") > sent)
    assert outcome.result().reason == "stopped"


async def test_devices_find_a_restarted_station(group):
    address, delivered = f"127.0.0.1:{free_port()}", []
    async with connect(KEY.for_device(7), PATIENT, station=address, group=group) as agent:
        for payload in (b"before", b"after"):
            async with start(delivered.extend, group, address):
                assert (await agent.send(payload)).acked
    assert [(m.seq, m.data) for m in delivered] == [(0, b"before"), (1, b"after")]
    assert abs(delivered[1].round - delivered[0].round) > 1000


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts a socket's drops")
async def test_a_burst_is_received_or_counted_as_kernel_drops(group):
    async with start(print, group) as station:
        # The loop can't run during this, so the buffer overflows.
        send_from_a_new_port(station, *[bytes(1200)] * 20_000)
        await eventually(lambda: junk_counted(station) >= 20_000)
    assert station.incidents["kernel_drops"] == 20_000 - station.incidents["foreign"] > 0


async def test_what_comes_while_a_frame_is_encoded_outlasts_a_small_buffer(group, monkeypatch):
    encode, bursts = Ribbon.encode, iter(range(200))

    def slow_encode(scheme, items, bits, round):
        for _ in bursts if items else ():
            send_from_a_new_port(station, *[b"junk"] * 10)
            # Only the event loop, in another thread, can make room for the next burst.
            wait_until(
                lambda: not select.select([station.daemon._link.socket._socket], [], [], 0)[0], 0
            )
        return encode(scheme, items, bits, round)

    async with (
        serve(KEY, print, FAST, listen="127.0.0.1:0", group=group, receive_buffer=8192) as station,
        connect(KEY, PATIENT, station=station.address, group=group) as agent,
    ):
        monkeypatch.setattr(Ribbon, "encode", slow_encode)
        agent.send(b"x", device=7)
        await eventually(lambda: junk_counted(station) >= 2000)
    assert "kernel_drops" not in station.incidents


@pytest.mark.skipif(len(socket.if_nameindex()) > 1, reason="would multicast beyond loopback")
async def test_listening_everywhere_works_with_only_loopback(group, caplog):
    async with start(print, group, "0.0.0.0:0") as station:
        address = station.address.replace("0.0.0.0", "127.0.0.1")
        async with connect(KEY, PATIENT, station=address, group=group) as agent:
            assert (await agent.send(b"x", device=7)).acked
    assert "no default route" in caplog.text


async def test_a_port_in_use_is_explained(group):
    async with start(print, group) as station:
        with pytest.raises(InputError, match=r"listen: cannot listen .* in use"):
            async with start(print, group, station.address):
                pass


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"key": KEY.for_device(1)}, "root key"),
        ({"deliver": lambda messages: (yield)}, "without yield"),
        ({"listen": "17440"}, "not HOST:PORT"),
        ({"listen": "127.0.0.1:70000"}, "not HOST:PORT"),
        ({"listen": "127.0.0.1:0000801234"}, "not HOST:PORT"),
        ({"listen": "::1:17440"}, "write IPv6 like"),
        ({"listen": "[::g]:17440"}, "not a valid address"),
        ({"listen": "127.0.0.256:17440"}, "not a valid address"),
        ({"listen": "[fe80::1%none0]:17440"}, "cannot listen"),
        ({"delivery": "broadcast"}, "one of auto, multicast, unicast"),
        ({"listen": "127.0.0.1:0", "interface": "[::2]"}, "give its name"),
        ({"listen": "127.0.0.1:0", "metrics": "9464"}, "metrics: .* not HOST:PORT"),
        ({"group": "127.0.0.1:17441"}, "not a multicast address"),
        ({"ttl": 256}, "ttl"),
    ],
)
@pytest.mark.live
@uses_default_ports
async def test_a_bad_argument_is_explained(arguments, cause):
    with pytest.raises(InputError, match=cause):
        async with serve(**{"key": KEY, "deliver": print} | arguments):
            pass


async def test_while_a_collector_is_awaited_no_frame_leaves_and_health_says_so(group, monkeypatch):
    monkeypatch.setattr("commonack_basestation.daemon._STUCK_SECONDS", 0.5)
    queue = asyncio.Queue(1)
    queue.put_nowait("full")
    async with (
        start(lambda messages: queue.put(messages), group) as station,
        connect(KEY, PATIENT, station=station.address, group=group) as agent,
    ):
        outcome = agent.send(b"x", device=7)
        await eventually(lambda: "for `deliver`" in str(station.daemon.problems()))
        send_from_a_new_port(station, b"junk")
        await eventually(lambda: junk_counted(station))
        assert (outcome.done(), queue.get_nowait()) == (False, "full")
        assert (await outcome).acked
        assert [message.data for message in queue.get_nowait()] == [b"x"]


@pytest.mark.parametrize("first_byte", [b"\x40", REQUEST])
async def test_large_junk_that_overflows_the_socket_bars_nobody(group, first_byte):
    config = StationConfig(round_ms=100, barring=True)
    where = {"listen": "127.0.0.1:0", "group": group, "receive_buffer": 104 * 1024}
    with join(group) as frames:
        async with serve(KEY, list, config, **where) as station:
            for number in range(10):
                round = ((await next_header(frames)).round + 1) % 2**40
                uplinks = [uplink(device, number, round) for device in range(50)]
                junk = [first_byte * 65_000] * 13
                send_from_a_new_port(station, *uplinks[:25], *junk, *uplinks[25:])
    assert station.incidents["kernel_drops"] >= 50
    assert figure(station, "station_rounds_barred_total") == 0
