"""Receiving sockets.

They are read directly, not through a queue, so that a daemon can empty one before it acts on a
deadline, and so that a flood waits in the kernel's bounded buffer.
"""

import asyncio
import socket
import struct
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import repeat

from commonack.errors import InputError
from commonack.net.addresses import Address
from commonack.wire.prefix import MAX_DATAGRAM

# Linux silently caps the request at net.core.rmem_max.
DEFAULT_BUFFER = 8 << 20
# What Linux charges the buffer for a small datagram, in bytes.
_CHARGE = 832
# A sleep may fill a quarter of the buffer at this many datagrams a second, and last so long.
_FASTEST_RATE = 100_000
_LONGEST_FILL = 0.05
# The most datagrams that wait in memory while their owner is busy; 42 MB at the worst.
_MAX_SET_ASIDE = 32768
# The most datagrams that one call reads, so that a flood can't hold up a deadline for ever.
MAX_BATCH = 16384

_LINUX = sys.platform == "linux"
# Linux's numbers for options that the socket module doesn't name.
_SO_TIMESTAMP, _SO_MEMINFO, _IP_MULTICAST_ALL = 29, 55, 49
_TIMEVAL = struct.Struct("@ll")
_MEMINFO = struct.Struct("@9I")
# A longer wait in the buffer more likely means that the wall clock was set.
_MAX_AGE = 5.0


class Receiver:
    """A bound UDP socket, and a way to sleep until it has data."""

    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._loop = asyncio.get_running_loop()
        self._woken = asyncio.Event()
        self._drops = 0
        self._aside: list[bytes] = []
        room = sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // _CHARGE
        self._batch = max(room // 8, 1)
        self._fill_time = min(room / 4 / _FASTEST_RATE, _LONGEST_FILL)
        self.address = Address(*sock.getsockname())

    def wake(self) -> None:
        """End the current or the next `wait`."""
        self._woken.set()

    async def wait(self, deadline: float) -> None:
        """Sleep until there is a datagram, `wake` is called or the loop's time is `deadline`."""
        timer = self._loop.call_at(deadline, self.wake)
        try:
            await asyncio.sleep(0)
            await self._woken.wait()
        finally:
            timer.cancel()
        self._woken.clear()

    async def let_fill(self, deadline: float) -> None:
        """Sleep briefly, whatever arrives. A wake for each datagram costs more than its reading."""
        seconds = min(self._fill_time, deadline - self._loop.time())
        if seconds > 0 and len(self._aside) < self._batch // 4:
            self._loop.remove_reader(self._socket)
            try:
                await asyncio.sleep(seconds)
            finally:
                self._loop.add_reader(self._socket, self.wake)

    def set_aside(self) -> None:
        """Empty the socket for the next `drain`, in the middle of other work."""
        self._read(self._aside, _MAX_SET_ASIDE - len(self._aside))
        if self._aside:
            self.wake()

    def drain(self) -> Iterator[list[bytes]]:
        """The waiting datagrams, in batches. What comes while one is dealt with is set aside.

        An oversized datagram is cut to a length that is still too long.
        """
        datagrams, self._aside = self._aside, []
        self._read(datagrams, MAX_BATCH)
        for start in range(0, len(datagrams), self._batch):
            yield datagrams[start : start + self._batch]
            self.set_aside()

    def _read(self, datagrams: list[bytes], most: int) -> None:
        with suppress(BlockingIOError):
            # What was read before the error stays in the list.
            datagrams.extend(map(self._socket.recv, repeat(MAX_DATAGRAM + 1, most)))

    def drain_timed(self) -> Iterator[tuple[bytes, float]]:
        """Like `drain`, with the loop time at which each arrived, however long it then waited."""
        space = socket.CMSG_SPACE(_TIMEVAL.size)
        with suppress(BlockingIOError):
            for _ in range(MAX_BATCH):
                datagram, notes, _, _ = self._socket.recvmsg(MAX_DATAGRAM + 1, space)
                age = 0.0
                if notes:
                    seconds, microseconds = _TIMEVAL.unpack(notes[0][2])
                    age = time.time() - seconds - microseconds / 1e6
                yield datagram, self._loop.time() - (age if 0 < age < _MAX_AGE else 0)

    def kernel_drops(self) -> int:
        """Datagrams lost to a full buffer while it was open; 0 where the system doesn't tell."""
        if _LINUX:
            with suppress(OSError, struct.error):
                info = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
                self._drops = _MEMINFO.unpack(info)[8]
        return self._drops


@contextmanager
def listen(address: Address, buffer: int) -> Iterator[Receiver]:
    """Receive what is sent to `address`. Raises InputError."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        try:
            sock.bind(address)
        except OSError as error:
            problem = f"cannot listen on {address}: {error.strerror}"
            raise InputError(problem, option="listen") from None
        yield from _watch(sock, buffer)


@contextmanager
def join(group: Address, interface: str) -> Iterator[Receiver]:
    """Receive a multicast group on the interface that has this address. Raises InputError."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if _LINUX:
            sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
            # Otherwise it also hears the group on interfaces that other sockets joined.
            with suppress(OSError):
                sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
        membership = socket.inet_aton(group.host) + socket.inet_aton(interface)
        try:
            sock.bind(group)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        except OSError as error:
            raise InputError(
                f"cannot join {group} on the interface {interface}: {error.strerror}; "
                "check --group and --interface"
            ) from None
        yield from _watch(sock, DEFAULT_BUFFER)


def _watch(sock: socket.socket, buffer: int) -> Iterator[Receiver]:
    sock.setblocking(False)
    with suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer)
    loop, receiver = asyncio.get_running_loop(), Receiver(sock)
    loop.add_reader(sock, receiver.wake)
    try:
        yield receiver
    finally:
        loop.remove_reader(sock)
