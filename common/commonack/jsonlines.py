"""Writing JSON lines to a file or to standard output."""

import os
import select
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Self

import msgspec

from commonack.errors import InputError, RunError

STDOUT = "-"


class JsonLines:
    """Appends to `path`, or writes to standard output for "-". Nothing is buffered.

    Raises InputError if the file can't be opened.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._encoder = msgspec.json.Encoder()
        self._name = "standard output" if path == STDOUT else os.fspath(path)
        try:
            if path == STDOUT:
                self._fd = os.dup(sys.stdout.fileno())
            else:
                self._fd = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(f"cannot write {self._name}: {error.strerror}") from None
        self._is_file = path != STDOUT and Path(path).is_file()
        if self._is_file and _ends_mid_line(Path(path)):
            self._write(b"\n")

    def write(self, items: Iterable[object]) -> None:
        """Raises RunError unless the operating system has taken every line."""
        self._write(self._encoder.encode_lines(items))

    def clear(self) -> None:
        """Empty the file. Standard output, pipes and devices are left as they are."""
        if self._is_file:
            os.ftruncate(self._fd, 0)

    def _write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            try:
                rest = rest[os.write(self._fd, rest) :]
            except BlockingIOError:
                select.select([], [self._fd], [])
            except OSError as error:
                raise RunError(f"cannot write {self._name}: {error.strerror}") from None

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
