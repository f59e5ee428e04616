"""`--deny`: the file of devices that a station refuses (docs/files.md, "Denied devices")."""

import csv
import logging
import os
import re
from typing import NamedTuple

from commonack.errors import InputError
from commonack.files.columns import Need
from commonack.files.device_column import as_hardware_address
from commonack.files.table import read_csv
from commonack.files.textfile import MEBIBYTE, read_text
from commonack.ids import parse_device
from commonack.problems import JobHealth

VERSION = 1
MAX_BYTES = 16 * MEBIBYTE
_VERSION_LINE = re.compile(r"version\s*[= ]\s*(\S+)", re.IGNORECASE)
_HEADER = re.compile(r'(^|[,;\t|])[ "]*device[ "]*($|[,;\t|])', re.IGNORECASE)
_HEX_LINE = re.compile(r"(0x)?[0-9a-f:-]+", re.IGNORECASE)
_NUMBER = re.compile(r"[0-9]+|0x[0-9a-f]+", re.IGNORECASE)
# Ambiguous text: the length of an identifier as commonack prints it in hex, but all decimal digits.
_PRINTED_DIGITS = re.compile(r"[0-9]{8}|[0-9]{16}")

_logger = logging.getLogger("commonack")


class _ListedText(NamedTuple):
    line: int
    text: str


class DenyList:
    """The denied devices, read from a file. With no file, the list is empty.

    Raises InputError if the first read fails. A failed `reload` keeps the earlier list.
    """

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.devices = frozenset[int]() if path is None else read_denied(path)
        self.health = JobHealth(
            meanwhile="the earlier list stands",
            recovery="--deny is in order again",
        )
        self._path = path

    def reload(self) -> None:
        if self._path is None:
            return
        try:
            self.devices = read_denied(self._path)
        except InputError as error:
            self.health.fail(f"cannot use --deny: {error.problem}")
        else:
            self.health.succeed()
            _logger.info("devices that %s denies: %d", self._path, len(self.devices))


def read_denied(path: str | os.PathLike[str]) -> frozenset[int]:
    """Read a deny list: one identifier on each line, or a table with a `device` column.

    Nothing is guessed and no bad line is skipped, since a mistake would let a device in. Raises
    InputError.
    """
    try:
        return frozenset(_parse(cell, path) for cell in _cells(path))
    except InputError as error:
        raise InputError(error.problem, option="deny") from None


def _cells(path: str | os.PathLike[str]) -> list[_ListedText]:
    """The file's identifiers as text, each with its line number."""
    content = read_text(path, MAX_BYTES)
    lines = re.split(r"\r\n?|\n", content)
    cells = [
        _ListedText(number, text)
        for number, line in enumerate(lines, 1)
        if (text := line.partition("#")[0].strip(" \t\xa0\x1a\ufeff"))
    ]
    if cells and (stated := _VERSION_LINE.fullmatch(cells[0].text)):
        if stated[1] != str(VERSION):
            raise InputError(f"{path} is a version {stated[1]} list; upgrade commonack")
        del cells[0]
    header = next((cell for cell in cells if _HEADER.search(cell.text)), None)
    if header is None:
        return cells
    table = read_csv(path, content, [Need(["device"])])
    _check_titles(cells[: cells.index(header)], header, table.delimiter, path)
    column = map(_ListedText, table.lines, table.values["device"])
    return [cell for cell in column if not lines[cell.line - 1].lstrip().startswith("#")]


def _check_titles(
    titles: list[_ListedText], header: _ListedText, delimiter: str, path: object
) -> None:
    """Refuse a device above the header, where sorting a whole sheet puts its rows."""

    def split(line: _ListedText) -> list[str]:
        rows = csv.reader([line.text[: csv.field_size_limit()]], delimiter=delimiter)
        return [text.strip() for text in next(rows)]

    place = next((n for n, name in enumerate(split(header)) if name.lower() == "device"), 0)
    for title in titles:
        texts = title.text, *split(title)[place : place + 1]
        has_device = any(_NUMBER.fullmatch(t) or as_hardware_address(t) is not None for t in texts)
        if has_device or _HEX_LINE.fullmatch(title.text):
            raise InputError(f"{path}, line {title.line}: a device comes before the header")


def _parse(cell: _ListedText, path: object) -> int:
    text = cell.text.partition("#")[0].strip(' \t\xa0"')
    where = f"{path}, line {cell.line}"
    if _PRINTED_DIGITS.fullmatch(text) and not text.startswith("0"):
        raise InputError(
            f"{where}: {text} could be hex or decimal; write 0x{text} if it is as commonack "
            f"prints it, or else {int(text):#x}"
        )
    try:
        is_hex = not text.isdecimal() or _PRINTED_DIGITS.fullmatch(text)
        address = as_hardware_address(text) if is_hex else None
        return parse_device(text[:80]) if address is None else address
    except InputError as error:
        raise InputError(f"{where}: {error.problem}") from None
