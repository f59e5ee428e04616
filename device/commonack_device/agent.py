"""The asyncio agent, which runs one device or thousands on real sockets, and how it is started."""

import asyncio
import math
import os
import secrets
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import (
    AbstractContextManager,
    AsyncExitStack,
    aclosing,
    asynccontextmanager,
    nullcontext,
    suppress,
)
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Unpack

from commonack.errors import InputError, RunError
from commonack.files.log import Log, open_log
from commonack.ids import BOOT_BITS
from commonack.incidents import occurred, total
from commonack.keys import DeviceKey, RootKey
from commonack.net.status import (
    DaemonStatus,
    Histogram,
    HistogramSnapshot,
    Metric,
    incidents_metric,
    serve_status,
)
from commonack.net.tasks import in_background, require_unix
from commonack.options.definitions import takes_options
from commonack.options.device import ConnectOptions, DeviceConfig, NetworkOptions
from commonack.options.keywords import ConnectKeywords
from commonack.options.option import field_names
from commonack.wire.kinds import Kind
from commonack_device.core.outbox import Outcome, Reason, message_key
from commonack_device.emulation.fleet import Fleet
from commonack_device.fleet_group import FleetGroup
from commonack_device.fleets import FleetSettings
from commonack_device.link.frame_watchdog import FrameWatchdog
from commonack_device.link.link import MAINTAIN_SECONDS, Incoming, Link
from commonack_device.receiving import ReceivedMessage, UnreadMessages

if TYPE_CHECKING:
    from commonack_device.state import State

# How long a stopping agent lets messages in flight finish; well within Docker's grace period.
DRAIN_SECONDS = 3.0
# The housekeeping interval while a look-up of the station's name is running.
_LOOK_UP_POLL_SECONDS = 0.01
# An uplink's frame arrives within this many rounds of it, even if the frame is somewhat late.
_ANSWER_ROUNDS = 2
# In seconds, from the shortest round to a long backlog on a slow radio.
_DELAY_BOUNDS = (0.01, 0.025, 0.05, 0.1, 0.15, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 180, 600, 3600)


