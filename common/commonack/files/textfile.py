"""The one place that decodes users' text files, and escapes their text for display."""

import codecs
import io
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from os import PathLike

from commonack.errors import InputError

MEBIBYTE = 2**20
GZIP_MAGIC = b"\x1f\x8b"
# Byte-order marks. UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The first bytes of the files that people most often give in place of text.
_ARCHIVES = {
    b"PK\3\4": "a ZIP archive or a workbook",
    b".{257}ustar[ ]*\0": "a tar archive",
    b"BZh[1-9]1AY&SY": "packed with bzip2",
    b"\xfd7zXZ": "packed with xz",
    b"[(]\xb5/\xfd": "packed with zstd",
    GZIP_MAGIC: "packed twice",
}
# The texts that `files_from` has put in place of files, by their paths.
_held: ContextVar[Mapping[str, str]] = ContextVar("held")


def printable(text: str) -> str:
    """`text` with control codes and other invisible characters spelt out, as in \\x1b."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def detect_encoding(start: bytes) -> str:
    """The encoding that a file's first bytes declare, or UTF-8."""
    return next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")


def read_text(path: str | PathLike[str], most: int = MEBIBYTE) -> str:
    """Read a UTF-8 file, or one with a byte-order mark. Line endings are left as they are.

    It may be compressed with gzip. Raises InputError if it can't be read, or has over `most` bytes,
    packed or unpacked. A legacy code page is refused, not guessed.
    """
    if (held := _held.get({}).get(os.fspath(path))) is not None:
        return held
    return _decode(_read_bytes(path, path, most), path)


@contextmanager
def files_from(texts: Mapping[str, str]) -> Iterator[None]:
    """Within the block, `read_text` takes these paths' text from here, and not from the disk.

    Thus a sweep's workers need not share its files, and don't notice if one is edited meanwhile.
    """
    token = _held.set(texts)
    try:
        yield
    finally:
        _held.reset(token)


def read_standard_input(most: int) -> str:
    """Like `read_text`, for standard input. Uses descriptor 0, since Windows has no /dev/stdin."""
    return _decode(_read_bytes(0, "standard input", most), "standard input")


def _decode(data: bytearray, name: object) -> str:
    if kind := next((kind for mark, kind in _ARCHIVES.items() if re.match(mark, data, re.S)), None):
        raise InputError(f"{name} is {kind}; unpack it, or save it as plain text")
    encoding = detect_encoding(bytes(data[:4]))
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(f"{name}, line {line}: not UTF-8 text; save the file as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{name} is binary, or UTF-16 without a byte-order mark; save it as UTF-8")
    return text


def _read_bytes(source: str | PathLike[str] | int, name: object, most: int) -> bytearray:
    data = bytearray()
    try:
        with open(source, "rb", closefd=not isinstance(source, int)) as file:
            # A pipe or a device has no size, and may have no end.
            size = os.fstat(file.fileno()).st_size
            while max(size, len(data)) <= most:
                if not (chunk := file.read(65536)):
                    return _unpack(data, name, most) if data.startswith(GZIP_MAGIC) else data
                data += chunk
                if b"\0" in chunk and not _may_hold_nul(data):
                    # `_decode` refuses this, so the rest need not be read.
                    return data
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None
    raise InputError(f"{name} is larger than the limit of {most // MEBIBYTE} MiB")


def _may_hold_nul(data: bytearray) -> bool:
    """Whether a file starts as gzip, UTF-16 or UTF-32 does, in which zero bytes are usual."""
    return data.startswith(GZIP_MAGIC) or any(data.startswith(mark) for mark, _ in _MARKS)


def _unpack(packed: bytearray, name: object, most: int) -> bytearray:
    # Imported here, since a device agent seldom needs it and has little memory to spare.
    import gzip

    try:
        with gzip.GzipFile(fileobj=io.BytesIO(packed)) as file:
            # Seeking unpacks without keeping anything, so a bomb is refused in little memory.
            if file.seek(most + 1) > most:
                raise InputError(f"{name} unpacks to more than the limit of {most // MEBIBYTE} MiB")
            file.rewind()
            return bytearray(file.read())
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} is a damaged or incomplete gzip file: {error}") from None
