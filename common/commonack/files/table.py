"""Reading users' tables, such as CSV files as people and spreadsheets save them.

A reader states what it needs, as a `Need` for each column. `find_columns` matches those with the
file's own names, and `read_csv` returns the matching columns as a `Table` of text.
"""

import csv
import difflib
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from commonack.errors import InputError
from commonack.files.textfile import MEBIBYTE

MAX_BYTES = 256 * MEBIBYTE
MAX_LINES = 5_000_000
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]{1,2})?")
# A number like 1,234, whose comma could be a decimal comma or a thousands separator.
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
# The file's name for each role that the user has named, as in --columns.
Chosen = Mapping[str, str]
NONE_CHOSEN: Chosen = {}
# The least likeness of a name that is suggested for a missing column.
_NEAR = 0.4
_DELIMITERS = ",;\t|"
# The header is sought in this many lines, since titles and notes may precede it.
_MAX_PREAMBLE = 20
# The most characters of a line that are examined as a possible header.
_MAX_HEADER = 65536


class TableCell(NamedTuple):
    line: int
    text: str


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.strip()) is not None


@dataclass
class Table:
    """Some of a file's columns, each under the name of its role, such as "time".

    Attributes:
        format: what kind of file it is, as a user would say.
        counts_in: what a cell's `line` counts, which is "event" if they share lines.
        skipped: how many rows or events were left out, by their kind.
        notes: how the file was understood, where that wasn't stated in it.
        warnings: where that understanding may well be wrong.
    """

    path: object
    columns: dict[str, list[TableCell]]
    format: str = "CSV"
    delimiter: str = ","
    header_line: int = 1
    counts_in: str = "line"
    skipped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.path}, {self.counts_in} {line}: {problem}")

    def role_among(self, roles: Iterable[str]) -> str:
        """The first of these roles that the table has. It must have one."""
        return next(role for role in roles if role in self.columns)

    def numbers(self, name: str) -> list[float]:
        return list(map(float, self.number_texts(name)))

    def number_texts(self, name: str) -> list[str]:
        """A column of numbers with decimal points. The file may have decimal commas."""
        cells = [
            TableCell(line, text.strip().replace("\N{MINUS SIGN}", "-"))
            for line, text in self.columns[name]
        ]
        for line, text in cells:
            if not is_number(text) or len(text) > 64:
                raise self.error(line, f"{name} {text!r} is not a number like 12.5")
        commas = [cell for cell in cells if "," in cell.text]
        if commas and (
            any("." in text for _, text in cells)
            or (self.delimiter != ";" and all(_MAYBE_THOUSANDS.fullmatch(t) for _, t in commas))
        ):
            raise self.error(
                commas[0].line,
                f"the comma in {commas[0].text!r} could mark decimals or thousands; "
                f"write every {name} like 1234.5",
            )
        return [text.replace(",", ".") for _, text in cells]

    def numbers_within(self, name: str, low: float, high: float) -> list[float]:
        """Like `numbers`, but raises InputError unless every value is from low to high."""
        values = self.numbers(name)
        for (line, text), value in zip(self.columns[name], values, strict=True):
            if not low <= value <= high:
                raise self.error(line, f"{name} must be from {low} to {high}, not {text.strip()}")
        return values


class MissingColumnsError(InputError):
    """A file lacks a column. A reader whose columns can be named may add how to do that."""


class Need(NamedTuple):
    """One thing that a reader needs of a file, which any of the `roles` supplies.

    A column has a role if that is its name. Failing that, `aliases` gives the role for each name
    that other programs use, the best first.
    """

    roles: Sequence[str]
    aliases: Mapping[str, str] = {}
    required: bool = True

    def find(self, names: Sequence[str], chosen: Chosen, *, loosely: bool) -> dict[str, str]:
        """The name for each role that these names supply. Aliases count only if `loosely`."""
        if named := {role: chosen[role] for role in self.roles if role in chosen}:
            found = {role: _named(names, name) for role, name in named.items()}
            return found if all(found.values()) else {}
        found = {role: name for role in self.roles if (name := _named(names, role))}
        if found or not loosely:
            return found
        spellings = {_bare(name): name for name in reversed(names)}
        own_names = [(role, role) for role in self.roles]
        for alias, role in [*own_names, *self.aliases.items()]:
            if _bare(alias) in spellings:
                return {role: spellings[_bare(alias)]}
        return {}