class Agent:
    """One or more running devices, as yielded by `connect`.

    Attributes:
        metrics_address: where the agent serves /metrics and /health, or None.
        resumed: each message that the state file held at the start, and its future outcome.
    """

    def __init__(
        self,
        fleets: FleetGroup,
        own_device: int | None,
        link: Link,
        watchdog: FrameWatchdog,
        log: Log,
        state: "State | None",
    ) -> None:
        self.metrics_address: str | None = None
        self._fleets = fleets
        self._medium = fleets.medium
        self._medium.receptions = []
        self._own_device = own_device
        self._link = link
        self._watchdog = watchdog
        self._settled: Counter[Reason | None] = Counter()
        self._uplinks = self._frames = 0
        self._last_sent_at = -math.inf
        self._delays = Histogram(*_DELAY_BOUNDS)
        self._log = log
        self._loop = asyncio.get_running_loop()
        self._futures: dict[tuple[int, int], asyncio.Future[Outcome]] = {}
        self._finished = asyncio.Event()
        self._closed = False
        self._state = state
        self._forgets = True
        self._unread: UnreadMessages | None = None
        # The fleet of each device whose downlink message is not settled yet.
        self._receivers: dict[int, Fleet] = {}
        self._downlinks = 0
        saved = () if state is None else state.resumed
        self.resumed = [(payload, self._future(device, n)) for device, n, payload in saved]

    @property
    def acked(self) -> int:
        """The number of messages that the devices believe acknowledged."""
        return self._settled[None]

    @property
    def gave_up(self) -> int:
        return self._settled.total() - self.acked

    @property
    def incidents(self) -> dict[str, int]:
        """Counts of dropped datagrams and other incidents, by the names in docs/incidents.md."""
        return occurred(total(self._medium.incidents, self._link.incidents, self._log.incidents))

    def send(self, payload: bytes, device: int | None = None) -> asyncio.Future[Outcome]:
        """Queue a message now; await the result to learn how it ended.

        With a root key, `device` says which device sends it. Each device sends its messages in
        order, one a round. Cancelling the result doesn't withdraw the message. If there is a state
        file, the message is in it when this returns.

        Raises InputError for a message over 1200 bytes or a device that the key doesn't serve,
        QueueFullError while 250,000 are unsettled, and RunError once the agent has stopped or
        can't write its state.
        """
        if self._closed:
            raise RunError("the agent has stopped")
        device = self._own_device if device is None else device
        if device is None:
            raise InputError("a root key serves any device; say which one sends", option="device")
        number = self._fleets.fleets[0].submit(device, payload, self._loop.time())
        self._finished.clear()
        self._link.alarm.ring()
        self._save(sync=False)
        return self._future(device, number)

    def receive(self, polling: Iterable[int] | None = None) -> AsyncIterator[ReceivedMessage]:
        """Take the station's messages to these devices, in an `async for` loop.

        Devices listen from this call until the loop or the agent ends. A message is confirmed when
        the loop goes on to the next, so keep it first. If the loop's body raises or breaks, the
        message is declined, and the station sends it again. Call the message's own `confirm` or
        `decline` to decide sooner.

        A message can only answer an uplink. With `poll` in the configuration, devices also ask when
        they have nothing to send. With a root key, `polling` says which devices do that.

        Raises InputError if `polling` is needed or wrong, and RunError once the agent has stopped.
        A second call ends the first one's loop.
        """
        if polling is None and self._own_device is not None:
            polling = [self._own_device]
        if polling is None and self._fleets.fleets[0].config.poll is not None:
            raise InputError("a root key serves any device; say which ones poll", option="polling")
        return receive_for_fleets(self, [list(polling or ())])

    async def drain(self) -> None:
        """Wait until every message is settled, and each received one has been confirmed.

        Under repair, `confirm_after` is not waited for.
        """
        start_draining(self)
        await self._finished.wait()

    def _future(self, device: int, number: int) -> asyncio.Future[Outcome]:
        future = self._futures[device, number] = self._loop.create_future()
        return future

    async def _read_downlinks(self, unread: UnreadMessages) -> AsyncIterator[ReceivedMessage]:
        try:
            async with aclosing(unread.read()) as messages:
                async for message in messages:
                    yield message
        finally:
            if unread is self._unread:
                self._stop_receiving()

    def _stop_receiving(self) -> None:
        if self._unread:
            self._unread.close()
            self._unread = None
            for fleet in self._fleets.fleets:
                fleet.stop_receiving()

    def _settle_downlink(self, device: int, kept: bool) -> None:
        if not self._closed:
            self._receivers.pop(device).settle_downlink(device, self._loop.time(), kept=kept)
            self._finished.clear()
            self._link.alarm.ring()

    def _save(self, *, sync: bool) -> None:
        if self._state is not None:
            self._state.save(sync=sync)

    def _metrics(self) -> list[Metric]:
        fleets, downlink = self._fleets.fleets, self._medium.downlink
        given_up = {str(r): self._settled[r] for r in Reason if r is not Reason.KEPT}
        figures: dict[str, tuple[str, float | dict[str, int] | HistogramSnapshot]] = {
            "messages_offered_total": (
                "Messages taken, resumed ones included.",
                sum(fleet.messages.offered for fleet in fleets),
            ),
            "messages_acked_total": ("Messages believed acknowledged.", self.acked),
            "messages_given_up_total": ("Messages given up.", given_up),
            "messages_pending": (
                "Messages that are unsettled.",
                sum(fleet.messages.pending for fleet in fleets),
            ),
            "uplinks_sent_total": ("Uplinks sent, empty ones included.", self._uplinks),
            "frames_received_total": ("Fresh, authentic frames.", self._frames),
            "frames_erased_total": (
                "Busy devices' copies that the model erased.",
                sum(fleet.erased for fleet in fleets),
            ),
            "announcements_received_total": ("Fresh, authentic ones.", downlink.announcements),
            "downlinks_received_total": ("Downlink messages, without repeats.", self._downlinks),
            "send_probability": (
                "What the station has announced, or 1.",
                downlink.send_probability,
            ),
            "delay_seconds": ("From taking a message to its ACK.", self._delays.snapshot()),
            "on_unicast": ("1 while frames come only by unicast.", self._link.on_unicast),
        }
        metrics = [Metric(f"agent_{name}", *figure) for name, figure in figures.items()]
        return [*metrics, incidents_metric("agent", self.incidents)]

    def _problems(self) -> list[str]:
        if self._watchdog.silent or not self._medium.period:
            return ["no frames are heard"]
        return self._link.problems(self._loop.time())

    async def _run(self) -> None:
        medium, link, now = self._medium, self._link, self._loop.time
        housekeeping = now()
        while True:
            await link.alarm.wait(min(medium.deadline, housekeeping))
            # Handle frames and deadlines in the order that they happened. A device then never times
            # out on a frame that is already in the socket's buffer, and a backlog of frames never
            # starves its timers. An overdue frame may still hold an ACK, but nothing is sent for
            # its round.
            for arrival in link.arrivals(self._last_sent_at + _ANSWER_ROUNDS * medium.period):
                while medium.deadline <= arrival.time and not link.is_overdue(arrival):
                    await self._poll(arrival.time)
                    await asyncio.sleep(0)
                self._receive(arrival)
            time = now()
            await self._poll(time)
            if time >= housekeeping:
                await self._maintain(time)
                busy = link.resolver.busy
                housekeeping = time + (_LOOK_UP_POLL_SECONDS if busy else MAINTAIN_SECONDS)

    def _receive(self, arrival: Incoming) -> None:
        kind = self._medium.receive(arrival.datagram, arrival.time)
        if kind is Kind.FRAME:
            self._frames += 1
            self._link.followed(arrival, self._medium.period)
        elif kind is Kind.ANNOUNCEMENT:
            self._link.drop_copies_of(arrival)
        elif kind is Kind.DOWNLINK_MESSAGE:
            self._pass_on_downlinks()

    def _pass_on_downlinks(self) -> None:
        for fleet in self._fleets.fleets:
            if taken := fleet.take_downlinks():
                assert self._unread, "a device takes messages only while they are read"
                self._receivers.update((ready.device, fleet) for ready in taken)
                self._downlinks += len(taken)
                self._unread.add(taken)

    async def _maintain(self, now: float) -> None:
        self._save(sync=True)
        await self._link.maintain(now)
        self._log.note_incidents(self.incidents)
        self._watchdog.check(self._link, now, self._medium.incidents)

    async def _poll(self, now: float) -> None:
        if uplinks := self._medium.poll(now):
            self._save(sync=True)
            receptions, self._medium.receptions = self._medium.receptions, []
            for reception, uplink in receptions or ():
                await self._link.report(reception, uplink)
            for uplink in uplinks:
                await self._link.send(uplink)
            self._last_sent_at = self._loop.time()
            self._uplinks += len(uplinks)
        # Under a radio model, a message arrives only when it has been on the air.
        if self._unread:
            self._pass_on_downlinks()
        self._publish()

    def _publish(self) -> None:
        """Report new outcomes to their futures and the log, and drop them from the state."""
        outcomes = self._fleets.take_outcomes()
        for outcome in outcomes:
            future = self._futures.pop(message_key(outcome), None)
            if future is not None and not future.done():
                future.set_result(outcome)
        if self._fleets.finished:
            self._fleets.set_draining(on=False)
            self._finished.set()
        if settled := [outcome for outcome in outcomes if outcome.reason is not Reason.KEPT]:
            self._settled.update(outcome.reason for outcome in settled)
            for outcome in settled:
                if outcome.acked and outcome.delay_s is not None:
                    self._delays.observe(outcome.delay_s)
            if self._state is not None and self._forgets:
                self._state.forget(map(message_key, settled))

    def _close(self) -> None:
        self._closed = True
        self._stop_receiving()
        reason = Reason.STOPPED if self._medium.period else Reason.NO_FRAMES
        if self._state is not None:
            # Report messages as kept only if this save succeeds. The error can be suppressed, since
            # closing the state saves again and reports a failure.
            with suppress(RunError):
                self._save(sync=True)
                reason = Reason.KEPT
        self._fleets.abandon(reason)
        self._publish()
        self._log.note_incidents(self.incidents)
        self._fleets.log_radio()
        self._fleets.log_stop()


