"""The asyncio daemon: the station's core on real sockets."""

import asyncio
import inspect
import logging
import os
import secrets
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager

from commonack.errors import InputError, check_integer
from commonack.ids import ROUNDS
from commonack.incidents import KERNEL_DROPS, SEND_ERRORS, occurred
from commonack.keys import DeviceKey, RootKey
from commonack.log import Log, Stopped, open_log
from commonack.net import addresses, receiver
from commonack.net.sender import Sender, send_to
from commonack.net.tasks import in_background
from commonack_basestation.config import StationConfig
from commonack_basestation.message import Deliver
from commonack_basestation.outlet import Outlet, StoredOutlet
from commonack_basestation.records import round_records, start_record
from commonack_basestation.station import Station
from commonack_basestation.store import open_store

_logger = logging.getLogger("commonack")


class BaseStation:
    """A running station, from `serve`.

    Attributes:
        address: where it receives uplinks, as HOST:PORT.
        rounds: the rounds that it has closed.
    """

    def __init__(
        self,
        core: Station,
        uplink: receiver.Receiver,
        downlinks: Sequence[Sender],
        outlet: Outlet,
        log: Log,
    ) -> None:
        self.address = str(uplink.address)
        self.rounds = 0
        self._core = core
        self._uplink = uplink
        self._downlinks = downlinks
        self._outlet = outlet
        self._log = log

    @property
    def delivered(self) -> int:
        """The messages that it has handed on."""
        return self._outlet.delivered

    @property
    def incidents(self) -> dict[str, int]:
        """Dropped datagrams and other trouble so far, by the names in docs/results.md."""
        counts = {
            **self._core.incidents,
            **self._outlet.incidents,
            KERNEL_DROPS: self._uplink.kernel_drops(),
            SEND_ERRORS: sum(downlink.errors for downlink in self._downlinks),
        }
        return occurred(counts)

    async def _run(self) -> None:
        loop, core = asyncio.get_running_loop(), self._core
        while True:
            await self._uplink.wait(core.deadline)
            await self._uplink.let_fill(core.deadline)
            # Read the clock first: all that arrived by the deadline then counts as punctual.
            due = loop.time() >= core.deadline
            for batch in self._uplink.drain():
                for datagram in batch:
                    core.receive(datagram)
            if due:
                await self._close_round()
                core.frame_sent(loop.time())
                self._log.note_incidents(self.incidents)

    async def _close_round(self) -> None:
        closed = self._core.close_round(time.time(), self._uplink.set_aside)
        # The frames leave last, so nothing is acknowledged that was not handed on and recorded.
        if self._log.enabled:
            self._log.write(*round_records(closed))
        self.rounds += 1
        for downlink in self._downlinks:
            for frame in closed.frames:
                await downlink.send(frame)


@asynccontextmanager
async def serve(
    key: RootKey | DeviceKey,
    deliver: Deliver,
    config: StationConfig | None = None,
    *,
    listen: str = addresses.DEFAULT_STATION,
    group: str = addresses.DEFAULT_GROUP,
    interface: str | None = None,
    ttl: int = 1,
    receive_buffer: int = receiver.DEFAULT_BUFFER,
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
    check_integer("ttl", ttl, 0, 255)
    check_integer("receive_buffer", receive_buffer, 4096, 2**30 - 1)
    address = addresses.resolve(listen, "listen", any_port=True)
    target = addresses.resolve_group(group)
    local = addresses.resolve_host(interface, "interface") if interface else address.host

    async with AsyncExitStack() as stack:
        uplink = stack.enter_context(receiver.listen(address, receive_buffer))
        downlinks = []
        if local == addresses.ANY:
            # Serve the default route's network, if there is one, and this machine too.
            try:
                downlinks.append(await stack.enter_async_context(send_to(target, ttl=ttl)))
            except InputError:
                _logger.warning("no default route, so frames stay on loopback; see --interface")
            local = addresses.LOOPBACK
        downlinks.append(await stack.enter_async_context(send_to(target, interface=local, ttl=ttl)))
        if store is None:
            outlet = Outlet(deliver)
        else:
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
        station = BaseStation(core, uplink, downlinks, outlet, record)
        record.write(start_record(config, station.address, str(target)))
        try:
            async with in_background(station._run()):
                yield station
        finally:
            record.note_incidents(station.incidents)
            record.write(Stopped())
