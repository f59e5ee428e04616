"""Frames that wait in a socket while an agent or a relay is held up."""

import asyncio
import socket
import time
from contextlib import suppress

import pytest

from commonack.net import addresses, receiver
from commonack.options.device import NetworkOptions
from commonack_device import DeviceConfig, connect
from commonack_relay.gateway.daemon import open_gateway
from commonack_relay.gateway.settings import GatewaySettings
from commonack_relay.serial.relay import open_relay
from tests.support import KEY, TIMEOUT, eventually, figure, frame

ROUND_MS = 100


class FakeStation:
    """Sends frames that list identifiers. It never blocks, so it needs no event loop."""

    def __init__(self, sock, group):
        self._socket, self._group = sock, tuple(addresses.resolve_group(group))
        sock.bind(("127.0.0.1", 0))
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
        address = "{}:{}".format(*sock.getsockname())
        self.where = {"station": address, "group": group, "delivery": "multicast"}
        self.round, self.round_ms = 100, ROUND_MS

    def close_round(self, *devices):
        self.round += 1
        datagram = frame(self.round, devices, scheme="concat", round_ms=self.round_ms)
        self._socket.sendto(datagram, self._group)

    def has_uplink(self):
        with suppress(BlockingIOError):
            return bool(self._socket.recv(2000))
        return False

    async def play_until(self, condition):
        async with asyncio.timeout(TIMEOUT):
            while not condition():
                self.close_round()
                await asyncio.sleep(self.round_ms / 1000)

    def hold_up_the_loop(self, rounds):
        """Play these rounds and then fall silent, so that every frame is overdue when read."""
        for _ in range(rounds):
            time.sleep(self.round_ms / 1000)
            self.close_round()
        time.sleep(2 * self.round_ms / 1000)


@pytest.fixture
def station(group):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        yield FakeStation(sock, group)


@pytest.mark.parametrize("rounds", [20, 60])
async def test_an_agent_sends_nothing_for_overdue_frames_but_takes_their_ack(station, rounds):
    async with connect(KEY, DeviceConfig(wait_for_station=True), **station.where) as agent:
        answered = agent.send(b"x", device=7)
        await station.play_until(station.has_uplink)
        sent = figure(agent, "agent_uplinks_sent_total")
        waiting = agent.send(b"x", device=8)
        station.close_round(7)
        station.hold_up_the_loop(rounds)
        assert (await answered).acked
        await asyncio.sleep(0.5)
        assert figure(agent, "agent_uplinks_sent_total") == sent
        assert not waiting.done()
        await station.play_until(lambda: figure(agent, "agent_uplinks_sent_total") > sent)


@pytest.mark.parametrize("clock", ["steady", "set forward", "set back", "no timestamps"])
async def test_a_bridge_passes_on_no_overdue_frame(station, monkeypatch, clock):
    if clock == "no timestamps":
        monkeypatch.setattr(receiver, "_stamp_arrivals", lambda sock: None)
    step, wall = {"set forward": 3600, "set back": -3600}.get(clock, 0), time.time
    async with open_relay([], KEY, NetworkOptions(**station.where), 1232) as relay:
        await station.play_until(lambda: relay.frames)
        before = relay.frames
        station.hold_up_the_loop(12)
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda: wall() + step)
            await eventually(lambda: relay.frames > before or "overdue" in relay.incidents)
        assert relay.frames == before
        assert relay.incidents["overdue"] >= 12
        await station.play_until(lambda: relay.frames > before)


async def test_a_gateway_takes_no_overdue_frame(station):
    station.round_ms = 1100
    settings = GatewaySettings.of("eu868", 7, None, None)
    network = NetworkOptions(**station.where)
    async with open_gateway(KEY, settings, "127.0.0.1:0", network) as gateway:
        await station.play_until(lambda: gateway.core.frames)
        before = gateway.core.frames
        station.hold_up_the_loop(2)
        await eventually(lambda: gateway.core.frames > before or "overdue" in gateway.incidents)
        assert gateway.core.frames == before
        await station.play_until(lambda: gateway.core.frames > before)
