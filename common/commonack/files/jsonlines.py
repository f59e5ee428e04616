"""Writing JSON lines to a file or to standard output."""

import logging
import os
import select
import stat
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Self

import msgspec

from commonack.errors import InputError, RunError

STDOUT = "-"
_WARN_SECONDS = 1.0

_logger = logging.getLogger("commonack")


class JsonLines:
    """Appends to `path`, or writes to standard output for "-". Nothing is buffered.

    A daemon's file is `urgent`: a reader that holds it up is warned of. Raises InputError if the
    file can't be opened, and RunError if a write fails.
    """

    def __init__(self, path: str | os.PathLike[str], *, urgent: bool = False) -> None:
        self._encoder = msgspec.json.Encoder()
        self._name = "standard output" if path == STDOUT else os.fspath(path)
        self._urgent = urgent
        try:
            if path == STDOUT:
                self._fd = os.dup(sys.stdout.fileno())
            else:
                self._fd = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(f"cannot write {self._name}: {error.strerror}") from None
        self._has_reader = not stat.S_ISREG(os.fstat(self._fd).st_mode)
        self._room = select.poll()
        self._room.register(self._fd, select.POLLOUT)
        self._is_file = path != STDOUT and not self._has_reader
        if self._is_file and _ends_mid_line(Path(path)):
            self._write(b"\n")

    def write(self, items: Iterable[object]) -> None:
        """Return once the operating system has taken every line."""
        data = self._encoder.encode_lines(items)
        while data := data[self._write_for(data, _WARN_SECONDS) :]:
            if self._urgent:
                self._urgent = False
                _logger.warning("%s is read too slowly; rounds stall until it is", self._name)

    def offer(self, items: Iterable[object], seconds: float) -> int:
        """Write the lines that the reader makes room for in this time. Returns their number."""
        data = self._encoder.encode_lines(items)
        return data.count(b"\n", 0, self._write_for(data, seconds))

    def clear(self) -> None:
        """Empty the file. Standard output, pipes and devices are left as they are."""
        if self._is_file:
            os.ftruncate(self._fd, 0)

    def _write_for(self, data: bytes, seconds: float) -> int:
        """Write whole lines until there is no room in time. Returns the bytes written."""
        if not self._has_reader:
            self._write(data)
            return len(data)
        done, deadline = 0, time.monotonic() + seconds
        # A pipe with any room takes PIPE_BUF bytes at once, and in one piece.
        while done < len(data) and self._room.poll(1000 * max(deadline - time.monotonic(), 0)):
            end = data.rfind(b"\n", done, done + select.PIPE_BUF) + 1 or data.index(b"\n", done) + 1
            self._write(data[done:end])
            done = end
        return done

    def _write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            try:
                rest = rest[os.write(self._fd, rest) :]
            except BlockingIOError:
                self._room.poll()
            except OSError as error:
                raise RunError(f"cannot write {self._name}: {error.strerror}") from error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        os.close(self._fd)


def _ends_mid_line(path: Path) -> bool:
    """Whether a crash left half a line, which would otherwise spoil the next one."""
    if not (path.stat().st_size and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() != b"\n"
