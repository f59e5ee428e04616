"""Reading log records from files, or from mixed output such as `docker compose logs`."""

import gzip
import io
import logging
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path

import msgspec

from commonack.errors import InputError
from commonack.files.log import TAG_FIELD, VERSION, Record
from commonack.files.textfile import GZIP_MAGIC, detect_encoding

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


def read_log(path: str) -> Iterator[Record]:
    """The records in a file, in a folder's logs, or on standard input for "-".

    Other lines are skipped, and a damaged record is skipped with a warning. Raises InputError if
    there is no record at all.
    """
    found = False
    for file in log_files(path):
        for record in _read_file(file):
            found = True
            yield record
    if not found:
        raise InputError(f"{_name(path)} holds no log records; `--log` writes them")


def _name(path: str) -> str:
    return "standard input" if path == STDIN else path


def _read_file(path: str) -> Iterator[Record]:
    damaged = []
    for number, line in enumerate(_lines(path), 1):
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
        _logger.warning(
            "%s, line %d: skipped a damaged record (%d in all)",
            *(_name(path), damaged[0], len(damaged)),
        )


def _record_texts(line: str) -> Iterator[str]:
    """The parts of a line that look like records, without any prefix that Docker adds."""
    # A record cut short by a crash may be followed on its line by a whole one.
    for part in _RECORD_START.split(line):
        if "{" in part and _KEY.search(part):
            yield part[part.index("{") : part.rfind("}") + 1]


def _lines(path: str) -> Iterator[str]:
    try:
        with nullcontext(sys.stdin.buffer) if path == STDIN else Path(path).open("rb") as file:
            assert isinstance(file, io.BufferedReader)
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == GZIP_MAGIC else file
            text = io.TextIOWrapper(stream, detect_encoding(stream.peek(4)), errors="replace")
            try:
                while line := text.readline(_LONGEST_LINE):
                    yield line
                    while len(line) == _LONGEST_LINE and not line.endswith("\n"):
                        line = text.readline(_LONGEST_LINE)
            finally:
                text.detach()
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        _logger.warning("%s can't be unpacked to its end: %s", _name(path), error)
    except OSError as error:
        raise InputError(f"cannot read {_name(path)}: {error.strerror}") from None
