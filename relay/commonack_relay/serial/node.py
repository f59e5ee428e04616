"""A node at the end of a serial port, a TCP serial socket, or standard input and output."""

import asyncio
import errno
import logging
import os
import socket
from collections.abc import AsyncIterator
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING

from commonack.errors import InputError
from commonack.files.pipes import LineSplitter, read_chunk, wait_for_room
from commonack.net import addresses
from commonack.wire import MAX_DATAGRAM

STANDARD, TCP = "-", "tcp://"
# Room for a datagram whose every byte is written like "0x40, ", and for a log prefix.
_LONGEST_LINE = 6 * MAX_DATAGRAM + 256
_CONNECT_SECONDS = 5
_RETRY_SECONDS = 1

_logger = logging.getLogger("commonack")

if TYPE_CHECKING:
    from serial import Serial

# The slowest standard speed, and the most that a driver can be asked for.
_SLOWEST, _FASTEST = 50, 2**31 - 1
_IN_USE = "it is in use by another program"
_REASONS = {errno.EAGAIN: _IN_USE, errno.EBUSY: _IN_USE, errno.ENOTTY: "it is no serial port"}


class Node:
    """A line-based connection to one node. `name` is a serial port, tcp://HOST:PORT or "-".

    `baud` applies only to a serial port. Raises InputError for a bad address or speed.
    """

    def __init__(self, name: str, baud: int) -> None:
        # Any speed within these limits is for the port's driver to judge.
        if not _SLOWEST <= baud <= _FASTEST:
            raise InputError(f"a serial port has no speed {baud}; try 115200", option="baud")
        self.name = "standard input" if name == STANDARD else name
        self._is_standard = name == STANDARD
        self._address = addresses.parse(name[len(TCP) :], "node") if name.startswith(TCP) else None
        self._baud = baud
        self._files = ExitStack()
        # The file descriptors to read from and to write to, while the node is open.
        self._descriptors: tuple[int, int] | None = (0, 1) if self._is_standard else None
        self._unwritten = b""

    @property
    def is_open(self) -> bool:
        return self._descriptors is not None

    async def open(self) -> None:
        """Connect the socket or open the serial port. Raises InputError."""
        if self._address:
            descriptor = await self._connect(self._address)
        elif not self._is_standard:
            descriptor = self._files.enter_context(open_serial_port(self.name, self._baud)).fileno()
        else:
            return
        self._descriptors = descriptor, descriptor

    def close(self) -> None:
        self._descriptors, self._unwritten = None, b""
        self._files.close()

    async def lines(self) -> AsyncIterator[bytes]:
        """Yield the node's lines. Only standard input ever ends.

        A port or socket that closes, as when its node is reset, is opened again.
        """
        while True:
            assert self._descriptors
            splitter = LineSplitter(_LONGEST_LINE, lone_cr=True)
            with suppress(OSError):
                while True:
                    chunk = await read_chunk(self._descriptors[0])
                    for line in splitter.feed(chunk):
                        yield line[:_LONGEST_LINE]
                    if not chunk:
                        break
            self.close()
            if self._is_standard:
                return
            _logger.warning("%s has closed; opening it again", self.name)
            while not self._descriptors:
                await asyncio.sleep(_RETRY_SECONDS)
                with suppress(InputError):
                    await self.open()
            _logger.info("%s is back", self.name)

    def write(self, line: bytes) -> bool:
        """Write a line without blocking. Returns False if it was dropped for lack of room.

        A late frame is of no use, so lines are not queued. Only the remainder of a partly written
        line is kept, for the next call to finish.
        """
        written = self._write_now(self._unwritten)
        self._unwritten = self._unwritten[written:]
        if self._unwritten:
            return False
        written = self._write_now(line)
        if written:
            self._unwritten = line[written:]
        return written > 0

    def _write_now(self, data: bytes) -> int:
        with suppress(OSError):
            # Standard output is left in blocking mode, since other processes share that setting.
            if data and self._descriptors and wait_for_room(self._descriptors[1], 0):
                return os.write(self._descriptors[1], data)
        return 0

    async def _connect(self, address: addresses.Address) -> int:
        try:
            sock = await asyncio.to_thread(socket.create_connection, address, _CONNECT_SECONDS)
            self._files.enter_context(sock).setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except OSError as error:
            self.close()
            reason = error.strerror or "it does not answer"
            raise InputError(f"cannot open {self.name}: {reason}") from None
        sock.setblocking(False)
        return sock.fileno()


def open_serial_port(name: str, baud: int) -> "Serial":
    """Open a port, locked and raw: 8 data bits, no parity, 1 stop bit and no flow control.

    Whatever settings another program has left are replaced. Raises InputError.
    """
    try:
        from serial import Serial
    except ImportError as error:
        raise InputError(f"cannot open {name}: this Python has no module {error.name}") from None
    try:
        return Serial(name, baud, exclusive=True)
    except (ValueError, NotImplementedError):
        raise InputError(f"{name} has no speed {baud}; try 115200", option="baud") from None
    except Exception as error:
        # pyserial lets some termios errors through, and those are not OSErrors.
        raise InputError(f"cannot open {name}: {_reason(error)}") from None


def _reason(error: BaseException) -> str:
    """A short reason for a failure, found by errno, since pyserial's own message is long."""
    for candidate in (error, error.__context__):
        if candidate and candidate.args and isinstance(number := candidate.args[0], int):
            return _REASONS.get(number) or os.strerror(number)
    return str(error)
