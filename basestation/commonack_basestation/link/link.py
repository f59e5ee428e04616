"""A station's link to its devices: uplinks in, frames out, and an optional capture of both."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

from commonack.errors import InputError, RunError
from commonack.incidents import KERNEL_DROPS, total
from commonack.keys import DeviceKey, RootKey
from commonack.net import addresses, receiver
from commonack.net.addresses import Address, Resolver, SocketAddress, reason
from commonack.net.status import Metric
from commonack.options.station import ServeOptions
from commonack.problems import JobHealth, problems_of
from commonack.wire import MAX_DATAGRAM, reception
from commonack.wire.control import REQUEST
from commonack_basestation.link.frame_sender import FrameSender, open_frame_sender

if TYPE_CHECKING:
    from commonack_basestation.link.pcap import PcapWriter

_REQUEST_BYTE = REQUEST[0]

_logger = logging.getLogger("commonack")


class Listener:
    """Watches the listening socket's address, and replaces the socket when necessary.

    A socket whose address has gone gives no error, and simply receives nothing. It works again when
    the address returns. A new socket is needed only if a link-local address returns on a new
    interface, or `name` resolves to a different address.
    """

    def __init__(self, name: Address, socket: receiver.Receiver) -> None:
        self.socket = socket
        self.health = JobHealth(meanwhile="no uplink arrives meanwhile", recovery="listening again")
        self._resolver = Resolver(name._replace(port=socket.address.port), socket.address)

    def maintain(self, now: float) -> bool:
        """Check the address, and rebind if necessary. Returns whether the socket was replaced."""
        if self.health.problem:
            self._resolver.refresh_soon()
        self._resolver.poll(now)
        wanted = self._resolver.address or self.socket.address
        with self.health:
            try:
                if self._is_bound_to(wanted):
                    return False
                self.socket.replace(receiver.listening_socket(wanted))
            except InputError as error:
                raise RunError(error.problem) from None
            _logger.info("listening on %s", wanted)
            return True
        return False

    def _is_bound_to(self, address: Address) -> bool:
        """Whether the socket is bound to `address`, including its current IPv6 zone index.

        Raises RunError if this machine doesn't have the address.
        """
        try:
            with address.new_socket() as probe:
                probe.bind(address._replace(port=0).for_socket)
                host, _, *zone = probe.getsockname()
        except OSError as error:
            raise RunError(f"cannot listen on {address}: {reason(error)}") from None
        return (host, address.port, *zone) == self.socket.bound_to


class StationLink:
    """The station's network I/O: the listening socket, the frame sender and any capture.

    The owner calls `wait` and `receive` in turn, and `maintain` a few times a second.

    Attributes:
        socket: where uplinks arrive.
        frames: what sends the frames.
        capture: what writes `--pcap`, or None.
    """

    def __init__(
        self, listener: Listener, frames: FrameSender, capture: "PcapWriter | None"
    ) -> None:
        self.socket = listener.socket
        self.frames = frames
        self._listener = listener
        self.capture = capture
        if capture:
            frames.tap = capture.sent

    @property
    def incidents(self) -> Counter[str]:
        captured = self.capture.incidents if self.capture else {}
        return total(self.frames.incidents, {KERNEL_DROPS: self.socket.kernel_drops()}, captured)

    @property
    def problems(self) -> list[str]:
        return problems_of(self._listener.health) + self.frames.problems

    def metrics(self) -> list[Metric]:
        sent, subscribers = dict(self.frames.sent), self.frames.subscribers
        return [
            Metric(
                "station_frames_sent_total", "Copies of frames and announcements.", sent, "delivery"
            ),
            Metric("station_subscribers", "Agents that get frames by unicast.", subscribers),
        ]

    async def wait(self, deadline: float, gathering_seconds: float) -> None:
        """Sleep until there is a batch of datagrams to read, or until `deadline`.

        After the first datagram, it waits at most `gathering_seconds` for more.
        """
        await self.socket.alarm.wait(deadline)
        now = asyncio.get_running_loop().time()
        await self.socket.wait_for_batch(min(deadline, now + gathering_seconds))

    def receive(
        self,
        take_uplinks: Callable[[list[receiver.Received]], None],
        take_report: Callable[[bytes, SocketAddress], bool],
    ) -> None:
        """Read the waiting datagrams. Handle requests and path responses, and pass on the rest.

        `take_report` returns whether a reception report is to be answered.
        """
        for batch in self.socket.drain():
            if self.capture:
                for received in batch:
                    self.capture.received(*received)
            uplinks = []
            for received in batch:
                datagram = received[0]
                # This runs for every uplink, and `kind_of` would add a call. An oversized datagram
                # goes to the core, which weighs junk against the socket's drops.
                if datagram and datagram[0] == _REQUEST_BYTE and len(datagram) <= MAX_DATAGRAM:
                    if not reception.is_report(datagram):
                        self.frames.answer(*received)
                    elif take_report(*received):
                        self.frames.send_to(reception.ANSWER, received[1])
                else:
                    uplinks.append(received)
            take_uplinks(uplinks)

    def maintain(self, now: float) -> None:
        """Move to a new socket if the address that `--listen` stands for has changed."""
        if self._listener.maintain(now):
            # The new address may be on another interface.
            for multicaster in self.frames.multicasters:
                multicaster.outdated = True
            if self.capture:
                self.capture.local = self.socket.address


@asynccontextmanager
async def open_sockets(
    key: RootKey | DeviceKey, options: ServeOptions
) -> AsyncIterator[tuple[Listener, FrameSender]]:
    """Open the socket for uplinks, and the sender of frames. Raises InputError."""
    name = addresses.parse(options.listen, "listen", any_port=True)
    address = addresses.resolve(options.listen, "listen", any_port=True)
    group = addresses.resolve_group(options.group, address.is_ipv6)
    with receiver.listen(address, options.receive_buffer) as socket:
        async with open_frame_sender(key, socket, group, options) as frames:
            yield Listener(name, socket), frames