def start_draining(agent: Agent) -> None:
    """Declare that no message follows the traffic, so that devices confirm without waiting."""
    agent._fleets.set_draining(on=True)
    agent._link.alarm.ring()


def receive_for_fleets(
    agent: Agent, polling: Sequence[Sequence[int]]
) -> AsyncIterator[ReceivedMessage]:
    """`Agent.receive`, where `polling` has the polling devices of each of the agent's fleets."""
    if agent._closed:
        raise RunError("the agent has stopped")
    for fleet, devices in zip(agent._fleets.fleets, polling, strict=True):
        fleet.check_devices(devices)
    agent._stop_receiving()
    agent._unread = UnreadMessages(agent._settle_downlink)
    for fleet, devices in zip(agent._fleets.fleets, polling, strict=True):
        fleet.start_receiving(devices, agent._loop.time())
    agent._link.alarm.ring()
    return agent._read_downlinks(agent._unread)


def reopen_files(agent: Agent) -> None:
    """Reopen the log now if it was rotated, without waiting for the next write."""
    agent._log.reopen_if_moved()


def take_over_state_cleanup(agent: Agent) -> "State | None":
    """Stop the agent from removing settled messages from its state, and return that state.

    The caller must then `forget` each message, once it has reported the outcome.
    """
    agent._forgets = False
    return agent._state


