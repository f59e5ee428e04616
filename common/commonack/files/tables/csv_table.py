"""Reading CSV files as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from commonack.errors import InputError
from commonack.files.tables import table as limits
from commonack.files.tables.columns import (
    NONE_CHOSEN,
    Chosen,
    MissingColumnsError,
    Need,
    describe_missing,
    find_columns,
    normalise,
    note_aliases,
)
from commonack.files.tables.table import Cell, Table

_DELIMITERS = ",;\t|"
# The header is sought in this many lines, since titles and notes may precede it.
_MAX_PREAMBLE = 20
# The most characters of a line that are examined as a possible header.
_MAX_HEADER = 65536


class Header(NamedTuple):
    """A possible header. `line` counts from 0, and `found` has the name for each of its roles."""

    line: int
    delimiter: str
    names: list[str]
    found: dict[str, str]
    unmet: list[Need]


def find_header(text: str, needs: Sequence[Need], chosen: Chosen = NONE_CHOSEN) -> Header:
    """The first line with every role's own name, or else the one that meets the most needs."""
    lines = [
        match[1] for match in islice(re.finditer(r"([^\r\n]*)(\r\n?|\n|\Z)", text), _MAX_PREAMBLE)
    ]
    headers = []
    for loosely in (False, True):
        for index, line in enumerate(lines):
            for delimiter in _DELIMITERS:
                cells = next(csv.reader([line[:_MAX_HEADER]], delimiter=delimiter), [])
                names = [cell.strip(' "\t\xa0') for cell in cells]
                found, unmet = find_columns(names, needs, chosen, loosely=loosely)
                headers.append(Header(index, delimiter, names, found, unmet))
                if not unmet:
                    return headers[-1]
    return min(headers, key=lambda header: (len(header.unmet), -len(header.names)))


def read_csv(path: object, text: str, needs: Sequence[Need], chosen: Chosen = NONE_CHOSEN) -> Table:
    """The columns that meet the `needs`, without blank rows. Raises InputError."""
    if text.count("\n") + text.count("\r") - text.count("\r\n") > limits.MAX_LINES:
        raise InputError(f"{path} is longer than the limit of {limits.MAX_LINES:,} lines; split it")
    if not text or text.isspace():
        raise InputError(f"{path} is empty")
    start, delimiter, names, found, unmet = find_header(text, needs, chosen)
    if unmet:
        raise MissingColumnsError(
            f"{path} has no header row with the columns that it needs: it lacks "
            f"{describe_missing(names, unmet, chosen)}, and has {', '.join(names)[:120]!r}"
        )
    table = Table(path, {role: [] for role in found}, delimiter=delimiter, header_line=start + 1)
    table.notes += note_aliases(found, chosen)
    for role, name in found.items():
        if sum(other == name if role in chosen else _same(other, name) for other in names) > 1:
            raise table.error(table.header_line, f"there are two columns named {normalise(name)}")
    places = {role: names.index(name) for role, name in found.items()}
    width, last = max(index + 1 for index, name in enumerate(names) if name), max(places.values())
    for line, row in _rows(table, io.StringIO(text, newline="").readlines(), start):
        if len(row) <= last:
            raise table.error(line, f"the row has only {len(row)} of the {width} columns")
        if "".join(row[width:]).strip():
            raise table.error(
                line,
                f"{len(row)} values under {width} column names; a value that holds "
                f"{delimiter!r} needs quotes",
            )
        for role, place in places.items():
            table.columns[role].append(Cell(line, row[place]))
    return table


def _same(one: str, other: str) -> bool:
    return normalise(one) == normalise(other)


def _rows(table: Table, lines: list[str], header: int) -> Iterator[tuple[int, list[str]]]:
    # Spaces after a delimiter are part of the value, unless the header has them too.
    spaced = table.delimiter + " " in lines[header]
    reader = csv.reader(
        lines[header + 1 :], delimiter=table.delimiter, skipinitialspace=spaced, strict=True
    )
    line = header + 2
    try:
        for row in reader:
            if "".join(row).strip(" \t\xa0\x1a"):
                yield line, row
            line = header + 2 + reader.line_num
    except csv.Error as error:
        raise table.error(line, f"{error}; check the quotes") from None
