"""The asyncio daemon: the station's core on real sockets."""

import asyncio
import time
from collections import Counter
from contextlib import nullcontext
from typing import TYPE_CHECKING

from commonack.files.log import Log
from commonack.incidents import occurred
from commonack.net.metrics import Metric, incidents_metric
from commonack.net.tasks import in_background
from commonack.problems import problems_of
from commonack_basestation.config import StationConfig
from commonack_basestation.core.station import Station
from commonack_basestation.delivery.destinations import Destinations
from commonack_basestation.delivery.direct_sink import DirectSink
from commonack_basestation.delivery.store.maintenance import maintain_store
from commonack_basestation.deny_list import DenyList
from commonack_basestation.link.frame_sender import FrameSender
from commonack_basestation.link.link import StationLink
from commonack_basestation.link.listener import Listener
from commonack_basestation.log_records import round_records
from commonack_basestation.metrics import RoundMetrics
from commonack_basestation.page.view import StationView
from commonack_basestation.round_warnings import RoundWarnings

if TYPE_CHECKING:
    from commonack_basestation.delivery.mqtt.publisher import Publisher
    from commonack_basestation.link.pcap import Capture

# How often to check for a moved store or a changed listening address, whatever the round length.
_WATCH_SECONDS = 0.25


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
        outlet: DirectSink,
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
        self._destinations = Destinations(outlet, publisher)
        self._log = log
        self._denied = denied or DenyList(None)
        self._by_round = RoundMetrics()
        self._warnings = RoundWarnings(core.period, core.rejects.explain)
        self._view: StationView | None = None
        self._deny()

    @property
    def delivered(self) -> int:
        """How many messages have been passed to `deliver`."""
        return self._destinations.sink.delivered

    @property
    def incidents(self) -> dict[str, int]:
        """Dropped datagrams and other trouble so far, by the names in docs/results.md."""
        parts = self._core, self._destinations, self._link, self._log
        return occurred(sum((part.incidents for part in parts), Counter[str]()))

    def reload(self) -> None:
        """Do what the command does at SIGHUP: read `deny` again, and reopen rotated files.

        Messages that the MQTT broker has refused are also retried. If `deny` can't be read, the
        earlier list stays in force, and /health says so.
        """
        self._denied.reload()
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
        self._core.deny(self._denied.devices)
        self._link.frames.deny(self._denied.devices)

    def _metrics(self) -> list[Metric]:
        return [
            *self._by_round.snapshot(),
            *self._destinations.metrics(),
            *self._link.metrics(),
            incidents_metric("station", self.incidents),
        ]

    def _problems(self) -> list[str]:
        return self._link.problems + problems_of(self._denied.health) + self._destinations.problems

    async def _watch(self) -> None:
        """Notice a store that the operator has moved, and an address that has changed."""
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            self._destinations.sink.reopen_if_moved()
            self._link.maintain(asyncio.get_running_loop().time())
            self.address = str(self._link.socket.address)

    async def _run(self) -> None:
        sink = self._destinations.sink
        async with (
            in_background(self._watch()),
            in_background(maintain_store(self._core, sink.maintenance_step))
            if sink.needs_maintenance
            else nullcontext(),
        ):
            await self._run_rounds()

    async def _run_rounds(self) -> None:
        loop, core = asyncio.get_running_loop(), self._core
        while True:
            await self._link.wait(core.deadline, promptly=core.lateness.watchful)
            # Read the clock before the socket: all that arrived by the deadline then counts.
            now = loop.time()
            self._link.receive(core.receive_all)
            core.note_read(now)
            if now >= core.deadline:
                await self._close_round(loop)

    def _note_incidents(self) -> dict[str, int]:
        self._log.note_incidents(incidents := self.incidents, self._core.lateness.worst)
        return incidents

    async def _close_round(self, loop: asyncio.AbstractEventLoop) -> None:
        core, link = self._core, self._link
        core.note_socket_drops(link.socket.kernel_drops())
        closed = core.close_round(time.time(), link.socket.read_ahead, loop.time)
        # Send the frames last, so that nothing is acknowledged before it is delivered and logged.
        if self._log.enabled:
            self._log.write(*round_records(closed))
        self.rounds += 1
        await link.frames.send(closed.datagrams)
        self._by_round.observe(closed, loop.time() - core.deadline)
        core.frame_sent(loop.time())
        link.flush_capture()
        self._warnings.end_round(closed, core.lateness.worst, loop.time())
        incidents = self._note_incidents()
        if self._view:
            self._view.observe(closed, incidents)
