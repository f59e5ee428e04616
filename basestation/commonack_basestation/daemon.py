"""The station's daemon: it drives the core with real sockets, files and time."""

import asyncio
import concurrent.futures
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import closing
from typing import TypeVar

from commonack.files.log import Log
from commonack.files.worker import Worker
from commonack.incidents import occurred, total
from commonack.net.receiver import Received
from commonack.net.status import Metric, incidents_metric
from commonack.net.tasks import in_background
from commonack.options.station import StationConfig
from commonack.problems import problems_of
from commonack.timing import LAST_SEND
from commonack_basestation.core.diagnosis import Diagnosis
from commonack_basestation.core.station import Station
from commonack_basestation.core.values import ClosedRound
from commonack_basestation.delivery.destinations import Destinations
from commonack_basestation.deny_list import DenyList
from commonack_basestation.downlinks.downlinks import Downlinks
from commonack_basestation.link.link import StationLink
from commonack_basestation.page.view import StationView
from commonack_basestation.reporting import RoundMetrics, RoundWarnings, round_records
from commonack_basestation.timed_job import TimedJob

T = TypeVar("T")

# How often to check for a changed listening address, whatever the round length.
_WATCH_SECONDS = 0.25
# The longest wait in the socket while lateness is being measured, or a path response is due.
_PROMPT_SECONDS = 0.002
# With a store, the socket is read this many times a round, so that commits overlap the round.
_READS_A_ROUND = 40
# This many new messages get a commit of their own at any time in a round.
_EARLY_MESSAGES = 250
# Fewer are committed in the quiet end of the round, when most devices have sent. That quiet part is
# taken to be at most this long.
_QUIET_SECONDS = 2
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
        rounds: how many rounds it has closed.
        downlinks: its queue of messages to devices, with `send`, `result`, `cancel` and `messages`.
    """

    def __init__(self, daemon: "StationDaemon", address: str, group: str | None) -> None:
        # For commonack's own packages. It is no part of the public interface.
        self.daemon = daemon
        self.address = address
        self.group = group
        self.metrics_address: str | None = None
        self.rounds = 0
        self.downlinks: Downlinks = daemon.destinations.downlinks

    @property
    def delivered(self) -> int:
        """How many messages have been passed to `deliver`."""
        return self.daemon.keeper.collector.delivered

    @property
    def incidents(self) -> dict[str, int]:
        """Dropped datagrams and other trouble so far, by the names in docs/incidents.md."""
        return self.daemon.incidents

    def reload(self) -> None:
        """Do what the command does at SIGHUP: read `deny` again, and reopen rotated files.

        Messages that the MQTT broker has refused are also retried. If `deny` can't be read, the
        earlier list stays in force, and /health says so.
        """
        self.daemon.reload()


class StationDaemon:
    """Runs a station's rounds: it collects uplinks, has their messages kept, and sends the frames.

    Attributes:
        station: the public face of the daemon, whose `address` and `rounds` it keeps up to date.
        view: what the live page shows, or None if there is no page.
    """

    def __init__(
        self,
        core: Station,
        link: StationLink,
        destinations: Destinations,
        log: Log,
        denied: DenyList,
    ) -> None:
        self.destinations = destinations
        self.station = BaseStation(self, str(link.socket.address), link.frames.group)
        self.keeper = destinations.keeper
        self.view: StationView | None = None
        self._core = core
        self._link = link
        self._log = log
        self._log_flush = TimedJob(core.period)
        self._denied = denied
        self._now = asyncio.get_running_loop().time
        self._losses_seen = 0
        # A round of up to this many uplinks is expected to be quick to encode, as the last was.
        self._quick_uplinks = 0
        self._diagnosis = Diagnosis(core.settings)
        self._round_metrics = RoundMetrics()
        self._warnings = RoundWarnings(core.period, core.rejects.explain)
        self._apply_deny_list()
        link.frames.note_progress = destinations.queue.note

    @property
    def incidents(self) -> dict[str, int]:
        parts = self._core, self.destinations, self._link, self._log
        return occurred(total(*(part.incidents for part in parts)))

    def reload(self) -> None:
        with closing(Worker("deny")) as worker:
            concurrent.futures.wait([worker.submit(self._denied.reload)], _RELOAD_SECONDS)
        self._apply_deny_list()
        self.destinations.reload()
        self._log.reopen_if_moved()
        if self._link.capture:
            self._link.capture.reopen_if_moved()

    def open_view(self, config: StationConfig, *, fleet_uplinks: bool) -> StationView:
        """Start keeping what the live page shows."""
        self.view = StationView(
            self.station,
            self.problems,
            self._core,
            self._diagnosis,
            self._denied,
            config,
            self._now,
            fleet_uplinks=fleet_uplinks,
        )
        self._core.rejects.tap = self._link.frames.tap_refused = self.view.discards.add
        return self.view

    def metrics(self) -> list[Metric]:
        return [
            *self._round_metrics.snapshot(self._diagnosis.troubles),
            *self.destinations.metrics(),
            *self._link.metrics(),
            incidents_metric("station", self.incidents),
        ]

    def problems(self) -> list[str]:
        problems = self._link.problems + problems_of(self._denied.health)
        if (overdue := self._now() - self._core.deadline) > _STUCK_SECONDS:
            problems.append(f"a frame has waited for {overdue:.0f} s, for `deliver` or its encoder")
        return problems + self.destinations.problems

    def note_incidents(self) -> dict[str, int]:
        """Give the log the counts of incidents so far, and return them."""
        incidents = self.incidents
        self._log.note_incidents(incidents, self._core.lateness.worst)
        return incidents

    async def run(self) -> None:
        """Play rounds until cancelled."""
        with closing(Worker("encoder")) as encoder:
            try:
                async with in_background(self._watch()):
                    while True:
                        end_time = await self._collect_uplinks()
                        await self._send_frames(await self._close_round(end_time, encoder))
            finally:
                await self._log_flush.close()

    async def _watch(self) -> None:
        """Notice a changed address, and a list of denied devices that was slow to read."""
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            self._link.maintain(self._now())
            self.station.address = str(self._link.socket.address)
            if self._denied.devices is not self._denied_in_force:
                self._apply_deny_list()

    def _apply_deny_list(self) -> None:
        self._denied_in_force = self._denied.devices
        self._core.deny(self._denied_in_force)
        self._link.frames.deny(self._denied_in_force)

    async def _collect_uplinks(self) -> float:
        """Read uplinks until the deadline, and meanwhile do what needn't wait for it.

        Returns the round's end in Unix seconds, which is the time of all its messages.
        """
        core, keeper = self._core, self.keeper
        if keeper.store and keeper.store.losses != self._losses_seen:
            self._losses_seen = keeper.store.losses
            core.forget_messages()
        quiet_at = core.deadline - min((1 - LAST_SEND) * core.period, _QUIET_SECONDS)
        end_time = None
        while True:
            wake_at = quiet_at if self._now() < quiet_at else core.deadline
            await self._link.wait(wake_at, self._gathering_seconds())
            # Read the clock before the socket: all that arrived by the deadline then counts.
            # Count the drops before reading, so that any junk that caused them is weighed too.
            now = self._now()
            if now >= core.deadline:
                core.note_socket_drops(self._link.socket.kernel_drops())
            self._read_uplinks()
            if now >= core.deadline:
                return end_time or time.time()
            # While most devices are sending, only a store's commits may take time from reading.
            if now < quiet_at and not keeper.store:
                continue
            fewest = 1 if now >= quiet_at else _EARLY_MESSAGES
            if core.work_ahead() >= fewest and keeper.takes_early_batch:
                end_time = end_time or time.time() + core.deadline - self._now()
                commit = keeper.start(core.take_batch(end_time))
                # Wake when the commit ends, to start the next even if no more uplinks come.
                commit.add_done_callback(lambda _: self._link.socket.alarm.ring())

    def _gathering_seconds(self) -> float:
        """The longest that uplinks may wait in the socket, so as to be read many at a time."""
        if self._core.lateness.is_measuring or self._link.frames.paths.is_holding:
            return _PROMPT_SECONDS
        return self._core.period / _READS_A_ROUND if self.keeper.store else math.inf

    def _read_uplinks(self) -> None:
        now = self._now()
        self._link.receive(self._take_uplinks, self._core.receive_report)
        self._core.note_read(now)

    def _take_uplinks(self, batch: list[Received]) -> None:
        self._core.receive_all(batch)
        if self.keeper.store:
            # Work batch by batch: the link reads in between, so even a small buffer doesn't fill.
            self._core.work_ahead()

    async def _close_round(self, end_time: float, encoder: Worker) -> ClosedRound:
        """End the round, wait for its messages to be kept, and build its frames."""
        core, socket = self._core, self._link.socket
        uplinks = core.open_uplinks
        keeping = self.keeper.end_round(core.end_round(end_time))
        receipts = await self._reading_during(keeping, self._read_uplinks)
        queue, heads = self.destinations.queue, []
        if contacts := core.contacts(queue.waiting):
            heads = await self._reading_during(queue.exchange(contacts), self._read_uplinks)
        if uplinks <= self._quick_uplinks:
            closed = core.build_frames(receipts, self._now, heads)
        else:
            # The encoding may take long, so a thread does it. It has the core to itself, while
            # new datagrams wait in memory, where there is more room than in the socket.
            building = encoder.run(core.build_frames, receipts, self._now, heads)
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
            if self._log_flush.is_idle:
                self._log_flush.start(self._log.flush())
            await self._reading_during(self._log_flush.wait(), self._read_uplinks)
        self.station.rounds += 1
        await link.frames.send(closed.datagrams)
        self.destinations.queue.note(closed.held_back)
        link.frames.send_downlinks(closed.downlinks)
        self._round_metrics.observe(closed, self._now() - core.deadline)
        core.frame_sent(self._now())
        if link.capture:
            link.capture.flush()
        self._warnings.end_round(closed, core.lateness.worst, self._now())
        incidents = self.note_incidents()
        self._diagnosis.observe(closed, incidents, core.lateness.worst)
        self._warnings.note_troubles(self._diagnosis.troubles, self._now())
        if self.view:
            self.view.observe(closed, incidents)