async def wind_down(agent: Agent) -> None:
    """End an agent's traffic, and give its messages in flight a moment to finish."""
    for fleet in agent._fleets.fleets:
        fleet.stop_traffic()
    agent._stop_receiving()
    if agent._medium.period:
        with suppress(TimeoutError):
            await asyncio.wait_for(agent.drain(), DRAIN_SECONDS)


@takes_options(field_names(ConnectOptions))
@asynccontextmanager
async def connect(
    key: RootKey | DeviceKey,
    config: DeviceConfig | None = None,
    **options: Unpack[ConnectKeywords],
) -> AsyncIterator[Agent]:
    """Run devices for the length of an `async with` block.

    At its end, unsettled messages are given up, or with a `state` file kept for the next start.
    The keyword arguments are the options of docs/options.md. Raises InputError for a bad one.
    After `sync_timeout` seconds the block ends with InputError if the station's name is still
    unknown, and with RunError if no frame has been heard. Under `config.wait_for_station` it
    waits for ever instead.
    """
    chosen = ConnectOptions(**options)
    require_unix("a device agent")
    fleets = [FleetSettings(config or DeviceConfig())]
    with state_at(chosen.state) as state:
        async with open_agent(key, fleets, chosen, state, chosen.log) as agent:
            yield agent


@asynccontextmanager
async def open_agent(
    key: RootKey | DeviceKey,
    fleets: Sequence[FleetSettings],
    network: NetworkOptions,
    state: "State | None",
    log: str | os.PathLike[str] | None,
) -> AsyncIterator[Agent]:
    """Like `connect`, but with an open state, and fleets that may have traffic to play."""
    config = fleets[0].config
    now = asyncio.get_running_loop().time()
    own_device = key.device if isinstance(key, DeviceKey) else None
    if config.wait_for_station:
        network = replace(network, sync_timeout=0)
    link = Link(key, network, now)
    async with AsyncExitStack() as stack:
        stack.push_async_callback(link.close)
        await link.maintain(now)
        agent_log = stack.enter_context(open_log(log))
        seed = secrets.randbits(64) if config.seed is None else config.seed
        new_boot = partial(secrets.randbits, BOOT_BITS)
        group = FleetGroup(key, fleets, agent_log, seed=seed, new_boot=new_boot, journal=state)
        watchdog = FrameWatchdog(
            network.sync_timeout, now, uses_up_transmissions=not config.wait_for_station
        )
        agent = Agent(group, own_device, link, watchdog, agent_log, state)
        status = serve_status(network.metrics, DaemonStatus(agent._metrics, agent._problems))
        agent.metrics_address = await stack.enter_async_context(status)
        group.log_start()
        stack.callback(agent._close)
        async with in_background(agent._run()):
            yield agent


def state_at(path: str | os.PathLike[str] | None) -> AbstractContextManager["State | None"]:
    """A context manager that opens the state file, or yields None if there is no path."""
    if path is None:
        return nullcontext()
    # Imported lazily, because SQLite would add a megabyte to each of many agent processes.
    from commonack_device.state import open_state

    return open_state(path)
