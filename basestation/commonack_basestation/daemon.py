"""The asyncio daemon: the station's core on real sockets."""

import asyncio
import concurrent.futures
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import closing
from typing import TYPE_CHECKING, TypeVar

from commonack.files.log import Log
from commonack.files.worker import Worker
from commonack.incidents import occurred, total
from commonack.net.metrics import Metric, incidents_metric
from commonack.net.receiver import Received
from commonack.net.tasks import in_background
from commonack.problems import problems_of
from commonack.timing import LAST_SEND
from commonack_basestation.config import StationConfig
from commonack_basestation.core.station import Station
from commonack_basestation.core.values import ClosedRound
from commonack_basestation.delivery.destinations import Destinations
from commonack_basestation.delivery.keeper import Errand, Keeper
from commonack_basestation.deny_list import DenyList
from commonack_basestation.link.frame_sender import FrameSender
from commonack_basestation.link.link import Listener, StationLink
from commonack_basestation.page.view import StationView
from commonack_basestation.reporting import RoundMetrics, RoundWarnings, round_records

if TYPE_CHECKING:
    from commonack_basestation.delivery.mqtt import Publisher
    from commonack_basestation.link.pcap import Capture

T = TypeVar("T")

# How often to check for a changed listening address, whatever the round length.
_WATCH_SECONDS = 0.25
# How soon uplinks are read while their lateness is being measured.
_PROMPT_SECONDS = 0.002
# With a store, they are read at least this often, so that its thread can work meanwhile.
_READS_A_ROUND = 40
# So many new messages are worth a commit of their own at any time in a round.
_EARLY_MESSAGES = 250
# Fewer wait until most devices have sent, but at least until this long before the round's end.
_EARLIEST_SECONDS = 2
# An encoding that takes less than this is not worth handing to another thread.
_QUICK_SECONDS = 0.002
# How long `reload` waits for the list of denied devices. A slower read takes effect when it ends.
_RELOAD_SECONDS = 0.05
# /health fails once a round's frames are this much overdue.
_STUCK_SECONDS = 5


