"""Appending to a file by its path, so that the file can be rotated at any moment."""

import os
import stat
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from commonack.errors import InputError, RunError
from commonack.files.held_file import HeldFile
from commonack.files.pipes import wait_for_room

STDOUT = "-"
# Without O_BINARY, Windows would turn each LF into CRLF.
_FLAGS = os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_BINARY", 0)


class ReopenError(RunError):
    """The file was moved, deleted or truncated, and its path can't be reopened just now."""


class Appender:
    """Appends to `path`, or writes to standard output for "-". Nothing is buffered.

    If a regular file is moved, deleted, replaced or truncated, its path is opened again. `prepare`
    is called with the path before each opening, and returns any bytes that must precede the
    `header`. Raises InputError if the first opening fails.

    Attributes:
        header: the bytes that are written first after each reopening.
        is_file: false for a pipe, a socket or a device.
    """

    def __init__(self, path: str | os.PathLike[str], prepare: Callable[[Path], bytes]) -> None:
        self.name = "standard output" if path == STDOUT else os.fspath(path)
        self.header = b""
        self._prepare = prepare
        self._is_stdout = path == STDOUT
        try:
            self._unwritten = b"" if self._is_stdout else prepare(Path(path))
            descriptor = (
                os.dup(sys.stdout.fileno()) if self._is_stdout else os.open(path, _FLAGS, 0o666)
            )
            self._file = HeldFile(Path(os.devnull if self._is_stdout else path), descriptor)
        except OSError as error:
            raise InputError(f"cannot write {self.name}: {error.strerror}") from None
        status = os.fstat(descriptor)
        self.is_file = stat.S_ISREG(status.st_mode)
        self._size = status.st_size
        # Two kinds of file can't be rotated, so are not watched: a temporary file that never had a
        # name, and an open file on Windows, which refuses to move it.
        self._is_watched = self.is_file and status.st_nlink > 0 and os.name != "nt"

    @property
    def descriptor(self) -> int:
        return self._file.descriptor

    def start_with(self, header: bytes) -> None:
        """Set the header, and also put it before the next write to the current file."""
        self.header = header
        self._unwritten += header

    def write(self, data: bytes) -> None:
        """Append all of `data`, and repeat the write if the file was rotated meanwhile.

        Raises ReopenError, or RunError if the write itself fails.
        """
        while True:
            if self._is_displaced() or self._was_cut():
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

    def clear(self) -> None:
        """Empty the file. Standard output, pipes and devices are left as they are."""
        if self.is_file and not self._is_stdout:
            os.ftruncate(self.descriptor, 0)
            self._size, self._unwritten = 0, self.header

    def close(self) -> None:
        self._file.close()

    def _is_displaced(self) -> bool:
        """Whether the open file was moved, deleted or replaced."""
        file = self._file
        return self._is_watched and (file.deleted or not (self._is_stdout or file.is_at_path))

    def _was_cut(self) -> bool:
        has_name = self._is_watched and not self._is_stdout
        return has_name and os.fstat(self.descriptor).st_size < self._size

    def _reopen(self) -> None:
        old = self._file
        if self._is_stdout or (old.deleted and old.is_at_path):
            raise ReopenError(f"{self.name} goes to a file that was deleted; restart commonack")
        try:
            if old.path.exists() and not old.path.is_file():
                raise ReopenError(f"{self.name} is no longer a regular file")
            start = self._prepare(old.path)
            old.make_successor()
            self._file = HeldFile(old.path, os.open(old.path, _FLAGS, 0o666))
        except OSError as error:
            raise ReopenError(f"cannot open {self.name} again: {error.strerror}") from None
        except InputError as error:
            raise ReopenError(error.problem) from None
        old.close()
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
