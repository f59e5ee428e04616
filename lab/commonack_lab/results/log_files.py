"""Reading log records from files, or from mixed output such as `docker compose logs`."""

import gzip
import io
import logging
import os
import re
import stat
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from pathlib import Path

import msgspec

from commonack.errors import InputError
from commonack.files.log import TAG_FIELD, VERSION, Record
from commonack.files.table import MAX_BYTES, MAX_LINES
from commonack.files.textfile import GZIP_MAGIC, MEBIBYTE, detect_encoding

STDIN = "-"
# The most characters read from one line; the rest is skipped. No record comes near this length.
_LONGEST_LINE = 2**20
_KEY = re.compile(rf'"{TAG_FIELD}"\s*:')
_RECORD_START = re.compile(rf'(?=\{{"{TAG_FIELD}":)')
# After rotation, a log is called NAME.log.2.gz or NAME.log-20260131, for instance.
_LOG_NAME = re.compile(r"\.(jsonl|log)([.-][0-9][0-9_.-]*)?(\.gz)?\Z")
_DECODER = msgspec.json.Decoder(Record)
_logger = logging.getLogger("commonack")


class _Versioned(msgspec.Struct):
    """Only a record's version, which can be read even if the rest has an unknown format."""

    version: int = VERSION


def log_files(path: str) -> list[str]:
    """A folder's *.jsonl and *.log files, rotated ones included, or else `path` itself."""
    if path == STDIN or not Path(path).is_dir():
        return [path]
    return sorted(str(file) for file in Path(path).iterdir() if _LOG_NAME.search(file.name))


def read_log(path: str, warn: Callable[[str], None] = _logger.warning) -> Iterator[Record]:
    """The records in a file, in a folder's logs, or on standard input for "-".

    Other lines are skipped, and a damaged record is skipped with a warning. Raises InputError if
    there is no record at all.
    """
    found = False
    for file in log_files(path):
        for record in _read_file(file, warn):
            found = True
            yield record
    if not found:
        raise InputError(f"{_name(path)} holds no log records; `--log` writes them")


def _name(path: str) -> str:
    return "standard input" if path == STDIN else path


def _read_file(path: str, warn: Callable[[str], None]) -> Iterator[Record]:
    damaged = []
    for number, line in _record_lines(path, warn):
        for text in _record_texts(line):
            try:
                version = msgspec.json.decode(text, type=_Versioned).version
                record = _DECODER.decode(text) if version == VERSION else None
            except (msgspec.DecodeError, RecursionError):
                damaged.append(number)
                continue
            if record is None:
                raise InputError(f"{_name(path)} is a version {version} log; upgrade commonack")
            yield record
    if damaged:
        warn(f"{_name(path)}, line {damaged[0]}: skipped a damaged record ({len(damaged)} in all)")


def _record_texts(line: str) -> Iterator[str]:
    """The parts of a line that look like records, without any prefix that Docker adds."""
    # A record cut short by a crash may be followed on its line by a whole one.
    for part in _RECORD_START.split(line):
        if "{" in part and _KEY.search(part):
            yield part[part.index("{") : part.rfind("}") + 1]


def _record_lines(path: str, warn: Callable[[str], None]) -> Iterator[tuple[int, str]]:
    """The lines that may hold records, each with its number."""
    try:
        with nullcontext(sys.stdin.buffer) if path == STDIN else Path(path).open("rb") as file:
            assert isinstance(file, io.BufferedReader)
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == GZIP_MAGIC else file
            text = io.TextIOWrapper(stream, detect_encoding(stream.peek(4)), errors="replace")
            may_be_endless = not stat.S_ISREG(os.fstat(file.fileno()).st_mode)
            try:
                yield from _search(text, _name(path), limited=may_be_endless)
            finally:
                text.detach()
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        warn(f"{_name(path)} can't be unpacked to its end: {error}")
    except OSError as error:
        raise InputError(f"cannot read {_name(path)}: {error.strerror}") from None


def _search(text: io.TextIOWrapper, name: str, *, limited: bool) -> Iterator[tuple[int, str]]:
    """Find the lines with a record's key. If `limited`, give up unless one comes early."""
    number = size = 0
    starts_line = True
    while piece := text.readline(_LONGEST_LINE):
        if starts_line:
            number += 1
        size += len(piece)
        if starts_line and _KEY.search(piece):
            limited = False
            yield number, piece
        elif limited and (size > MAX_BYTES or number > MAX_LINES):
            raise InputError(
                f"{name} holds no log records in its first {MAX_LINES:,} lines or "
                f"{MAX_BYTES // MEBIBYTE} MiB; if they come later, save it as a file"
            )
        starts_line = piece.endswith("\n")
