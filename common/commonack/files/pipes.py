"""Reading and writing pipes, terminals and serial ports, without being blocked by the other end."""

import asyncio
import os
import select
import stat
import sys
from contextlib import suppress
from pathlib import Path

# A pipe that polls as writable takes this many bytes atomically, without blocking. POSIX guarantees
# at least 512.
ATOMIC_BYTES: int = getattr(select, "PIPE_BUF", 512)
# The most bytes that `read_chunk` returns.
CHUNK = 16384


def wait_for_room(descriptor: int, seconds: float | None) -> bool:
    """Whether `descriptor` becomes writable within `seconds`. None waits for ever.

    Windows can't tell for a pipe, so there the answer is yes, and the write itself may wait.
    """
    if os.name == "nt":
        return True
    if not hasattr(select, "poll"):
        # Only as a fallback, since select() can't take a descriptor above 1023.
        return bool(select.select([], [descriptor], [], seconds)[1])
    room = select.poll()
    room.register(descriptor, select.POLLOUT)
    return bool(room.poll(None if seconds is None else 1000 * seconds))


def unread_bytes(descriptor: int) -> int:
    """The bytes in a pipe that no reader has taken. It is 0 unless this is a pipe on Linux."""
    if sys.platform != "linux" or not stat.S_ISFIFO(os.fstat(descriptor).st_mode):
        return 0
    # Imported here, since Windows has neither.
    import fcntl
    import termios

    return int.from_bytes(fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)), sys.byteorder)


class LineSplitter:
    """Splits a byte stream into lines at LF or CRLF, and with `lone_cr` also at a CR alone.

    A line of over `longest` bytes may be truncated, but stays long enough to be seen as too long.
    """

    def __init__(self, longest: int, *, lone_cr: bool = False) -> None:
        self._longest = longest
        self._lone_cr = lone_cr
        self._rest = b""
        self._after_cr = False

    def feed(self, chunk: bytes) -> list[bytes]:
        """The lines that `chunk` completes. An empty chunk is the end of the input."""
        text = self._with_lf_ends(chunk) if self._lone_cr else chunk
        *lines, rest = (self._rest + text).split(b"\n")
        self._rest = rest[: self._longest + 2]
        if rest and not chunk:
            lines.append(rest)
        return [line.removesuffix(b"\r") for line in lines]

    def _with_lf_ends(self, chunk: bytes) -> bytes:
        """The chunk with each CR or CRLF as one LF, even if a CRLF is split between chunks."""
        text = chunk.removeprefix(b"\n") if self._after_cr else chunk
        self._after_cr = chunk.endswith(b"\r")
        return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


async def read_chunk(descriptor: int) -> bytes:
    """Wait for input and return up to CHUNK bytes, or b"" at end of file. Raises OSError."""
    if _can_block(descriptor):
        await _until_readable(descriptor)
    await asyncio.sleep(0)
    return os.read(descriptor, CHUNK)


def _can_block(descriptor: int) -> bool:
    """Whether a read may block. A regular file or the null device can't, and must not be polled.

    macOS's kqueue accepts a regular file but stays silent at its end, and refuses the null device.
    """
    status = os.fstat(descriptor)
    return not (stat.S_ISREG(status.st_mode) or os.path.samestat(status, Path(os.devnull).stat()))


async def _until_readable(descriptor: int) -> None:
    loop, readable = asyncio.get_running_loop(), asyncio.Event()
    # Linux's epoll refuses the other devices that never block, such as /dev/zero.
    with suppress(PermissionError):
        loop.add_reader(descriptor, readable.set)
        try:
            await readable.wait()
        finally:
            loop.remove_reader(descriptor)
