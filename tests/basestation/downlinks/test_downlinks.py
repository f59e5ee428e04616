"""`station.downlinks` and `agent.receive`, over real sockets."""

import asyncio
import json
import socket
from contextlib import asynccontextmanager
from urllib.request import urlopen

import pytest

from commonack import InputError, RunError
from commonack.keys import DeviceCipher
from commonack.wire.uplink import seal_uplink
from commonack_basestation import StationConfig, serve
from commonack_device import DeviceConfig, connect
from tests.support import KEY, TIMEOUT

CONFIG = StationConfig(round_ms=30)
POLLING = DeviceConfig(poll=0.1, max_tx=255)


@asynccontextmanager
async def both(group, key=None, config=POLLING, delivery="auto", **options):
    where = {"group": group, "delivery": delivery}
    async with (
        asyncio.timeout(TIMEOUT),
        serve(KEY, list, CONFIG, listen="127.0.0.1:0", **where, **options) as station,
        connect(key or KEY.for_device(7), config, station=station.address, **where) as agent,
    ):
        yield station, agent


@pytest.mark.parametrize(("delivery", "has_store"), [("multicast", False), ("unicast", True)])
async def test_messages_reach_their_devices_in_order(group, tmp_path, delivery, has_store):
    store, devices = tmp_path / "m.db" if has_store else None, [7, 2**40]
    async with both(group, KEY, delivery=delivery, store=store) as (station, agent):
        queued = [await station.downlinks.send(b"%d" % n, devices[n % 2]) for n in range(10)]
        received = []
        async for message in agent.receive(devices):
            received.append((message.device, message.id, message.data))
            if len(received) == len(queued):
                message.confirm()
                break
        await agent.drain()
        results = [await station.downlinks.result(message.id) for message in queued]
        assert await station.downlinks.messages() == []
        assert await station.downlinks.messages(7, ended=True) != []
    assert {result.state for result in results} == {"delivered"}
    by_device = sorted(received, key=lambda message: message[0])
    assert by_device == [(m.device, m.id, m.data) for m in queued[::2] + queued[1::2]]


async def test_a_message_is_confirmed_only_when_the_loop_has_gone_on(group):
    async with both(group) as (station, agent):
        queued = await station.downlinks.send(b"open", 7)

        async def fail_to_keep():
            async for _ in agent.receive():
                raise OSError("the disk is full")

        with pytest.raises(OSError, match="disk"):
            await fail_to_keep()
        messages = agent.receive()
        (await anext(messages)).decline()
        assert (await anext(messages)).id == queued.id
        assert (await station.downlinks.messages())[0].reason == "unconfirmed"
        reading = asyncio.ensure_future(anext(messages, None))
        assert (await station.downlinks.result(queued.id)).state == "delivered"
    assert await reading is None
    with pytest.raises(RunError, match="stopped"):
        agent.receive()


async def test_results_are_awaited_until_the_station_stops(group):
    async with serve(KEY, list, CONFIG, listen="127.0.0.1:0", group=group) as station:
        downlinks = station.downlinks
        brief = await downlinks.send(b"", 7, expires_in=0.01)
        withdrawn, left = await downlinks.send(b"", 7), await downlinks.send(b"", 7)
        waits = [asyncio.create_task(downlinks.result(m.id)) for m in (brief, withdrawn, left)]
        assert (await downlinks.cancel(withdrawn.id)).state == "cancelled"
        assert [(await wait).state for wait in waits[:2]] == ["expired", "cancelled"]
    for stopped in (waits[2], downlinks.send(b"", 7), downlinks.result(left.id)):
        with pytest.raises(RunError, match="the station has stopped"):
            await stopped


async def test_mistakes_are_refused(group):
    config = StationConfig(round_ms=30, mtu=64, ack_bits=64)
    async with (
        serve(KEY, list, config, listen="127.0.0.1:0", group=group) as station,
        connect(KEY, POLLING, station=station.address, group=group) as agent,
    ):
        with pytest.raises(InputError, match="--mtu 64 leaves 41"):
            await station.downlinks.send(bytes(42), 7)
        for call in (station.downlinks.result, station.downlinks.cancel):
            for id in ("0badf00d", 7, "\udc80"):
                with pytest.raises(InputError):
                    await call(id)
        for polling in (None, [-1], ["7"]):
            with pytest.raises(InputError):
                agent.receive(polling)


async def test_an_address_that_does_not_answer_gets_only_challenges_and_the_page_says_why(group):
    loop, cipher = asyncio.get_running_loop(), DeviceCipher(KEY.for_device(7))
    async with serve(
        KEY, list, CONFIG, listen="127.0.0.1:0", group=group, metrics="127.0.0.1:0"
    ) as station:
        queued = await station.downlinks.send(bytes(1000), 7)
        host, port = station.address.split(":")
        with socket.socket(type=socket.SOCK_DGRAM) as victim:
            victim.setblocking(False)
            answers = []
            while len(answers) < 3:
                round = station.daemon._core.open_round
                victim.sendto(seal_uplink(cipher, 0, round, None, listens=True), (host, int(port)))
                try:
                    answers.append(await asyncio.wait_for(loop.sock_recv(victim, 2000), 0.2))
                except TimeoutError:
                    continue
        assert {len(answer) for answer in answers} == {9}
        message = queued
        while message.reason != "no_return_path":
            await asyncio.sleep(0.05)
            [message] = await station.downlinks.messages()
        assert message.transmissions == 0

        def search():
            with urlopen(f"http://{station.metrics_address}/page/device?id=7") as response:
                return json.load(response)

        answer = await asyncio.to_thread(search)
    assert {row["fate"] for row in answer["uplinks"]} == {"poll"}
    assert f"1. The oldest is {queued.id}, and the address" in answer["notes"][-1]["text"]
