"""Receiving sockets.

They are read directly, not through a queue, so that a daemon can empty one before it acts on a
deadline, and so that a flood waits in the kernel's bounded buffer.
"""

import asyncio
import math
import socket
import struct
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import product, repeat
from typing import NamedTuple

from commonack import kernel
from commonack.errors import InputError
from commonack.net.addresses import Address, SocketAddress, reason
from commonack.net.interfaces import Interface
from commonack.net.tasks import Alarm
from commonack.wire import MAX_DATAGRAM

# The socket buffer size to ask for. Linux silently caps a receive buffer at net.core.rmem_max.
DEFAULT_BUFFER = 8 << 20
# The bytes of receive buffer that one small datagram uses up on Linux, overhead included.
_BUFFER_BYTES_PER_DATAGRAM = 832
# The peak rate, in datagrams a second, at which `wait_for_batch` may fill a quarter of the buffer.
_FASTEST_RATE = 100_000
# The longest that `wait_for_batch` sleeps, in seconds.
_LONGEST_FILL = 0.05
# The most datagrams that `read_ahead` queues in memory while the daemon is busy; 50 MB at worst.
_MAX_READ_AHEAD = 32768
# The most datagrams that one call reads, so that a flood can't hold up a deadline for ever.
MAX_BATCH = 16384

_LINUX = sys.platform == "linux"
# Linux's numbers for options that the socket module doesn't name.
_SO_TIMESTAMP, _SO_MEMINFO, _IP_MULTICAST_ALL, _IP_PKTINFO = 29, 55, 49, 8
_TIMEVAL = struct.Struct("@ll")
# The counters of SO_MEMINFO, of which the last is the dropped datagrams.
_MEMINFO = struct.Struct("@9I")
# How many datagrams `send_all` sends between reads of the socket.
_SEND_BATCH = 256
# Room for what the kernel says of a datagram: its time, and the address that it was sent to.
_ANCILLARY_BYTES = 128
# At least this many sources are remembered, each with the local address that it has sent to.
_REMEMBERED_SOURCES = 2**15

Received = tuple[bytes, SocketAddress]


class Arrived(NamedTuple):
    """A datagram, its source, and the loop time at which it arrived, not when it was read."""

    datagram: bytes
    time: float
    source: SocketAddress


