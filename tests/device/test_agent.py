"""The agent on real sockets."""

import asyncio
import time
from collections import Counter
from types import SimpleNamespace

import pytest

from commonack import InputError, RunError
from commonack.net import addresses
from commonack.net.sender import send_to
from commonack_basestation import StationConfig, serve
from commonack_device import DeviceConfig, connect
from commonack_device.link.frame_watchdog import FrameWatchdog
from tests.support import KEY, LOOPBACK, OTHER_KEY, TIMEOUT, free_port, join


async def test_many_devices_deliver_each_message_once_and_in_order(group):
    delivered = []
    lossy = StationConfig(round_ms=50, ack_bits=2048, uplink="erasure:0.2", seed=1)
    config = DeviceConfig(max_tx=255, downlink="erasure:0.2", seed=1)
    messages = [(device, bytes([seq]) * 1200) for device in (*range(40), 2**63) for seq in range(3)]
    async with (
        serve(KEY, delivered.extend, lossy, listen="127.0.0.1:0", group=group) as station,
        connect(KEY, config, station=station.address, group=group) as agent,
    ):
        results = [agent.send(payload, device) for device, payload in messages]
        results[0].cancel()
        await agent.drain()
    assert (agent.acked, agent.gave_up) == (len(messages), 0)
    assert all(result.result().acked for result in results[1:])
    assert [(m.device, m.data) for m in sorted(delivered, key=lambda m: m.device)] == messages


@pytest.mark.parametrize(
    ("delivery", "advice"),
    [("multicast", "on .* same --group"), ("auto", "on .* or by unicast from .* --station")],
)
async def test_hearing_no_frames_ends_the_block_with_advice(group, delivery, advice):
    async def send():
        options = {"station": f"127.0.0.1:{free_port()}", "group": group, "delivery": delivery}
        async with connect(KEY, sync_timeout=0.2, **options) as agent:
            await agent.send(b"x", device=1)

    with pytest.raises(RunError, match=f"no frames heard {advice}"):
        await send()


async def test_another_networks_frames_are_counted_and_explained(group):
    config = StationConfig(round_ms=20)
    async with serve(OTHER_KEY, print, config, listen="127.0.0.1:0", group=group) as station:
        with pytest.raises(RunError, match="--key-file"):
            async with connect(KEY, station=station.address, group=group, sync_timeout=1):
                await asyncio.sleep(TIMEOUT)


async def test_leaving_the_block_gives_up_what_is_unsettled(group):
    async with connect(KEY, station=f"127.0.0.1:{free_port()}", group=group) as agent:
        with pytest.raises(InputError, match="say which one"):
            agent.send(b"x")
        result = agent.send(b"x", device=1)
    assert (await result).reason == "no_frames"
    with pytest.raises(RunError, match="stopped"):
        agent.send(b"x", device=1)


async def until_stamped(sender, frames):
    """The kernel starts to stamp arrivals a moment after the first socket asks for that."""
    loop = asyncio.get_running_loop()
    async with asyncio.timeout(TIMEOUT):
        while True:
            await sender.send(b"probe")
            await asyncio.sleep(0.02)
            read_at = loop.time()
            if any(arrived < read_at - 0.01 for _, arrived, _ in list(frames.drain_timed())):
                return


async def test_a_frames_time_is_when_it_arrived_not_when_it_was_read(group):
    address, loop = addresses.resolve_group(group), asyncio.get_running_loop()
    with join(group) as frames:
        async with send_to(address, Counter(), LOOPBACK) as sender:
            await until_stamped(sender, frames)
            await sender.send(b"frame")
            time.sleep(0.3)  # noqa: ASYNC251
            read_at = loop.time()
            [(datagram, arrived, _)] = frames.drain_timed()
    assert datagram == b"frame"
    assert arrived < read_at


@pytest.mark.parametrize("step", [2, -2, 10**9])
async def test_a_step_of_the_wall_clock_changes_no_frames_time(group, monkeypatch, step):
    address, loop, wall = addresses.resolve_group(group), asyncio.get_running_loop(), time.time
    with join(group) as frames:
        async with send_to(address, Counter(), LOOPBACK) as sender:
            await until_stamped(sender, frames)
            sent_at = loop.time()
            await sender.send(b"frame")
            monkeypatch.setattr(time, "time", lambda: wall() + step)
            [(_, arrived, _)] = frames.drain_timed()
    assert sent_at <= arrived <= loop.time()


async def test_both_daemons_keep_their_rounds_through_steps_of_the_wall_clock(group, monkeypatch):
    delivered, wall, config = [], time.time, StationConfig(round_ms=30)
    async with (
        serve(KEY, delivered.extend, config, listen="127.0.0.1:0", group=group) as station,
        connect(KEY, DeviceConfig(max_tx=20), station=station.address, group=group) as agent,
    ):
        for step in (0, 3, -3600, 10**8):
            monkeypatch.setattr(time, "time", lambda step=step: wall() + step)
            assert (await agent.send(b"x", device=7)).acked
            assert delivered[-1].time == pytest.approx(time.time(), abs=TIMEOUT)


def test_each_silence_is_reported_once(caplog):
    watch = FrameWatchdog(timeout=0, now=0)
    sockets = SimpleNamespace(where="on the group", unicast=None)
    for now, last_frame in [(1, None), (4, None), (99, None), (100, 100), (104, 100), (106, 100)]:
        period = 0 if last_frame is None else 1
        link = SimpleNamespace(sockets=sockets, last_frame_at=last_frame, period=period)
        watch.check(link, now, {})
    warnings = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert [warning.split(":")[0] for warning in warnings] == [
        "no frames heard on the group for 4 s",
        "no frames heard on the group for 6 s",
    ]
