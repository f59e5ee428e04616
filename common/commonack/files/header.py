"""Finding a table's delimiter and header, and telling other lines from rows of data."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple

from commonack.files.columns import NONE_CHOSEN, Chosen, Need, bare, mostly, normalise

# A cell that starts as a number does, or holds a time of day. A column's name seldom does.
_VALUE = re.compile(r"^[-+.\[]?\d|\d:\d\d")
# The words that a column may have in place of 1 and 0.
TRUTH_WORDS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
# Commas and spaces come last, since they also occur inside values.
_DELIMITERS = "\t;|, "
PADDING = ' "\t\xa0\ufeff'
# The header is sought in this many lines, since titles and notes may precede it.
_MAX_PREAMBLE = 20
# The most characters of a line that are examined as a possible header.
_MAX_HEADER = 65536


class Header(NamedTuple):
    """Where a table starts, with `line` counted from 0. A table with no header has no `names`.

    `width` is the usual number of cells in a row, and `named` the number of needs that it names.
    """

    line: int
    delimiter: str
    names: list[str]
    width: int
    named: int = 0


def find_header(text: str, needs: Sequence[Need], chosen: Chosen = NONE_CHOSEN) -> Header:
    """The line that names the most needs. Failing any, the first lines' shape decides."""
    matches = islice(re.finditer(r"([^\r\n]*)(\r\n?|\n|\Z)", text), 3 * _MAX_PREAMBLE)
    lines = [match[1][:_MAX_HEADER] for match in matches]
    unquoted = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    usual = next((d for d in _DELIMITERS if mostly(re.compile(f"[{d}]").search, unquoted)), ",")
    # A column's number is no sign of a header, since a row of data may well hold that number.
    wanted = [
        {normalise(name) for name in chosen.of(need).values() if not _VALUE.match(name)}
        for need in needs
    ]
    rows = [_cells(line, usual) for line in lines]
    width = usual_width(rows)
    spellings = {spelling for need in needs for spelling in need.spellings}
    ranked: list[tuple[tuple[int, ...], Header]] = []
    for index, line in enumerate(lines[:_MAX_PREAMBLE]):
        # More values above a line than a title has, such as `Date,2026-01-31`, are rows of data.
        full = (row for row in rows[:index] if len(row) >= width and _has_values(row, width))
        follows_data = sum(map(len, full)) > 2
        # A title has spaces too, so they delimit only where they do so in most lines.
        for delimiter in ",;\t|" + " " * (usual == " ") if '":' not in line else "":
            names = _cells(line, delimiter)
            known, exact = set(map(bare, names)), set(map(normalise, names))
            named = sum(
                bool(known & need.spellings.keys() or exact & own)
                for need, own in zip(needs, wanted, strict=True)
            )
            # `date` names two needs, and is still only one column.
            named = min(named, len(known & spellings | exact & set().union(*wanted)))
            own = sum(not exact.isdisjoint(need.roles) for need in needs)
            is_words = not any(map(_VALUE.search, names))
            # A known name may be chance, in a title or a remark, above all between spaces.
            if delimiter == " ":
                is_likely = is_words and not follows_data and len(names) >= width - 1
            else:
                is_likely = named > 1 or (is_words and (own > 0 or not follows_data))
            # A header may come again with more columns, and must not hide the rows above it.
            is_again = any(one.width > 1 and {*one.names} <= {*names} for _, one in ranked)
            if named and is_likely and not is_again:
                rank = (named + is_words, len(names) >= width, is_words, own, len(names) > 1)
                ranked.append((rank, Header(index, delimiter, names, len(names), named)))
    if ranked:
        return max(ranked, key=lambda pair: pair[0])[1]
    first = next((index for index, row in enumerate(rows) if _has_values(row, width)), 1)
    above = [index for index in range(first) if len(rows[index]) >= width and any(rows[index])]
    line, names = (above[-1], rows[above[-1]]) if above else (first, [])
    return Header(line, usual, names, width)


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.strip().lstrip("# ") if delimiter == " " else line
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter == " "), [])
    return [cell.strip(PADDING) for cell in cells]


def usual_width(rows: Iterable[Sequence[str]]) -> int:
    widths = Counter(len(row) for row in rows if any(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _has_values(row: Sequence[str], width: int) -> bool:
    """Whether a row is one of data, and not a title or a header."""
    is_value = (_VALUE.search(cell) or cell.casefold() in TRUTH_WORDS for cell in row)
    return len(row) >= min(width, 2) and any(is_value)


def is_filled(row: list[str]) -> bool:
    return bool("".join(row).strip(" \t\xa0\x1a"))


def is_comment(row: list[str]) -> bool:
    """Whether a row is a remark. One with numbers may be data, as of a device named #1."""
    return row[0].startswith("#") and (len(row) == 1 or not any(map(_VALUE.search, row)))


def is_header(row: list[str], names: list[str]) -> bool:
    """Whether a row is a header again: it has all of these names, or several and no value."""
    known = set(names) - {""}
    shared = known.intersection(cell.strip(PADDING) for cell in row)
    return bool(shared) and (shared == known or (len(shared) > 1 and not _has_values(row, 1)))
