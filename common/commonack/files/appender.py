"""Appending bytes or JSON lines to a file by its path, so that it can be rotated at any moment."""

import logging
import os
import stat
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Self

import msgspec

from commonack.errors import InputError, RunError
from commonack.files.held_file import HeldFile, lock_file, sync, sync_path
from commonack.files.pipes import ATOMIC_BYTES, unread_bytes, wait_for_room

STDOUT = "-"
# Without O_BINARY, Windows would turn each LF into CRLF.
_FLAGS = os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_BINARY", 0)
# How long a reader may block a daemon's write before that is logged.
_WARN_SECONDS = 1.0

_logger = logging.getLogger("commonack")


class ReopenError(RunError):
    """The file was moved, deleted or truncated, and its path can't be reopened just now."""


class Appender:
    """Appends to `path`, or writes to standard output for "-". Nothing is buffered.

    If a regular file is moved, deleted, replaced or truncated, its path is opened again. `prepare`
    is called with the path before each opening, and returns any bytes that must precede the
    `header`. An `exclusive` file is locked, so that no other such Appender can open it. Raises
    InputError if the first opening fails.

    Attributes:
        header: the bytes that are written first after each reopening.
        is_file: false for a pipe, a socket or a device.
        written: how many bytes have been written, to this file and to the rotated ones.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        prepare: Callable[[Path], bytes],
        *,
        exclusive: bool = False,
    ) -> None:
        self.name = "standard output" if path == STDOUT else os.fspath(path)
        self.header = b""
        self.written = self._synced = 0
        self._prepare = prepare
        self._is_stdout = path == STDOUT
        self._is_exclusive = exclusive
        self._sync_error: OSError | None = None
        self._is_name_synced = self._is_stdout
        try:
            if self._is_stdout:
                self._file = HeldFile(Path(os.devnull), os.dup(sys.stdout.fileno()))
                self._unwritten = b""
            else:
                self._file, self._unwritten = self._open(Path(path))
        except OSError as error:
            raise InputError(f"cannot write {self.name}: {error.strerror}") from None
        status = os.fstat(self.descriptor)
        self.is_file = stat.S_ISREG(status.st_mode)
        self._size = status.st_size
        # Two kinds of file can't be rotated, so are not watched: a temporary file that never had a
        # name, and an open file on Windows, which refuses to move it.
        self._is_watched = self.is_file and status.st_nlink > 0 and os.name != "nt"

    @property
    def descriptor(self) -> int:
        return self._file.descriptor

    def start_with(self, header: bytes) -> None:
        """Add to the header, and also put that before the next write to the current file."""
        self.header += header
        self._unwritten += header

    def write(self, data: bytes) -> None:
        """Append all of `data`, and repeat the write if the file was rotated meanwhile.

        Raises ReopenError, or RunError if the write itself fails.
        """
        while True:
            if self._is_displaced() or self._was_truncated():
                self._reopen()
            self._append(self._unwritten + data)
            self._unwritten = b""
            # A file that was rotated during the write may already have been compressed without this
            # data. Writing it again risks a duplicate, which is better than a loss.
            if not self._is_displaced():
                return

    def reopen_if_moved(self) -> None:
        """Reopen the path now if the file was rotated. A failure is left for the next write."""
        with suppress(RunError):
            self.write(b"")

    def confirm(self) -> int:
        """How many of the `written` bytes are safe, whatever happens to this process.

        A file's bytes count once they would survive a power cut, and a pipe's once they have been
        read. Raises RunError if those since the last call may be lost.
        """
        if not self.is_file:
            return self.written - unread_bytes(self.descriptor)
        self._sync()
        if error := self._sync_error:
            self._sync_error = None
            raise RunError(f"cannot sync {self.name}: {error.strerror}")
        return self.written

    def clear(self) -> None:
        """Empty the file. Standard output, pipes and devices are left as they are."""
        if self.is_file and not self._is_stdout:
            os.ftruncate(self.descriptor, 0)
            self._size, self._unwritten = 0, self.header

    def close(self) -> None:
        self._file.close()

    def _open(self, path: Path, old: HeldFile | None = None) -> tuple[HeldFile, bytes]:
        """The open file, and what `prepare` returned. Raises OSError or InputError."""
        # Try the lock before `prepare`, which must not touch a file that another process writes.
        if self._is_exclusive and path.is_file() and not (old and old.is_at_path):
            with path.open("ab") as existing:
                self._lock(existing.fileno())
        start = self._prepare(path)
        if old and old.is_at_path:
            return old, start
        if old:
            old.make_successor(path)
        with ExitStack() as stack:
            file = stack.enter_context(closing(HeldFile(path, os.open(path, _FLAGS, 0o666))))
            if self._is_exclusive and path.is_file():
                self._lock(file.descriptor)
            stack.pop_all()
        return file, start

    def _lock(self, descriptor: int) -> None:
        try:
            lock_file(descriptor)
        except BlockingIOError:
            problem = f"{self.name} is in use by another commonack; give each its own"
            raise InputError(problem) from None
        except OSError:
            # Some file systems have no locks, and the file is of use without one.
            return

    def _sync(self) -> None:
        """Put what was written on the disk. A failure is kept for `confirm`."""
        try:
            if self._synced < self.written:
                sync(self.descriptor)
                self._synced = self.written
                if not self._is_name_synced:
                    # The folder may be unreadable, or have been removed.
                    with suppress(PermissionError, FileNotFoundError):
                        sync_path(self._file.path.parent)
                    self._is_name_synced = True
        except OSError as error:
            self._sync_error = error

    def _is_displaced(self) -> bool:
        """Whether the open file was moved, deleted or replaced."""
        file = self._file
        return self._is_watched and (file.deleted or not (self._is_stdout or file.is_at_path))

    def _was_truncated(self) -> bool:
        has_name = self._is_watched and not self._is_stdout
        return has_name and os.fstat(self.descriptor).st_size < self._size

    def _reopen(self) -> None:
        old = self._file
        if self._is_stdout or (old.deleted and old.is_at_path):
            raise ReopenError(f"{self.name} goes to a file that was deleted; restart commonack")
        try:
            if old.path.exists() and not old.path.is_file():
                raise ReopenError(f"{self.name} is no longer a regular file")
            self._sync()
            self._file, start = self._open(old.path, old)
        except OSError as error:
            raise ReopenError(f"cannot open {self.name} again: {error.strerror}") from None
        except InputError as error:
            raise ReopenError(error.problem) from None
        if self._file is not old:
            old.close()
            self._is_name_synced = False
        self._size, self._unwritten = os.fstat(self.descriptor).st_size, start + self.header

    def _append(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            try:
                rest = rest[os.write(self.descriptor, rest) :]
            except BlockingIOError:
                wait_for_room(self.descriptor, None)
            except OSError as error:
                self._take_back(len(data) - len(rest))
                raise RunError(f"cannot write {self.name}: {error.strerror}") from error
        self.written += len(data)
        if self.is_file:
            self._size = os.fstat(self.descriptor).st_size

    def _take_back(self, written: int) -> None:
        """Undo a partial write, as on a full disk, since half a record would corrupt the next."""
        if written and self.is_file:
            with suppress(OSError):
                end = os.lseek(self.descriptor, 0, os.SEEK_CUR)
                # Another process may share the file, and have appended to it since.
                if end == os.fstat(self.descriptor).st_size:
                    os.ftruncate(self.descriptor, end - written)
                    os.lseek(self.descriptor, end - written, os.SEEK_SET)


class JsonLines:
    """Writes objects as JSON lines through an `Appender`, and raises that class's errors.

    Daemons set `urgent`, which logs one warning if a slow reader blocks a write.
    """

    def __init__(
        self, path: str | os.PathLike[str], *, urgent: bool = False, exclusive: bool = False
    ) -> None:
        self.file = Appender(path, _end_last_line, exclusive=exclusive)
        self.encode = msgspec.json.Encoder().encode_lines
        self._urgent = urgent

    def start_with(self, item: object) -> None:
        """Make `item` the next line, and repeat it at the start of each file after a rotation."""
        self.file.start_with(self.encode([item]))

    def write(self, items: Iterable[object]) -> None:
        """Write one line for each item, and block until the operating system has taken them all."""
        self.write_encoded(self.encode(items))

    def write_encoded(self, data: bytes) -> None:
        """Like `write`, for lines that `encode` has made."""
        while True:
            written = self.offer(data, _WARN_SECONDS)
            data = data[written:]
            if not data:
                return
            if self._urgent:
                self._urgent = False
                _logger.warning("%s is read too slowly", self.file.name)

    def offer(self, data: bytes, seconds: float) -> int:
        """Write encoded lines, waiting at most `seconds` for room. Returns the bytes written."""
        if self.file.is_file or not data:
            self.file.write(data)
            return len(data)
        descriptor, done, deadline = self.file.descriptor, 0, time.monotonic() + seconds
        while done < len(data) and wait_for_room(descriptor, max(deadline - time.monotonic(), 0)):
            # As many whole lines as fit in one atomic pipe write, or else one longer line.
            end = data.rfind(b"\n", done, done + ATOMIC_BYTES) + 1 or data.index(b"\n", done) + 1
            self.file.write(data[done:end])
            done = end
        return done

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.file.close()


def _end_last_line(path: Path) -> bytes:
    """A newline if a crash left the file's last line unfinished, which would corrupt the next."""
    if not (path.is_file() and path.stat().st_size and os.access(path, os.R_OK)):
        return b""
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return b"" if file.read() == b"\n" else b"\n"
