"""The asyncio agent: one device or thousands on two real sockets."""

import asyncio
import os
import secrets
from collections.abc import AsyncIterator
from contextlib import (
    AbstractContextManager,
    AsyncExitStack,
    asynccontextmanager,
    nullcontext,
    suppress,
)
from functools import partial
from typing import TYPE_CHECKING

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

if TYPE_CHECKING:
    from commonack_device.state import State

DEFAULT_SYNC_TIMEOUT = 30.0
# How long a stopping agent lets messages in flight finish; well within Docker's grace period.
DRAIN_SECONDS = 3.0
_HOUSEKEEPING_SECONDS = 0.25


class Agent:
    """Running devices, from `connect`.

    Attributes:
        acked: the messages that its devices believe acknowledged.
        gave_up: the messages that they gave up.
        resumed: each message that the state file held at the start, and its future outcome.
    """

    def __init__(
        self,
        fleet: Fleet,
        own_device: int | None,
        uplink: Sender,
        downlink: receiver.Receiver,
        log: Log,
        state: "State | None",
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
        self._state = state
        self._forgets = True
        saved = () if state is None else state.resumed
        self.resumed = [(payload, self._future(device, n)) for device, n, payload in saved]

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
        order, one a round. Cancelling the result doesn't withdraw the message. Any state file has
        it when this returns.

        Raises InputError for a message over 1200 bytes or a device that the key doesn't serve,
        QueueFullError while 250,000 are unsettled, and RunError once the agent has stopped or
        can't write its state.
        """
        if self._closed:
            raise RunError("the agent has stopped")
        device = self._own_device if device is None else device
        if device is None:
            raise InputError("a root key serves any device; say which one sends", option="device")
        number = self._fleet.submit(device, payload, self._loop.time())
        self._finished.clear()
        self._downlink.wake()
        self._save(sync=False)
        return self._future(device, number)

    async def drain(self) -> None:
        """Wait until every message is settled. Under repair, no device rests meanwhile."""
        hurry(self)
        await self._finished.wait()

    def _future(self, device: int, number: int) -> asyncio.Future[Outcome]:
        future = self._futures[device, number] = self._loop.create_future()
        return future

    def _save(self, *, sync: bool) -> None:
        if self._state is not None:
            self._state.save(sync=sync)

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
                self._save(sync=True)
                self._log.note_incidents(self.incidents)
                watch.check(time, fleet.clock_set_at, fleet.period, fleet.incidents)

    async def _poll(self, now: float) -> None:
        if uplinks := self._fleet.poll(now):
            self._save(sync=True)
        for uplink in uplinks:
            await self._uplink.send(uplink)
        self._publish()

    def _publish(self) -> None:
        outcomes = self._fleet.take_outcomes()
        for outcome in outcomes:
            future = self._futures.pop(message_key(outcome), None)
            if future is not None and not future.done():
                future.set_result(outcome)
        if self._fleet.finished:
            self._fleet.draining = False
            self._finished.set()
        if settled := [outcome for outcome in outcomes if outcome.reason is not Reason.KEPT]:
            acked = sum(outcome.acked for outcome in settled)
            self.acked, self.gave_up = self.acked + acked, self.gave_up + len(settled) - acked
            if self._log.enabled:
                self._log.write(*map(outcome_record, settled))
            if self._state is not None and self._forgets:
                self._state.forget(map(message_key, settled))

    def _close(self) -> None:
        self._closed = True
        reason = Reason.STOPPED if self._fleet.period else Reason.NO_FRAMES
        if self._state is not None:
            # Closing the state reports a failure. What it may lack must not be called kept.
            with suppress(RunError):
                self._save(sync=True)
                reason = Reason.KEPT
        self._fleet.abandon(reason)
        self._publish()
        self._log.note_incidents(self.incidents)
        self._log.write(Stopped())


def hurry(agent: Agent) -> None:
    """Nothing more will be sent after any traffic, so devices need not wait for a next message."""
    agent._fleet.draining = True
    agent._downlink.wake()


def take_over_forgetting(agent: Agent) -> "State | None":
    """The agent's state, from which the caller removes each message once it has reported it."""
    agent._forgets = False
    return agent._state


def state_at(path: str | os.PathLike[str] | None) -> AbstractContextManager["State | None"]:
    if path is None:
        return nullcontext()
    # Only now, because SQLite would add a megabyte to each of many agents.
    from commonack_device.state import open_state

    return open_state(path)


async def wind_down(agent: Agent) -> None:
    """End an agent's traffic, and give its messages in flight a moment to finish."""
    agent._fleet.stop_traffic()
    if agent._fleet.period:
        with suppress(TimeoutError):
            await asyncio.wait_for(agent.drain(), DRAIN_SECONDS)


@asynccontextmanager
async def connect(
    key: RootKey | DeviceKey,
    config: DeviceConfig | None = None,
    *,
    station: str = addresses.DEFAULT_STATION,
    group: str = addresses.DEFAULT_GROUP,
    interface: str | None = None,
    sync_timeout: float = DEFAULT_SYNC_TIMEOUT,
    state: str | os.PathLike[str] | None = None,
    log: str | os.PathLike[str] | None = None,
) -> AsyncIterator[Agent]:
    """Run devices for the length of an `async with` block.

    Unsettled messages are then given up, or with a `state` file kept for the next start.
    The keyword arguments are the options of docs/options.md. Raises InputError for a bad one.
    The block ends with RunError if no frame is heard in the first `sync_timeout` seconds.
    """
    with state_at(state) as saved:
        async with open_agent(
            key,
            config or DeviceConfig(),
            None,
            station=station,
            group=group,
            interface=interface,
            sync_timeout=sync_timeout,
            state=saved,
            log=log,
        ) as agent:
            yield agent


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
    state: "State | None" = None,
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
        new_boot = partial(secrets.randbits, BOOT_BITS)
        fleet = Fleet(key, config, traffic, seed=seed, new_boot=new_boot, journal=state)
        own_device = key.device if isinstance(key, DeviceKey) else None
        agent = Agent(fleet, own_device, uplink, downlink, record, state)
        record.write(start_record(config, traffic))
        stack.callback(agent._close)
        now = asyncio.get_running_loop().time()
        watch = SilenceWatch(f"{source} (interface {local})", sync_timeout, now)
        async with in_background(agent._run(watch)):
            yield agent