class BaseStation:
    """A running station, from `serve`.

    Attributes:
        address: where it receives uplinks, as HOST:PORT.
        group: where it multicasts frames, or None if it doesn't.
        metrics_address: where it serves the live page, /metrics and /health, or None.
        rounds: the rounds that it has closed.
    """

    def __init__(
        self,
        core: Station,
        uplink: Listener,
        downlink: FrameSender,
        outlet: Keeper,
        log: Log,
        capture: "Capture | None",
        publisher: "Publisher | None",
        denied: DenyList | None = None,
    ) -> None:
        # These parameters are part of the public interface, so they are grouped only here.
        self.address = str(uplink.socket.address)
        self.group = downlink.group
        self.metrics_address: str | None = None
        self.rounds = 0
        self._core = core
        self._link = StationLink(uplink, downlink, capture)
        self._keeper = outlet
        self._destinations = Destinations(outlet, publisher)
        self._log = log
        self._logging = Errand(core.period)
        self._now = asyncio.get_running_loop().time
        self._losses = 0
        # A round of up to this many uplinks is expected to be quick to encode, as the last was.
        self._quick_uplinks = 0
        self._denied = denied or DenyList(None)
        self._by_round = RoundMetrics()
        self._warnings = RoundWarnings(core.period, core.rejects.explain)
        self._view: StationView | None = None
        self._deny()

    @property
    def delivered(self) -> int:
        """How many messages have been passed to `deliver`."""
        return self._keeper.collector.delivered

    @property
    def incidents(self) -> dict[str, int]:
        """Dropped datagrams and other trouble so far, by the names in docs/results.md."""
        parts = self._core, self._destinations, self._link, self._log
        return occurred(total(*(part.incidents for part in parts)))

    def reload(self) -> None:
        """Do what the command does at SIGHUP: read `deny` again, and reopen rotated files.

        Messages that the MQTT broker has refused are also retried. If `deny` can't be read, the
        earlier list stays in force, and /health says so.
        """
        with closing(Worker("deny")) as worker:
            concurrent.futures.wait([worker.submit(self._denied.reload)], _RELOAD_SECONDS)
        self._deny()
        self._destinations.reload()
        self._log.reopen_if_moved()
        self._link.reopen_capture()

    def _open_view(self, config: StationConfig) -> StationView:
        """Start keeping what the live page shows."""
        self._view = StationView(self, self._core, self._denied, config)
        self._core.rejects.tap = self._link.frames.tap_refused = self._view.discards.add
        return self._view

    def _deny(self) -> None:
        self._denied_now = self._denied.devices
        self._core.deny(self._denied_now)
        self._link.frames.deny(self._denied_now)

    def _metrics(self) -> list[Metric]:
        return [
            *self._by_round.snapshot(),
            *self._destinations.metrics(),
            *self._link.metrics(),
            incidents_metric("station", self.incidents),
        ]

    def _problems(self) -> list[str]:
        problems = self._link.problems + problems_of(self._denied.health)
        if (overdue := self._now() - self._core.deadline) > _STUCK_SECONDS:
            problems.append(f"a frame has waited for {overdue:.0f} s, for `deliver` or its encoder")
        return problems + self._destinations.problems

    def _note_incidents(self) -> dict[str, int]:
        self._log.note_incidents(incidents := self.incidents, self._core.lateness.worst)
        return incidents

    async def _watch(self) -> None:
        """Notice a changed address, and a list of denied devices that was slow to read."""
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            self._link.maintain(self._now())
            self.address = str(self._link.socket.address)
            if self._denied.devices is not self._denied_now:
                self._deny()

    async def _run(self) -> None:
        with closing(Worker("encoder")) as encoder:
            try:
                async with in_background(self._watch()):
                    while True:
                        end_time = await self._collect_uplinks()
                        await self._send_frames(await self._close_round(end_time, encoder))
            finally:
                await self._logging.close()

    async def _collect_uplinks(self) -> float:
        """Read uplinks until the deadline, and do ahead of it what work can be done.

        Returns the round's end in Unix seconds, which is the time of all its messages.
        """
        core, keeper = self._core, self._keeper
        if self._losses != keeper.losses:
            self._losses = keeper.losses
            core.forget_messages()
        quiet_at = core.deadline - min((1 - LAST_SEND) * core.period, _EARLIEST_SECONDS)
        end_time = None
        while True:
            wake_at = quiet_at if self._now() < quiet_at else core.deadline
            await self._link.wait(wake_at, self._gathering_seconds())
            # Read the clock before the socket: all that arrived by the deadline then counts.
            # So too with the drops, which are then judged along with any junk that caused them.
            now = self._now()
            if now >= core.deadline:
                core.note_socket_drops(self._link.socket.kernel_drops())
            self._read_uplinks()
            if now >= core.deadline:
                return end_time or time.time()
            # While most devices are sending, reading comes first. Only a store is worth the time.
            if now < quiet_at and not keeper.has_store:
                continue
            fewest = 1 if now >= quiet_at else _EARLY_MESSAGES
            if core.work_ahead() >= fewest and keeper.takes_early_batch:
                end_time = end_time or time.time() + core.deadline - self._now()
                commit = keeper.start(core.take_batch(end_time))
                # Wake when it ends, to start the next even if no more uplinks come.
                commit.add_done_callback(lambda _: self._link.socket.alarm.ring())

    def _gathering_seconds(self) -> float:
        """The longest that uplinks may wait in the socket, so as to be read many at a time."""
        if self._core.lateness.watchful:
            return _PROMPT_SECONDS
        return self._core.period / _READS_A_ROUND if self._keeper.has_store else math.inf

    def _read_uplinks(self) -> None:
        now = self._now()
        self._link.receive(self._take_uplinks)
        self._core.note_read(now)

    def _take_uplinks(self, batch: list[Received]) -> None:
        self._core.receive_all(batch)
        if self._keeper.has_store:
            # The link reads the socket again after each batch, so no small buffer overflows.
            self._core.work_ahead()

    async def _close_round(self, end_time: float, encoder: Worker) -> ClosedRound:
        core, socket = self._core, self._link.socket
        uplinks = core.open_uplinks
        keeping = self._keeper.end_round(core.end_round(end_time))
        receipts = await self._reading_during(keeping, self._read_uplinks)
        if uplinks <= self._quick_uplinks:
            closed = core.build_frames(receipts, self._now)
        else:
            # The encoding may take long, so a thread does it. That has the core to itself, while
            # new datagrams wait in memory, where there is more room than in the socket.
            building = encoder.run(core.build_frames, receipts, self._now)
            closed = await self._reading_during(building, socket.read_ahead)
        self._quick_uplinks = 2 * uplinks if closed.encoding_seconds < _QUICK_SECONDS else 0
        return closed

    async def _reading_during(self, work: Awaitable[T], read: Callable[[], None]) -> T:
        """Await `work`, and call `read` whenever datagrams are waiting meanwhile."""
        task, alarm = asyncio.ensure_future(work), self._link.socket.alarm
        task.add_done_callback(lambda _: alarm.ring())
        try:
            await alarm.wait(math.inf)
            while not task.done():
                read()
                await alarm.wait(math.inf)
        finally:
            task.cancel()
        return task.result()

    async def _send_frames(self, closed: ClosedRound) -> None:
        core, link = self._core, self._link
        # Send the frames last, so that nothing is acknowledged before it is delivered and logged.
        if self._log.enabled:
            self._log.write(*round_records(closed))
            if self._logging.is_idle:
                self._logging.start(self._log.flush())
            await self._reading_during(self._logging.wait(), self._read_uplinks)
        self.rounds += 1
        await link.frames.send(closed.datagrams)
        self._by_round.observe(closed, self._now() - core.deadline)
        core.frame_sent(self._now())
        link.flush_capture()
        self._warnings.end_round(closed, core.lateness.worst, self._now())
        incidents = self._note_incidents()
        if self._view:
            self._view.observe(closed, incidents)
