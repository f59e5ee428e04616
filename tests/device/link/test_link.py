"""Getting frames by unicast, and finding the station by its name, on real sockets."""

import asyncio
import logging
import socket

import pytest

from commonack import InputError, RunError
from commonack.net import addresses
from commonack.net.addresses import Address
from commonack_basestation import StationConfig, serve
from commonack_device import DeviceConfig, connect
from commonack_device.link import link
from commonack_device.link.link import Subscriber
from tests.support import KEY, TIMEOUT, eventually, figure, free_port, join

PATIENT = DeviceConfig(max_tx=255)


@pytest.fixture(autouse=True)
def _quick_fallback(monkeypatch, caplog):
    monkeypatch.setattr(link, "FALLBACK_SECONDS", 0.5)
    caplog.set_level(logging.INFO, "commonack")


def start(listen="127.0.0.1:0", config=None, **options):
    return serve(KEY, list, config or StationConfig(round_ms=30), listen=listen, **options)


async def send(agent, device=7):
    async with asyncio.timeout(TIMEOUT):
        assert (await agent.send(b"x", device)).acked


@pytest.mark.parametrize(("listen", "host"), [("127.0.0.1",) * 2, ("0.0.0.0", "127.0.0.9")])
async def test_unicast_sends_one_copy_of_each_segment_to_each_agent(group, listen, host):
    config = StationConfig(round_ms=30, ack_bits=1024, mtu=64)
    with join(group) as frames:
        async with start(f"{listen}:0", config, delivery="unicast", group=group) as station:
            options = {"station": station.address.replace(listen, host), "delivery": "unicast"}
            async with connect(KEY, PATIENT, **options) as a, connect(KEY, PATIENT, **options) as b:
                await asyncio.gather(*(send(a if n % 2 else b, n) for n in range(40)))
                rounds, sent = station.rounds, figure(station, "station_frames_sent_total")
                await eventually(lambda: station.rounds > rounds + 3)
                copies = figure(station, "station_frames_sent_total")["unicast"] - sent["unicast"]
                assert copies == (station.rounds - rounds) * 2 * 3
        assert list(frames.drain()) == []
    assert not {"fallbacks", "repeated"} & a.incidents.keys()


async def test_auto_falls_back_when_multicast_does_not_arrive_and_says_so(group, caplog):
    async with (
        start(group=f"239.255.74.41:{free_port()}") as station,
        connect(KEY, PATIENT, station=station.address, group=group) as agent,
    ):
        await send(agent)
        await eventually(lambda: "fell back to unicast" in caplog.text)
        assert (agent.incidents["fallbacks"], figure(agent, "agent_on_unicast")) == (1, 1)


async def test_an_agent_that_started_first_takes_each_frame_once_and_stays_on_multicast(group):
    address = f"127.0.0.1:{free_port()}"
    async with connect(KEY, PATIENT, station=address, group=group) as agent:
        await eventually(lambda: agent._link._has_subscribed)
        async with start(address, StationConfig(round_ms=500), delivery="unicast"):
            await send(agent)
        async with start(address, StationConfig(round_ms=30), group=group) as station:
            await eventually(lambda: not figure(agent, "agent_on_unicast"))
            # As if its last request had crossed the first multicast frame.
            agent._link._send_request(agent._link._subscriber.request(10**9, 0))
            await eventually(lambda: figure(station, "station_frames_sent_total")["unicast"] > 5)
            await send(agent)
    assert "repeated" not in agent.incidents


@pytest.mark.live
async def test_subscribers_find_a_restarted_station():
    address = f"127.0.0.1:{free_port()}"
    async with connect(KEY.for_device(7), PATIENT, station=address, delivery="unicast") as agent:
        for _ in range(2):
            async with start(address, delivery="unicast") as station:
                await send(agent)
                assert station.delivered == 1


async def test_a_multicast_station_serves_no_subscriber(group):
    async with start(delivery="multicast", group=group) as station:
        with pytest.raises(RunError, match=r"by unicast .* a --delivery that fits"):
            async with connect(KEY, station=station.address, delivery="unicast", sync_timeout=0.5):
                await asyncio.sleep(TIMEOUT)
        assert figure(station, "station_frames_sent_total")["unicast"] == 0


def test_a_subscriber_renews_in_time_asks_sooner_in_silence_and_answers_each_request_once():
    subscriber, asked = Subscriber(KEY.for_device(7)), []
    for tick in range(120):
        if subscriber.request(now := tick / 4, now - 20 if now > 20 else None):
            asked.append(now)
            if now != 9:
                assert subscriber.answer(bytes(13))
                assert subscriber.answer(bytes(13)) is None
    assert asked[:5] == [0, 4.5, 9, 10, 14.5]
    assert (asked[6:8], asked[-1] - asked[-2]) == ([20.25, 20.5], 1)


@pytest.fixture
def names(monkeypatch):
    """What each name stands for, in place of the system's resolver."""
    table = {}

    def look_up(name):
        is_literal = name.host[0].isdigit()
        hosts = [name.host] if is_literal else table.get(name.host, ())
        return [Address(host, name.port) for host in hosts]

    monkeypatch.setattr(addresses, "look_up", look_up)
    return table


@pytest.mark.parametrize("delivery", ["multicast", "unicast"])
async def test_an_agent_waits_for_its_stations_name_and_follows_it(group, names, caplog, delivery):
    port, options = free_port(), {"group": group, "delivery": delivery}
    async with connect(KEY, PATIENT, station=f"hub.test:{port}", **options) as agent:
        await eventually(lambda: "cannot find an address for 'hub.test' yet" in caplog.text)
        for host in ("127.0.0.2", "127.0.0.3"):
            names["hub.test"] = [host]
            async with start(f"{host}:{port}", **options):
                await send(agent)
    assert f"hub.test has moved to 127.0.0.3:{port}" in caplog.text


async def test_an_agent_follows_a_name_that_moves_although_no_frame_is_missed(
    group, names, monkeypatch
):
    monkeypatch.setattr(addresses, "_REFRESH_SECONDS", 0.2)
    names["hub.test"], port = ["127.0.0.2"], free_port()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as old_address:
        # It takes the uplinks, so that not even an ICMP error tells of the move.
        old_address.bind(("127.0.0.2", port))
        async with (
            start(f"127.0.0.3:{port}", group=group),
            connect(KEY, PATIENT, station=f"hub.test:{port}", group=group) as agent,
        ):
            result = agent.send(b"x", 7)
            await eventually(lambda: figure(agent, "agent_uplinks_sent_total") > 3)
            names["hub.test"] = ["127.0.0.3"]
            assert (await result).acked


async def test_a_station_follows_the_name_that_it_listens_on(group, names, monkeypatch):
    monkeypatch.setattr(addresses, "_REFRESH_SECONDS", 0.2)
    names["localhost"] = ["127.0.0.1"]
    async with start("localhost:0", group=group) as station:
        names["localhost"] = ["127.0.0.4"]
        await eventually(lambda: station.address.startswith("127.0.0.4:"))
        async with connect(KEY, PATIENT, station=station.address, group=group) as agent:
            await send(agent)


@pytest.mark.live
async def test_a_name_that_never_appears_is_the_users_mistake(names):
    with pytest.raises(InputError, match=r"station: cannot find an address for 'typo\.test'"):
        async with connect(KEY, station="typo.test:1", sync_timeout=0.2):
            await asyncio.sleep(TIMEOUT)
