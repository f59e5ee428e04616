"""The columns that were read from a user's file, as text."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from commonack.errors import InputError
from commonack.files.textfile import MEBIBYTE

MAX_BYTES = 256 * MEBIBYTE
MAX_LINES = 5_000_000
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]{1,2})?")
# A number like 1,234, whose comma could be a decimal comma or a thousands separator.
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


class Cell(NamedTuple):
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
    columns: dict[str, list[Cell]]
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
            Cell(line, text.strip().replace("\N{MINUS SIGN}", "-"))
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
