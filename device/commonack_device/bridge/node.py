"""A node at the end of a serial port, a TCP serial socket, or standard input and output."""

import asyncio
import logging
import os
import select
import socket
import termios
import tty
from collections.abc import AsyncIterator
from contextlib import ExitStack, suppress

from commonack.errors import InputError
from commonack.net import addresses
from commonack.net.line_stream import LineSplitter, read_chunk
from commonack.wire.prefix import MAX_DATAGRAM

STANDARD, TCP = "-", "tcp://"
# Room for a datagram whose every byte is written like "0x40, ".
_LONGEST_LINE = 6 * MAX_DATAGRAM
_CONNECT_SECONDS = 5
_RETRY_SECONDS = 1

_logger = logging.getLogger("commonack")


class Node:
    """`baud` applies if `name` is a serial port. Raises InputError."""

    def __init__(self, name: str, baud: int) -> None:
        if not (speed := getattr(termios, f"B{baud}", None)):
            raise InputError(f"a serial port has no speed {baud}; try 115200", option="baud")
        self.name = "standard input" if name == STANDARD else name
        self._is_standard = name == STANDARD
        self._address = addresses.parse(name[len(TCP) :], "node") if name.startswith(TCP) else None
        self._speed: int = speed
        self._files = ExitStack()
        self._descriptors: tuple[int, int] | None = (0, 1) if self._is_standard else None
        self._unwritten = b""

    @property
    def is_open(self) -> bool:
        return self._descriptors is not None

    async def open(self) -> None:
        """Raises InputError."""
        try:
            if not self._is_standard:
                descriptor = (
                    await self._connect(self._address) if self._address else self._open_port()
                )
                self._descriptors = descriptor, descriptor
        except (OSError, termios.error) as error:
            self.close()
            reason = "it is no serial port" if isinstance(error, termios.error) else error.strerror
            raise InputError(f"cannot open {self.name}: {reason or 'it does not answer'}") from None

    def close(self) -> None:
        self._descriptors, self._unwritten = None, b""
        self._files.close()

    async def lines(self) -> AsyncIterator[bytes]:
        """Until standard input ends. A port is opened again, as after a node's reset."""
        while True:
            assert self._descriptors
            splitter = LineSplitter(_LONGEST_LINE)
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
        """Whether it had room. A frame that has to wait is of no use, so none is queued."""
        self._unwritten = self._unwritten[self._write_now(self._unwritten) :]
        written = 0 if self._unwritten else self._write_now(line)
        if written:
            self._unwritten = line[written:]
        return written > 0

    def _write_now(self, data: bytes) -> int:
        with suppress(OSError):
            if data and self._descriptors:
                # Standard output may block, and others share that setting.
                room = select.poll()
                room.register(self._descriptors[1], select.POLLOUT)
                return os.write(self._descriptors[1], data) if room.poll(0) else 0
        return 0

    def _open_port(self) -> int:
        descriptor = os.open(self.name, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
        self._files.callback(os.close, descriptor)
        tty.setraw(descriptor)
        mode = termios.tcgetattr(descriptor)
        mode[tty.CFLAG] = mode[tty.CFLAG] & ~termios.CRTSCTS | termios.CLOCAL | termios.CREAD
        mode[tty.ISPEED] = mode[tty.OSPEED] = self._speed
        termios.tcsetattr(descriptor, termios.TCSANOW, mode)
        return descriptor

    async def _connect(self, address: addresses.Address) -> int:
        sock = await asyncio.to_thread(socket.create_connection, address, _CONNECT_SECONDS)
        self._files.enter_context(sock).setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setblocking(False)
        return sock.fileno()