class Receiver:
    """Owns and reads a bound UDP socket, and rings `alarm` when there is data.

    A socket that is bound to all of a host's addresses answers each source from the address which
    that source has sent to. A connected socket or a NAT would drop an answer from another. Only
    Linux says which address that was.

    Attributes:
        address: the local address that the socket is bound to.
        bound_to: the same as the socket module's tuple, in which a zone is an interface index.
    """

    def __init__(self, sock: socket.socket, alarm: Alarm, buffer: int = DEFAULT_BUFFER) -> None:
        self.alarm = alarm
        self._buffer = buffer
        self._loop = asyncio.get_running_loop()
        self._drops = self._earlier_drops = 0
        self._read_ahead: list[Received] = []
        self._take(sock)
        room = sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // _BUFFER_BYTES_PER_DATAGRAM
        self._batch = max(room // 8, 1)
        self._fill_time = min(room / 4 / _FASTEST_RATE, _LONGEST_FILL)

    def replace(self, sock: socket.socket) -> None:
        """Close the socket and carry on with `sock`, after a change in the network."""
        self._earlier_drops, self._drops = self.kernel_drops(), 0
        self.close()
        self._take(sock)

    def close(self) -> None:
        self._loop.remove_reader(self._socket)
        self._socket.close()

    def _take(self, sock: socket.socket) -> None:
        self._socket = sock
        self.bound_to: SocketAddress = sock.getsockname()
        self.address = Address.of(self.bound_to)
        # Each recent source's packet info, as the kernel gave it, and that of earlier sources.
        self._asked: dict[SocketAddress, bytes] | None = None
        self._asked_before: dict[SocketAddress, bytes] = {}
        if _LINUX and self.bound_to[0] in ("0.0.0.0", "::"):
            self._asked = {}
            if self.address.is_ipv6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
            else:
                sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        sock.setblocking(False)
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, self._buffer)
        self._loop.add_reader(sock, self.alarm.ring)
        # The socket was bound a moment ago, so it counts as just emptied.
        self._emptied_at = self._loop.time()

    async def wait_for_batch(self, deadline: float) -> None:
        """Sleep briefly so that datagrams collect in the buffer, and can be read as a batch.

        Waking up for each datagram would cost more than reading it.
        """
        seconds = min(self._fill_time, deadline - self._loop.time())
        if seconds > 0 and len(self._read_ahead) < self._batch // 4:
            self._loop.remove_reader(self._socket)
            try:
                await asyncio.sleep(seconds)
            finally:
                self._loop.add_reader(self._socket, self.alarm.ring)

    def read_ahead(self) -> None:
        """Move waiting datagrams into memory for the next `drain`. Call it during long work."""
        self._read(self._read_ahead, _MAX_READ_AHEAD - len(self._read_ahead))
        if self._read_ahead:
            self.alarm.ring()

    def drain(self) -> Iterator[list[Received]]:
        """Yield the waiting datagrams in batches. New arrivals are read ahead after each batch.

        An oversized datagram is truncated to MAX_DATAGRAM + 1 bytes, so it is still too long.
        """
        datagrams, self._read_ahead = self._read_ahead, []
        self._read(datagrams, MAX_BATCH)
        for start in range(0, len(datagrams), self._batch):
            yield datagrams[start : start + self._batch]
            self.read_ahead()

    def _read(self, datagrams: list[Received], most: int) -> None:
        self._forget_old_sources()
        if _LINUX and kernel.in_use:
            number = self._socket.fileno()
            kernel.native.read_datagrams(datagrams, number, MAX_DATAGRAM + 1, most, self._asked)
            return
        with suppress(BlockingIOError):
            # What was read before the error stays in the list.
            if self._asked is None:
                datagrams.extend(map(self._socket.recvfrom, repeat(MAX_DATAGRAM + 1, most)))
            else:
                datagrams.extend(self._read_one(MAX_DATAGRAM)[:2] for _ in range(most))

    def _read_one(self, longest: int) -> tuple[bytes, SocketAddress, bytes | None]:
        """A datagram, its source and any timestamp. Raises BlockingIOError if there is none."""
        datagram, ancillary, _, source = self._socket.recvmsg(longest + 1, _ANCILLARY_BYTES)
        timestamp = None
        for level, _, data in ancillary:
            if level == socket.SOL_SOCKET:
                timestamp = data
            elif self._asked is not None:
                self._asked[source] = data
        return datagram, source, timestamp

    def _forget_old_sources(self) -> None:
        if self._asked is not None and len(self._asked) > _REMEMBERED_SOURCES:
            self._asked_before, self._asked = self._asked, {}

    def drain_timed(
        self, longest: int = MAX_DATAGRAM, *, held_up_after: float = math.inf
    ) -> Iterator[Arrived]:
        """Like `drain`, but yield datagrams one at a time, each with its arrival time.

        `longest` is the most bytes that the protocol's datagrams have. A datagram without a usable
        timestamp counts as new, unless the socket has not been emptied for `held_up_after` seconds.
        It then counts as being as old as it can be.
        """
        self._forget_old_sources()
        for _ in range(MAX_BATCH):
            now = self._loop.time()
            try:
                datagram, source, timestamp = self._read_one(longest)
            except BlockingIOError:
                self._emptied_at = now
                return
            now, age = self._loop.time(), 0.0
            if timestamp:
                seconds, microseconds = _TIMEVAL.unpack(timestamp)
                age = time.time() - seconds - microseconds / 1e6
            # Kernel timestamps use the wall clock. An impossible age means that the clock was set.
            greatest_age = now - self._emptied_at
            if not 0 < age < greatest_age:
                age = greatest_age if greatest_age > held_up_after else 0
            yield Arrived(datagram, now - age, source)

    def send(self, datagram: bytes, address: SocketAddress) -> bool:
        """Send without blocking. Returns whether the kernel accepted the datagram."""
        try:
            self._send(datagram, address)
        except OSError:
            return False
        return True

    def _send(self, datagram: bytes, address: SocketAddress) -> None:
        info = self._asked is not None and self._asked.get(address, self._asked_before.get(address))
        if info:
            # The interface's index is set to 0, which leaves that choice to the routes.
            if self.address.is_ipv6:
                source = socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, info[:16] + bytes(4)
            else:
                source = socket.IPPROTO_IP, _IP_PKTINFO, bytes(4) + info[4:]
            # It fails if that address was a group's, or has gone. Any other must then do.
            with suppress(OSError):
                self._socket.sendmsg([datagram], [source], 0, address)
                return
        self._socket.sendto(datagram, address)

    async def send_all(
        self, datagrams: Sequence[bytes], addresses: Sequence[SocketAddress], patience: float
    ) -> int:
        """Send every datagram to every address, and return the number of successful sends.

        Waits for room in the send buffer for at most `patience` seconds in all.
        """
        sent, deadline = 0, self._loop.time() + patience
        for tried, (address, datagram) in enumerate(product(addresses, datagrams), 1):
            # TimeoutError is an OSError too.
            with suppress(OSError):
                try:
                    self._send(datagram, address)
                except BlockingIOError:
                    async with asyncio.timeout_at(deadline):
                        await self._room_to_send()
                    self._send(datagram, address)
                sent += 1
            if tried % _SEND_BATCH == 0:
                # The first agents' uplinks arrive while frames are still going to the last.
                self.read_ahead()
        return sent

    async def _room_to_send(self) -> None:
        has_room, sock = asyncio.Event(), self._socket.fileno()
        self._loop.add_writer(sock, has_room.set)
        try:
            await has_room.wait()
        finally:
            self._loop.remove_writer(sock)

    def kernel_drops(self) -> int:
        """Datagrams lost to a full buffer, on replaced sockets too; 0 if the system can't tell."""
        if _LINUX:
            with suppress(OSError, struct.error):
                info = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
                self._drops = _MEMINFO.unpack(info)[-1]
        return self._earlier_drops + self._drops