def find_columns(
    names: Sequence[str], needs: Sequence[Need], chosen: Chosen, *, loosely: bool = True
) -> tuple[dict[str, str], list[Need]]:
    """The name for each role that was found, and the required needs that are unmet."""
    found = [need.find(names, chosen, loosely=loosely) for need in needs]
    unmet = [need for need, some in zip(needs, found, strict=True) if need.required and not some]
    return {role: name for some in found for role, name in some.items()}, unmet


def describe_missing(names: Sequence[str], unmet: Sequence[Need], chosen: Chosen) -> str:
    """Each missing column, with the name that is nearest to it."""

    def describe(need: Need) -> str:
        named = [chosen[role] for role in need.roles if role in chosen]
        wanted = [name for name in named if not _named(names, name)]
        # A role such as time_ms is a form of the first, and not worth naming.
        roles = [role for role in need.roles if not role.startswith(need.roles[0] + "_")]
        like = wanted if named else [*need.roles, *need.aliases]
        scores = [(_likeness(name, other), name) for name in names[:200] for other in like]
        score, nearest = max(scores, key=lambda pair: pair[0], default=(0, ""))
        hint = f" (the nearest is {nearest[:60]!r})" if score >= _NEAR else ""
        return (" and ".join(wanted) or " or ".join(roles)) + hint

    return ", and ".join(map(describe, unmet))


def note_aliases(found: Mapping[str, str], chosen: Chosen) -> list[str]:
    """A note for each column that was found by an alias, and that the user didn't choose."""
    aliased = [(r, n) for r, n in found.items() if r not in chosen and normalise(n) != r]
    return [f"{name[:60]} is taken as {role}" for role, name in aliased]


def parse_chosen(text: str, needs: Sequence[Need]) -> Chosen:
    """Read `role=name,...`. Raises InputError."""
    roles = [role for need in needs for role in need.roles]
    chosen: dict[str, str] = {}
    # A name may hold a comma, so only one before the next `role=` separates.
    for part in re.split(r",(?=\s*[\w-]+\s*=)", text.strip(" ,")):
        typed, _, name = (piece.strip() for piece in part.partition("="))
        role = normalise(typed)
        if not name:
            problem = f"{part!r} names no column; write it like time=A,device=B,payload=C"
        elif role not in roles:
            problem = f"{typed!r} is none of {', '.join(roles)}"
        elif role in chosen:
            problem = f"{role} is given twice"
        else:
            chosen[role] = name
            continue
        raise InputError(problem, option="columns")
    return chosen


def normalise(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.strip(' "\t\xa0').casefold())


def _named(names: Sequence[str], wanted: str) -> str:
    """The file's spelling of a name, or "". An exact match wins over one in another case."""
    if wanted in names:
        return wanted
    return next((name for name in names if normalise(name) == normalise(wanted)), "")


def _bare(name: str) -> str:
    """The letters and digits of a name's last dotted part, so that `Dev EUI` equals `a.devEui`."""
    return re.sub(r"[\W_]", "", name.rstrip(".").rpartition(".")[2].casefold().replace("μ", "u"))


def _likeness(name: str, other: str) -> float:
    return difflib.SequenceMatcher(None, _bare(name[:60]), _bare(other[:60])).ratio()


class Header(NamedTuple):
    """A possible header. `line` counts from 0, and `found` has the name for each of its roles."""

    line: int
    delimiter: str
    names: list[str]
    found: dict[str, str]
    unmet: list[Need]


def find_header(text: str, needs: Sequence[Need], chosen: Chosen = NONE_CHOSEN) -> Header:
    """The first line with every role's own name, or else the one that meets the most needs."""
    matches = re.finditer(r"([^\r\n]*)(\r\n?|\n|\Z)", text)
    lines = [match[1] for match in islice(matches, _MAX_PREAMBLE)]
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
    if text.count("\n") + text.count("\r") - text.count("\r\n") > MAX_LINES:
        raise InputError(f"{path} is longer than the limit of {MAX_LINES:,} lines; split it")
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
        alike = [other for other in names if normalise(other) == normalise(name)]
        # A column that the user chose is told from the others by its exact spelling.
        if (alike.count(name) if role in chosen else len(alike)) > 1:
            raise table.error(table.header_line, f"there are two columns named {normalise(name)}")
    places = {role: names.index(name) for role, name in found.items()}
    width = max(index + 1 for index, name in enumerate(names) if name)
    last = max(places.values())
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
            table.columns[role].append(TableCell(line, row[place]))
    return table


def _rows(table: Table, lines: list[str], header: int) -> Iterator[tuple[int, list[str]]]:
    """Each row after `lines[header]` that isn't blank, with the number of its first line."""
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
