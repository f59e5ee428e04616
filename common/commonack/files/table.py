"""Reading users' tables, such as CSV files as people and spreadsheets save them, and plain logs.

A `Sheet` finds the delimiter and any header, and has `choose_columns` pick from a sample of the
rows. It returns those columns as a `Table` of text, which a reader then parses column by column.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, compress, islice
from typing import Any, TypeVar

from commonack.errors import InputError
from commonack.files.columns import (
    NONE_CHOSEN,
    Chosen,
    Need,
    Sample,
    choose_columns,
    normalise,
    spelling_in,
)
from commonack.files.header import (
    PADDING,
    find_header,
    is_comment,
    is_filled,
    is_header,
    usual_width,
)
from commonack.files.textfile import MEBIBYTE

T = TypeVar("T")

MAX_BYTES = 256 * MEBIBYTE
MAX_LINES = 5_000_000
# About how many rows are examined to choose the columns.
SAMPLE_ROWS = 1000
# The unreadable rows that a log may have: this many or this share, and fewer than half.
_FEW_ROWS, _FEW_SHARE = 3, 0.05
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]{1,2})?")
# A number like 1,234, whose comma could be a decimal comma or a thousands separator.
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.strip()) is not None


@dataclass
class Table:
    """Some of a file's columns, each under the name of its role, such as "time".

    Attributes:
        values: the columns. A reader may add parsed ones, so that they lose the same rows.
        lines: where each row is in the file.
        names: the file's own name for each role.
        stated: the roles whose columns the user chose, or that have the role's very name.
        format: what kind of file it is, as a user would say.
        counts_in: what `lines` counts, which is "event" if rows share lines.
        skipped: how many rows or events were left out, by their kind.
        notes: how the file was understood, where that wasn't stated in it.
        warnings: where that understanding may well be wrong.
    """

    path: object
    values: dict[str, list[Any]] = field(default_factory=dict)
    lines: list[int] = field(default_factory=list)
    names: dict[str, str] = field(default_factory=dict)
    stated: set[str] = field(default_factory=set)
    format: str = "CSV"
    delimiter: str = ","
    header_line: int = 1
    counts_in: str = "line"
    skipped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    _most_unreadable: int = 0
    _first_fault: str = ""

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.path}, {self.counts_in} {line}: {problem}")

    def role_among(self, roles: Iterable[str]) -> str:
        """The first of these roles that the table has, or ""."""
        return next((role for role in roles if role in self.values), "")

    def name_columns(self, found: dict[str, str], chosen: Chosen) -> None:
        """Record where each role is read from, with a note for each that is a guess."""
        self.names = found
        self.stated = {r for r, name in found.items() if r in chosen.names or normalise(name) == r}
        for role, name in found.items():
            if role not in self.stated:
                self.notes.append(f"{'column ' * name.isdecimal()}{name[:60]} is taken as {role}")

    def allow_unreadable(self, rows: int) -> None:
        """Let a few of this many rows be unreadable. Raises InputError if more have been."""
        self._most_unreadable = min(max(_FEW_ROWS, int(rows * _FEW_SHARE)), max(rows - 1, 0) // 2)
        self._check_unreadable()

    def reject(self, line: int, problem: str) -> None:
        """Count a row as unreadable. Raises InputError if that is one too many."""
        if not self._first_fault:
            self._first_fault = f"{self.counts_in} {line}: {problem}"
            self.warnings.append(f"unreadable rows are skipped, such as {self._first_fault}")
        self.skipped["unreadable"] += 1
        self._check_unreadable()

    def _check_unreadable(self) -> None:
        if (count := self.skipped["unreadable"]) > self._most_unreadable:
            more = f" (at least {count:,} rows are unreadable, too many to skip)" * (count > 1)
            raise InputError(f"{self.path}, {self._first_fault}{more}")

    def parse(self, parse: Callable[[Any], T], values: Iterable[Any]) -> list[T]:
        """Parse one value for each row. A row for which that raises InputError is rejected."""
        results, unreadable = [], set()
        for row, value in enumerate(values):
            try:
                results.append(parse(value))
            except InputError as error:
                self.reject(self.lines[row], error.problem)
                unreadable.add(row)
        self.drop(unreadable)
        return results

    def drop(self, rows: Collection[int]) -> None:
        if rows:
            kept = [row not in rows for row in range(len(self.lines))]
            self.lines = list(compress(self.lines, kept))
            self.values = {role: list(compress(own, kept)) for role, own in self.values.items()}

    def number_texts(self, role: str) -> list[str]:
        """A column of numbers with decimal points. The file may have decimal commas."""
        name = self.names.get(role, role)[:60]

        def checked(text: str) -> str:
            text = text.strip().replace("\N{MINUS SIGN}", "-")
            if len(text) > 64 or not _NUMBER.fullmatch(text):
                raise InputError(f"{name} {text[:64]!r} is not a number like 12.5")
            return text

        texts = self.parse(checked, self.values[role])
        commas = [text for text in texts if "," in text]
        if commas and (
            any("." in text for text in texts)
            or (self.delimiter != ";" and all(map(_MAYBE_THOUSANDS.fullmatch, commas)))
        ):
            raise self.error(
                self.lines[texts.index(commas[0])],
                f"the comma in {commas[0]!r} could mark decimals or thousands; "
                f"write every {name} like 1234.5",
            )
        return [text.replace(",", ".") for text in texts] if commas else texts

    def numbers_within(self, role: str, low: float, high: float) -> list[float]:
        """A column of numbers. Raises InputError unless every one is from low to high."""
        texts = self.number_texts(role)
        numbers = list(map(float, texts))
        for line, text, number in zip(self.lines, texts, numbers, strict=True):
            if not low <= number <= high:
                raise self.error(line, f"{role} must be from {low} to {high}, not {text}")
        return numbers


def count_lines(text: str) -> int:
    """How many line endings a text has, of any kind."""
    return text.count("\n") + text.count("\r") - text.count("\r\n")


class Sheet:
    """A text as rows and named columns. A column with no name is known by its number, from 1.

    Making one raises InputError if the text is empty or too long.
    """

    def __init__(self, path: object, text: str, needs: Sequence[Need], chosen: Chosen) -> None:
        self._path, self._needs, self._chosen = path, needs, chosen
        self._length = count_lines(text)
        if self._length > MAX_LINES:
            raise InputError(f"{path} is longer than the limit of {MAX_LINES:,} lines; split it")
        if not text or text.isspace():
            raise InputError(f"{path} is empty")
        self._file = io.StringIO(text, newline="")
        self.header = find_header(text, needs, chosen)
        # As with `cut`, 3- is all of the line from the third column on.
        rests = [name for name in chosen.names.values() if re.fullmatch(r"[1-9]\d?-", name)]
        self._last = int(rests[0][:-1]) if rests else 0
        self.sample = self._take_sample()

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row below the header, with the number of its first line. Raises InputError."""
        start, delimiter, names, *_ = self.header
        self._file.seek(0)
        above = list(islice(self._file, start + bool(names)))
        line = first = len(above) + 1
        if self._last:
            # The last column is free text, in which quotes and delimiters mean nothing.
            for line, text in enumerate(self._file, first):
                yield line, text.rstrip("\r\n").split(delimiter.strip(" ") or None, self._last - 1)
            return
        # Spaces after a delimiter are part of the value, unless the header has them too.
        spaced = delimiter == " " or (bool(names) and delimiter + " " in above[-1])
        lines = map(str.strip, self._file) if delimiter == " " else self._file
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=spaced, strict=True)
        try:
            for row in reader:
                yield line, row
                line = first + reader.line_num
        except csv.Error as error:
            raise Table(self._path).error(line, f"{error}; check the quotes") from None

    def _take_sample(self) -> Sample:
        """The first rows, and others from all over the file, without any that stand out."""
        names, every, half = self.header.names, self._rows(), SAMPLE_ROWS // 2
        rows = [
            row
            for _, row in chain(
                islice(every, half), islice(every, 0, None, self._length // half + 1)
            )
            if is_filled(row) and not is_comment(row) and not is_header(row, names)
        ]
        width = usual_width(rows)
        rows = [row for row in rows if len(row) == width]
        sample: dict[str, list[str]] = {}
        blank = [""] * len(rows)
        for place, name in enumerate(names or [""] * width):
            key = name if name and name not in sample else str(place + 1)
            sample.setdefault(key, [row[place] for row in rows] if place < width else blank)
        return sample

    def choose(self) -> dict[str, str]:
        """The column for each role that the table supplies. Raises InputError."""
        numbered = {str(place): name for place, name in enumerate(self.sample, 1)}
        names = {
            role: spelling_in(self.sample, name) or numbered.get(name.removesuffix("-"), name)
            for role, name in self._chosen.names.items()
        }
        lack = "has no header row with the columns that it needs: it lacks"
        chosen = self._chosen._replace(names=names)
        return choose_columns(self._path, self.sample, self._needs, chosen, lack)

    def read(self, found: dict[str, str], *, is_log: bool = False) -> Table:
        """These columns. Only a log may have a few unreadable rows. Raises InputError."""
        start, delimiter, names, *_ = self.header
        table = Table(
            self._path, {r: [] for r in found}, delimiter=delimiter, header_line=start + 1
        )
        table.name_columns(found, self._chosen)
        for role, name in found.items():
            alike = [other for other in names if normalise(other) == normalise(name)]
            # A column that the user chose is told from the others by its spelling or its number.
            typed = self._chosen.names.get(role)
            if (len(alike) if typed is None else alike.count(name) * (not typed.isdecimal())) > 1:
                raise table.error(start + 1, f"there are two columns named {normalise(name)}")
        if is_log:
            table.allow_unreadable(self._length + 1)
        self._fill(table)
        if is_log:
            table.allow_unreadable(len(table.lines) + table.skipped["unreadable"])
        return table

    def _fill(self, table: Table) -> None:
        names, delimiter = self.header.names, self.header.delimiter
        known = set(names) - {""}
        targets, least, most = self._layout(table, list(self.sample), names)
        for line, row in self._rows():
            if not is_filled(row):
                continue
            if is_comment(row):
                table.skipped["comment"] += 1
            elif not known.isdisjoint(row) and is_header(row, names):
                # The columns may be in another order below a header that comes again.
                again = [cell.strip(PADDING) for cell in row]
                keys = [name or str(place) for place, name in enumerate(again, 1)]
                if lacking := [name for name in table.names.values() if name not in keys]:
                    raise table.error(line, f"a new header lacks {lacking[0]}; split the file")
                targets, least, most = self._layout(table, keys, again)
            elif len(row) < least:
                table.reject(line, f"the row has only {len(row)} of the {most} columns")
            elif len(row) > most and is_filled(row[most:]) and (names or delimiter != " "):
                advice = f"a value that holds {delimiter!r} needs quotes"
                table.reject(line, f"{len(row)} values under {most} column names; {advice}")
            else:
                table.lines.append(line)
                for column, place in targets:
                    column.append(row[place])

    def _layout(
        self, table: Table, keys: list[str], names: list[str]
    ) -> tuple[list[tuple[list[str], int]], int, int]:
        """Each of the table's columns with its place in a row, and a row's least and most cells."""
        targets = [(table.values[role], keys.index(name)) for role, name in table.names.items()]
        most = max((place for place, name in enumerate(names, 1) if name), default=len(keys))
        # Between spaces an empty value leaves no trace, so those after it would move to the left.
        is_exact = self.header.delimiter == " " and names and not self._last
        return targets, most if is_exact else max(place for _, place in targets) + 1, most


def read_csv(path: object, text: str, needs: Sequence[Need], chosen: Chosen = NONE_CHOSEN) -> Table:
    """The columns that meet the `needs`. Every row must be readable. Raises InputError."""
    sheet = Sheet(path, text, needs, chosen)
    return sheet.read(sheet.choose())