def listen(address: Address, buffer: int) -> closing[Receiver]:
    """Receive datagrams sent to `address`. [::] accepts IPv4 too. Raises InputError."""
    return closing(Receiver(listening_socket(address), Alarm(), buffer))


def join(group: Address, interface: Interface, alarm: Alarm) -> closing[Receiver]:
    """Receive a multicast group on an interface. Raises InputError."""
    return closing(Receiver(member_socket(group, interface), alarm))


def receive_on(host: str, alarm: Alarm) -> closing[Receiver]:
    """Receive on a free port of a local address. Raises InputError."""
    address = Address(host, 0)
    # Not connected, because a station with several addresses may answer from any of them.
    with _setting_up(address, f"cannot receive on {host}") as sock:
        _stamp_arrivals(sock)
        sock.bind(address.for_socket)
    return closing(Receiver(sock, alarm))


def listening_socket(address: Address) -> socket.socket:
    """Open and bind the socket that `listen` uses."""
    with _setting_up(address, f"cannot listen on {address}", option="listen") as sock:
        with suppress(OSError):
            # A large send buffer, to hold a round's unicast copies for many subscribers.
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, DEFAULT_BUFFER)
            if address.is_ipv6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        sock.bind(address.for_socket)
    return sock


def member_socket(group: Address, interface: Interface) -> socket.socket:
    """Open the socket that `join` uses, as a member of the multicast group."""
    problem = f"cannot join {group} on the interface {interface.name}"
    with _setting_up(group, problem, advice="; check --group and --interface") as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        _stamp_arrivals(sock)
        if _LINUX:
            # Otherwise it also hears the group on interfaces that other sockets joined.
            with suppress(OSError):
                sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
        sock.bind(interface.place(group))
        interface.join(sock, group)
    return sock


@contextmanager
def _setting_up(
    address: Address, problem: str, *, advice: str = "", option: str | None = None
) -> Iterator[socket.socket]:
    """Yield a new socket for the block to configure. On OSError, close it and raise InputError."""
    sock = address.new_socket()
    try:
        yield sock
    except OSError as error:
        sock.close()
        raise InputError(f"{problem}: {reason(error)}{advice}", option=option) from None


def _stamp_arrivals(sock: socket.socket) -> None:
    """On Linux, have the kernel timestamp each datagram, for `drain_timed`."""
    if _LINUX:
        sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
