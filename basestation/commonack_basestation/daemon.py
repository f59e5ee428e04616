"""The asyncio daemon: the station's core on real sockets."""

import asyncio
import time
from typing import TYPE_CHECKING

from commonack.files.log import Log
from commonack.incidents import KERNEL_DROPS, occurred
from commonack.metrics import Metric, incidents_metric
from commonack.net import receiver
from commonack.wire.subscription import REQUEST
from commonack_basestation.core.station import Station
from commonack_basestation.delivery.outlet import Outlet
from commonack_basestation.downlink import Downlink
from commonack_basestation.metrics import RoundMetrics
from commonack_basestation.records import round_records

if TYPE_CHECKING:
    from commonack_basestation.capture import Capture
    from commonack_basestation.delivery.mqtt import Publisher


class BaseStation:
    """A running station, from `serve`.

    Attributes:
        address: where it receives uplinks, as HOST:PORT.
        group: where it multicasts frames, or None if it doesn't.
        metrics_address: where it answers /metrics and /health, or None.
        rounds: the rounds that it has closed.
    """

    def __init__(
        self,
        core: Station,
        uplink: receiver.Receiver,
        downlink: Downlink,
        outlet: Outlet,
        log: Log,
        capture: "Capture | None",
        publisher: "Publisher | None",
    ) -> None:
        self.address = str(uplink.address)
        self.group: str | None = None
        self.metrics_address: str | None = None
        self.rounds = 0
        self._core = core
        self._uplink = uplink
        self._downlink = downlink
        self._outlet = outlet
        self._log = log
        self._capture = capture
        self._publisher = publisher
        self._by_round = RoundMetrics()

    @property
    def delivered(self) -> int:
        """The messages that it has handed on."""
        return self._outlet.delivered

    @property
    def incidents(self) -> dict[str, int]:
        """Dropped datagrams and other trouble so far, by the names in docs/results.md."""
        counts = self._core.incidents + self._outlet.incidents + self._downlink.incidents
        if self._publisher:
            counts += self._publisher.incidents
        return occurred({**counts, KERNEL_DROPS: self._uplink.kernel_drops()})

    def _metrics(self) -> list[Metric]:
        sent, subscribers = dict(self._downlink.sent), self._downlink.subscribers
        published = self._publisher.published if self._publisher else 0
        return [
            *self._by_round.snapshot(),
            Metric("station_messages_delivered_total", "Messages handed on.", self.delivered),
            Metric("station_messages_published_total", "Messages that a broker took.", published),
            Metric("station_frames_sent_total", "Copies of frames sent.", sent, "delivery"),
            Metric("station_subscribers", "Agents that get frames by unicast.", subscribers),
            incidents_metric("station", self.incidents),
        ]

    def _problems(self) -> list[str]:
        problems = [*self._outlet.problems.values(), self._publisher and self._publisher.problem]
        return [problem for problem in problems if problem]

    async def _run(self) -> None:
        loop, request = asyncio.get_running_loop(), REQUEST[0]
        core, capture = self._core, self._capture
        while True:
            await self._uplink.alarm.wait(core.deadline)
            await self._uplink.let_fill(core.deadline)
            # Read the clock first: all that arrived by the deadline then counts as punctual.
            due = loop.time() >= core.deadline
            for batch in self._uplink.drain():
                for datagram, source in batch:
                    if capture:
                        capture.received(datagram, source)
                    if datagram and datagram[0] == request:
                        self._downlink.answer(datagram, source)
                    else:
                        core.receive(datagram)
            if due:
                await self._close_round(loop)
                self._log.note_incidents(self.incidents)

    async def _close_round(self, loop: asyncio.AbstractEventLoop) -> None:
        core = self._core
        closed = core.close_round(time.time(), self._uplink.set_aside, loop.time)
        # The frames leave last, so nothing is acknowledged that was not handed on and recorded.
        if self._log.enabled:
            self._log.write(*round_records(closed))
        self.rounds += 1
        await self._downlink.send(closed.frames)
        self._by_round.observe(closed, loop.time() - core.deadline)
        core.frame_sent(loop.time())
        if self._capture:
            self._capture.flush()
