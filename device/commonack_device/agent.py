"""The asyncio agent: one device or thousands on two real sockets."""

import asyncio
import os
import secrets
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, suppress

from commonack.errors import InputError, RunError, check_range
from commonack.ids import BOOT_BITS
from commonack.incidents import KERNEL_DROPS, SEND_ERRORS, occurred
from commonack.keys import DeviceKey, RootKey
from commonack.log import Log, Stopped, open_log
from commonack.net import addresses, receiver
from commonack.net.sender import Sender, send_to
from commonack.net.tasks import in_background
from commonack_device.config import DeviceConfig
from commonack_device.fleet import Fleet
from commonack_device.outcome import Outcome, Reason, message_key
from commonack_device.records import outcome_record, start_record
from commonack_device.silence import SilenceWatch
from commonack_device.traffic import Traffic

DEFAULT_SYNC_TIMEOUT = 30.0
# How long a stopping agent lets messages in flight finish; well within Docker's grace period.
DRAIN_SECONDS = 3.0
_HOUSEKEEPING_SECONDS = 0.25


class Agent:
    """Running devices, from `connect`.

    Attributes:
        acked: the messages that its devices believe acknowledged.
        gave_up: the messages that they gave up.
    """

    def __init__(
        self,
        fleet: Fleet,
        own_device: int | None,
        uplink: Sender,
        downlink: receiver.Receiver,
        log: Log,
    ) -> None:
        self.acked = 0
        self.gave_up = 0
        self._fleet = fleet
        self._own_device = own_device
        self._uplink = uplink
        self._downlink = downlink
        self._log = log
        self._loop = asyncio.get_running_loop()
        self._futures: dict[tuple[int, int], asyncio.Future[Outcome]] = {}
        self._finished = asyncio.Event()
        self._closed = False

    @property
    def incidents(self) -> dict[str, int]:
        """Dropped datagrams and other trouble so far, by the names in docs/results.md."""
        counts = {
            **self._fleet.incidents,
            KERNEL_DROPS: self._downlink.kernel_drops(),
            SEND_ERRORS: self._uplink.errors,
        }
        return occurred(counts)

    def send(self, payload: bytes, device: int | None = None) -> asyncio.Future[Outcome]:
        """Queue a message now; await the result to learn how it ended.

        With a root key, `device` says which device sends it. Each device sends its messages in
        order, one a round. Cancelling the result doesn't withdraw the message.

        Raises InputError for a message over 1200 bytes or a device that the key doesn't serve,
        and RunError once the agent has stopped.
        """
        if self._closed:
            raise RunError("the agent has stopped")
        device = self._own_device if device is None else device
        if device is None:
            raise InputError("a root key serves any device; say which one sends", option="device")
        number = self._fleet.submit(device, payload, self._loop.time())
        future = self._futures[device, number] = self._loop.create_future()
        self._finished.clear()
        self._downlink.wake()
        return future

    async def drain(self) -> None:
        """Wait until every message is settled."""
        await self._finished.wait()

    async def _run(self, watch: SilenceWatch) -> None:
        fleet, now = self._fleet, self._loop.time
        housekeeping = now()
        while True:
            await self._downlink.wait(min(fleet.deadline, housekeeping))
            # Frames and deadlines are taken in the order that they happened. A device then never
            # gives up on a frame that is in the buffer, and a backlog of frames never starves it.
            for datagram, arrived in self._downlink.drain_timed():
                while fleet.deadline <= arrived:
                    await self._poll(arrived)
                    await asyncio.sleep(0)
                fleet.receive(datagram, arrived)
            time = now()
            await self._poll(time)
            if time >= housekeeping:
                housekeeping = time + _HOUSEKEEPING_SECONDS
                self._log.note_incidents(self.incidents)
                watch.check(time, fleet.clock_set_at, fleet.period, fleet.incidents)

    async def _poll(self, now: float) -> None:
        for uplink in self._fleet.poll(now):
            await self._uplink.send(uplink)
        self._publish()

    def _publish(self) -> None:
        outcomes = self._fleet.take_outcomes()
        for outcome in outcomes:
            self.acked += outcome.acked
            self.gave_up += not outcome.acked
            future = self._futures.pop(message_key(outcome), None)
            if future is not None and not future.done():
                future.set_result(outcome)
        if self._fleet.finished:
            self._finished.set()
        if self._log.enabled:
            self._log.write(*map(outcome_record, outcomes))

    def _close(self) -> None:
        self._closed = True
        self._fleet.abandon(Reason.STOPPED if self._fleet.period else Reason.NO_FRAMES)
        self._publish()
        self._log.note_incidents(self.incidents)
        self._log.write(Stopped())


async def wind_down(agent: Agent) -> None:
    """End an agent's traffic, and give its messages in flight a moment to finish."""
    agent._fleet.stop_traffic()
    if agent._fleet.period:
        with suppress(TimeoutError):
            await asyncio.wait_for(agent.drain(), DRAIN_SECONDS)


def connect(
    key: RootKey | DeviceKey,
    config: DeviceConfig | None = None,
    *,
    station: str = addresses.DEFAULT_STATION,
    group: str = addresses.DEFAULT_GROUP,
    interface: str | None = None,
    sync_timeout: float = DEFAULT_SYNC_TIMEOUT,
    log: str | os.PathLike[str] | None = None,
) -> AbstractAsyncContextManager[Agent]:
    """Run devices for the length of an `async with` block. Unsettled messages are then given up.

    The keyword arguments are the options of docs/options.md. Raises InputError for a bad one.
    The block ends with RunError if no frame is heard in the first `sync_timeout` seconds.
    """
    return open_agent(
        key,
        config or DeviceConfig(),
        None,
        station=station,
        group=group,
        interface=interface,
        sync_timeout=sync_timeout,
        log=log,
    )


@asynccontextmanager
async def open_agent(
    key: RootKey | DeviceKey,
    config: DeviceConfig,
    traffic: Traffic | None,
    *,
    station: str,
    group: str,
    interface: str | None,
    sync_timeout: float,
    log: str | os.PathLike[str] | None,
) -> AsyncIterator[Agent]:
    """`connect`, with traffic that starts at the first frame."""
    check_range("sync_timeout", sync_timeout, 0, 1_000_000)
    peer = addresses.resolve(station, "station")
    source = addresses.resolve_group(group)
    async with AsyncExitStack() as stack:
        uplink = await stack.enter_async_context(send_to(peer))
        # Frames most likely arrive on the interface that leads to the station.
        local = addresses.resolve_host(interface, "interface") if interface else uplink.local_host
        downlink = stack.enter_context(receiver.join(source, local))
        record = stack.enter_context(open_log(log))
        seed = secrets.randbits(64) if config.seed is None else config.seed
        fleet = Fleet(key, config, traffic, seed=seed, new_boot=lambda: secrets.randbits(BOOT_BITS))
        own_device = key.device if isinstance(key, DeviceKey) else None
        agent = Agent(fleet, own_device, uplink, downlink, record)
        record.write(start_record(config, traffic))
        stack.callback(agent._close)
        now = asyncio.get_running_loop().time()
        watch = SilenceWatch(f"{source} (interface {local})", sync_timeout, now)
        async with in_background(agent._run(watch)):
            yield agent
