"""The asyncio daemon: the station's core on real sockets."""

import asyncio
import inspect
import os
import secrets
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from commonack.errors import InputError, check_integer
from commonack.ids import ROUNDS
from commonack.incidents import KERNEL_DROPS, occurred
from commonack.keys import DeviceKey, RootKey
from commonack.log import Log, Stopped, open_log
from commonack.metrics import Metric, incidents_metric
from commonack.net import addresses, receiver
from commonack.net.status import serve_status
from commonack.net.tasks import in_background
from commonack.wire.subscription import REQUEST
from commonack_basestation.config import StationConfig
from commonack_basestation.downlink import Downlink, open_downlink
from commonack_basestation.message import Deliver
from commonack_basestation.metrics import RoundMetrics
from commonack_basestation.outlet import Outlet, StoredOutlet
from commonack_basestation.records import round_records, start_record
from commonack_basestation.station import Station


class BaseStation:
    """A running station, from `serve`.

    Attributes:
        address: where it receives uplinks, as HOST:PORT.
        group: where it multicasts frames, or None if it doesn't.
        metrics_address: where it answers /metrics and /health, or None.
        rounds: the rounds that it has closed.
    """

    def __init__(
        self, core: Station, uplink: receiver.Receiver, downlink: Downlink, outlet: Outlet, log: Log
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
        self._by_round = RoundMetrics()

    @property
    def delivered(self) -> int:
        """The messages that it has handed on."""
        return self._outlet.delivered

    @property
    def incidents(self) -> dict[str, int]:
        """Dropped datagrams and other trouble so far, by the names in docs/results.md."""
        counts = self._core.incidents + self._outlet.incidents + self._downlink.incidents
        return occurred({**counts, KERNEL_DROPS: self._uplink.kernel_drops()})

    def _metrics(self) -> list[Metric]:
        sent, subscribers = dict(self._downlink.sent), self._downlink.subscribers
        return [
            *self._by_round.snapshot(),
            Metric("station_messages_delivered_total", "Messages handed on.", self.delivered),
            Metric("station_frames_sent_total", "Copies of frames sent.", sent, "delivery"),
            Metric("station_subscribers", "Agents that get frames by unicast.", subscribers),
            incidents_metric("station", self.incidents),
        ]

    def _problems(self) -> list[str]:
        return list(self._outlet.problems.values())

    async def _run(self) -> None:
        loop, core, request = asyncio.get_running_loop(), self._core, REQUEST[0]
        while True:
            await self._uplink.alarm.wait(core.deadline)
            await self._uplink.let_fill(core.deadline)
            # Read the clock first: all that arrived by the deadline then counts as punctual.
            due = loop.time() >= core.deadline
            for batch in self._uplink.drain():
                for datagram, source in batch:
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


@asynccontextmanager
async def serve(
    key: RootKey | DeviceKey,
    deliver: Deliver,
    config: StationConfig | None = None,
    *,
    listen: str = addresses.DEFAULT_STATION,
    delivery: str = "auto",
    group: str | None = None,
    interface: str | None = None,
    ttl: int = 1,
    receive_buffer: int = receiver.DEFAULT_BUFFER,
    metrics: str | None = None,
    store: str | os.PathLike[str] | None = None,
    log: str | os.PathLike[str] | None = None,
) -> AsyncIterator[BaseStation]:
    """Run a station for the length of an `async with` block.

    `deliver` is a plain function that gets each round's new messages before they are acknowledged.
    It holds up the frame, so it should be quick. If it raises, they are not acknowledged, and the
    block ends with that error. With a `store`, it starts with any stored messages that it has not
    had yet. The keyword arguments are the options of docs/options.md.

    Raises InputError for a bad argument or a device's key, and RunError if the log can't be kept.
    """
    config = config or StationConfig()
    if not isinstance(key, RootKey):
        raise InputError("a station needs the network's root key, not one device's key")
    if not callable(deliver) or inspect.iscoroutinefunction(deliver):
        raise InputError("must be a plain function, not a coroutine", option="deliver")
    addresses.check_delivery(delivery)
    check_integer("ttl", ttl, 0, 255)
    check_integer("receive_buffer", receive_buffer, 4096, 2**30 - 1)
    address = addresses.resolve(listen, "listen", any_port=True)
    target = addresses.resolve_group(group, address.is_ipv6)

    async with AsyncExitStack() as stack:
        uplink = stack.enter_context(receiver.listen(address, receive_buffer))
        downlink = await stack.enter_async_context(
            open_downlink(key, uplink, delivery, target, interface, ttl)
        )
        if store is None:
            outlet = Outlet(deliver)
        else:
            # Only now, because the command imports this module in every agent too.
            from commonack_basestation.store import open_store

            outlet = StoredOutlet(deliver, stack.enter_context(open_store(store)))
        record = stack.enter_context(open_log(log))
        core = Station(
            key,
            config,
            outlet,
            first_round=secrets.randbelow(ROUNDS),
            seed=secrets.randbits(64) if config.seed is None else config.seed,
            now=asyncio.get_running_loop().time(),
        )
        station = BaseStation(core, uplink, downlink, outlet, record)
        station.group = str(target) if downlink.groups else None
        station.metrics_address = await stack.enter_async_context(serve_status(metrics, station))
        record.write(start_record(config, station.address, station.group or ""))
        try:
            async with in_background(station._run()):
                yield station
        finally:
            record.note_incidents(station.incidents)
            record.write(Stopped())
