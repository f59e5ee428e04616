"""The asyncio daemon: the station's core on real sockets."""

import asyncio
import time
from collections import Counter
from typing import TYPE_CHECKING

from commonack.files.log import Log
from commonack.ids import format_device, format_message
from commonack.incidents import KERNEL_DROPS, occurred
from commonack.net.metrics import Metric, incidents_metric
from commonack.net.tasks import in_background
from commonack.problems import LimitedWarnings, problems_of
from commonack.wire.subscription import REQUEST
from commonack_basestation.core.station import ClosedRound, Station
from commonack_basestation.delivery.sinks import DirectSink
from commonack_basestation.delivery.store_maintenance import maintain_store
from commonack_basestation.deny_list import DenyList
from commonack_basestation.link.frame_sender import FrameSender
from commonack_basestation.link.listener import Listener
from commonack_basestation.log_records import round_records
from commonack_basestation.metrics import RoundMetrics

if TYPE_CHECKING:
    from commonack_basestation.delivery.mqtt.publisher import Publisher
    from commonack_basestation.link.pcap import Capture

# How often the store's name and the listening address are checked, however long a round is.
_WATCH_SECONDS = 0.25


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
        uplink: Listener,
        downlink: FrameSender,
        outlet: DirectSink,
        log: Log,
        capture: "Capture | None",
        publisher: "Publisher | None",
        denied: DenyList | None = None,
    ) -> None:
        self.address = str(uplink.socket.address)
        self.group: str | None = None
        self.metrics_address: str | None = None
        self.rounds = 0
        self._core = core
        self._listener, self._uplink = uplink, uplink.socket
        self._frame_sender = downlink
        self._sink = outlet
        self._log = log
        self._capture = capture
        self._publisher = publisher
        self._denied = denied or DenyList(None)
        self._by_round = RoundMetrics()
        self._warnings = LimitedWarnings()
        self._deny()

    @property
    def delivered(self) -> int:
        """The messages that it has handed on."""
        return self._sink.delivered

    @property
    def incidents(self) -> dict[str, int]:
        """Dropped datagrams and other trouble so far, by the names in docs/results.md."""
        parts = (
            self._core,
            self._sink,
            self._frame_sender,
            self._log,
            self._capture,
            self._publisher,
        )
        counts = sum((part.incidents for part in parts if part), Counter[str]())
        return occurred({**counts, KERNEL_DROPS: self._uplink.kernel_drops()})

    def reload(self) -> None:
        """Do what the command does at SIGHUP: read `deny` again, and reopen rotated files.

        It also offers the broker any messages that it has refused. If `deny` can't be read, the
        earlier list stands, and /health says so.
        """
        self._denied.reload()
        self._deny()
        self._sink.follow()
        self._log.follow()
        if self._capture:
            self._capture.follow()
        if self._publisher:
            self._publisher.retry()

    def _deny(self) -> None:
        self._core.deny(self._denied.devices)
        self._frame_sender.deny(self._denied.devices)

    def _metrics(self) -> list[Metric]:
        sent, subscribers = dict(self._frame_sender.sent), self._frame_sender.subscribers
        published = self._publisher.published if self._publisher else 0
        pruned = self._sink.pruned
        return [
            *self._by_round.snapshot(),
            Metric("station_messages_delivered_total", "Messages handed on.", self.delivered),
            Metric("station_messages_published_total", "Messages that a broker took.", published),
            Metric("station_messages_pruned_total", "Messages that --keep deleted.", pruned),
            Metric("station_frames_sent_total", "Copies of frames sent.", sent, "delivery"),
            Metric("station_subscribers", "Agents that get frames by unicast.", subscribers),
            incidents_metric("station", self.incidents),
        ]

    def _problems(self) -> list[str]:
        return [
            *problems_of(self._listener.health, self._denied.health),
            *self._frame_sender.problems,
            *self._sink.problems,
            *(self._publisher.problems if self._publisher else ()),
        ]

    async def _watch(self) -> None:
        """Notice what the operator or the system has changed."""
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            self._sink.follow()
            if self._listener.tend(asyncio.get_running_loop().time()):
                self.address = str(self._uplink.address)
                self._frame_sender.move()
                if self._capture:
                    self._capture.local = self._uplink.address

    async def _run(self) -> None:
        async with (
            in_background(self._watch()),
            in_background(maintain_store(self._core, self._sink.tidy)),
        ):
            await self._run_rounds()

    async def _run_rounds(self) -> None:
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
                        self._frame_sender.answer(datagram, source)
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
        await self._frame_sender.send(closed.frames)
        self._by_round.observe(closed, loop.time() - core.deadline)
        core.frame_sent(loop.time())
        if self._capture:
            self._capture.flush()
        self._warn_of_devices(closed, loop.time())

    def _warn_of_devices(self, closed: ClosedRound, now: float) -> None:
        for uplink in closed.changed:
            text = (
                f"device 0x{format_device(uplink.device)} has sent another payload as the message "
                f"{format_message(uplink.device, uplink.number)}, which is not acknowledged; its "
                "firmware must draw a new random boot at each start"
            )
            self._warnings.warn(("changed", uplink.device), text, now)
        for device in closed.shared:
            text = (
                f"device 0x{format_device(device)} is sending under two boots at once, so two "
                "devices have this identifier; give each its own. Until then, concat and enum "
                "acknowledge neither"
            )
            self._warnings.warn(("shared", device), text, now)
