"""Reading lines from a descriptor without blocking the event loop."""

import asyncio
import os
from contextlib import suppress

CHUNK = 16384


class LineSplitter:
    """Cuts bytes at LF or CRLF. Of a line over `longest` it keeps enough to show that it is."""

    def __init__(self, longest: int) -> None:
        self._longest = longest
        self._rest = b""

    def feed(self, chunk: bytes) -> list[bytes]:
        """The lines that `chunk` completes. An empty chunk is the end of the input."""
        *lines, rest = (self._rest + chunk).split(b"\n")
        self._rest = rest[: self._longest + 2]
        if rest and not chunk:
            lines.append(rest)
        return [line.removesuffix(b"\r") for line in lines]


async def read_chunk(descriptor: int) -> bytes:
    """What has come, or nothing at the end. Raises OSError."""
    loop, readable = asyncio.get_running_loop(), asyncio.Event()
    # A regular file can't be polled, and never blocks.
    with suppress(PermissionError):
        loop.add_reader(descriptor, readable.set)
        try:
            await readable.wait()
        finally:
            loop.remove_reader(descriptor)
    await asyncio.sleep(0)
    return os.read(descriptor, CHUNK)
