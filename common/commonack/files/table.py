"""Reading CSV files as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from os import PathLike
from typing import NamedTuple

from commonack.errors import InputError
from commonack.files.textfile import MEBIBYTE, read_text

MAX_BYTES = 256 * MEBIBYTE
MAX_LINES = 5_000_000
_DELIMITERS = ",;\t|"
# The header is sought in this many lines, since titles and notes may precede it.
_MAX_PREAMBLE = 20
# The most characters of a line that are examined as a possible header.
_MAX_HEADER = 65536
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]{1,2})?")
# A number like 1,234, whose comma could be a decimal comma or a thousands separator.
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


class Cell(NamedTuple):
    line: int
    text: str


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.strip()) is not None


def _read_lines(path: str | PathLike[str]) -> list[str]:
    text = read_text(path, MAX_BYTES)
    if text.count("\n") + text.count("\r") - text.count("\r\n") > MAX_LINES:
        raise InputError(f"{path} is longer than the limit of {MAX_LINES:,} lines; split it")
    return io.StringIO(text, newline="").readlines()


class Table:
    """A CSV file's `required` columns, and those of `optional` that it has. Raises InputError.

    The file must also have exactly one of the columns `one_of`, if any are named. Column names
    match in any letter case. Other columns and blank rows are ignored.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        required: Sequence[str],
        optional: Sequence[str] = (),
        one_of: Sequence[str] = (),
    ) -> None:
        self.path = path
        lines = _read_lines(path)
        start, self._delimiter, names = self._find_header(lines, required, one_of)
        if len(both := [name for name in one_of if name in names]) > 1:
            raise self.error(start + 1, f"there are columns {' and '.join(both)}; keep only one")
        wanted = [name for name in (*required, *optional, *one_of) if name in names]
        for name in wanted:
            if names.count(name) > 1:
                raise self.error(start + 1, f"there are two columns named {name}")
        self.columns: dict[str, list[Cell]] = {name: [] for name in wanted}
        places = {name: names.index(name) for name in wanted}
        width = max(index + 1 for index, name in enumerate(names) if name)
        for line, row in self._rows(lines, start):
            if len(row) <= max(places.values()):
                raise self.error(line, f"the row has only {len(row)} of the {width} columns")
            if "".join(row[width:]).strip():
                raise self.error(
                    line,
                    f"{len(row)} values under {width} column names; a value that holds "
                    f"{self._delimiter!r} needs quotes",
                )
            for name, place in places.items():
                self.columns[name].append(Cell(line, row[place]))

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {problem}")

    def numbers(self, name: str) -> list[float]:
        """A column of numbers, written with decimal points or with decimal commas."""
        cells = [
            Cell(line, text.strip().replace("\N{MINUS SIGN}", "-"))
            for line, text in self.columns[name]
        ]
        for line, text in cells:
            if not is_number(text) or len(text) > 64:
                raise self.error(line, f"{name} {text!r} is not a number like 12.5")
        commas = [cell for cell in cells if "," in cell.text]
        if commas and (
            any("." in text for _, text in cells)
            or (self._delimiter != ";" and all(_MAYBE_THOUSANDS.fullmatch(t) for _, t in commas))
        ):
            raise self.error(
                commas[0].line,
                f"the comma in {commas[0].text!r} could mark decimals or thousands; "
                f"write every {name} like 1234.5",
            )
        return [float(text.replace(",", ".")) for _, text in cells]

    def numbers_within(self, name: str, low: float, high: float) -> list[float]:
        """Like `numbers`, but raises InputError unless every value is from low to high."""
        values = self.numbers(name)
        for (line, text), value in zip(self.columns[name], values, strict=True):
            if not low <= value <= high:
                raise self.error(line, f"{name} must be from {low} to {high}, not {text.strip()}")
        return values

    def _find_header(
        self, lines: list[str], required: Sequence[str], one_of: Sequence[str]
    ) -> tuple[int, str, list[str]]:
        """The header's line index, the delimiter, and the normalised column names."""
        for index, line in enumerate(lines[:_MAX_PREAMBLE]):
            for delimiter in _DELIMITERS:
                cells = next(csv.reader([line[:_MAX_HEADER]], delimiter=delimiter), [])
                names = [re.sub(r"[\s-]+", "_", c.strip(' "\t\xa0').casefold()) for c in cells]
                if set(required) <= set(names) and (not one_of or set(one_of) & set(names)):
                    return index, delimiter, names
        if not "".join(lines).strip():
            raise InputError(f"{self.path} is empty")
        needed = [*required, " or ".join(one_of)] if one_of else required
        raise InputError(
            f"{self.path} has no header row with the columns {' and '.join(needed)}; "
            f"it starts with {lines[0].strip()[:60]!r}"
        )

    def _rows(self, lines: list[str], header: int) -> Iterator[tuple[int, list[str]]]:
        # Spaces after a delimiter are part of the value, unless the header has them too.
        spaced = self._delimiter + " " in lines[header]
        reader = csv.reader(
            lines[header + 1 :], delimiter=self._delimiter, skipinitialspace=spaced, strict=True
        )
        line = header + 2
        try:
            for row in reader:
                if "".join(row).strip(" \t\xa0\x1a"):
                    yield line, row
                line = header + 2 + reader.line_num
        except csv.Error as error:
            raise self.error(line, f"{error}; check the quotes") from None
