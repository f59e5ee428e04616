"""Printing one column, or one JSON line, for each scheme."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from commonack.files.appender import STDOUT, JsonLines
from commonack_cli.printing.notices import logger
from commonack_lab.analysis.planning.plan import SchemePlan
from commonack_lab.results.summary import TrialSummary

T = TypeVar("T", TrialSummary, SchemePlan)


def show_by_scheme(
    columns: Sequence[T],
    sections: Sequence[Mapping[str, Callable[[T], str]]],
    *,
    as_json: bool,
    to_stderr: bool = False,
) -> None:
    """Print summaries or plans as a table or JSON lines, then their warnings on standard error.

    Each of the `sections` maps a row's label to the function that formats its cells.
    """
    if as_json:
        with JsonLines(STDOUT) as lines:
            lines.write(columns)
    elif columns:
        table = new_table()
        table.add_column(no_wrap=True)
        for column in columns:
            table.add_column(Text(column.scheme), justify="right", overflow="fold")
        for section in sections:
            for name, cell in section.items():
                table.add_row(name, *map(cell, columns))
            table.add_section()
        print_table(table, to_stderr=to_stderr)
    for column in columns:
        for warning in column.warnings:
            logger.warning("%s: %s", column.scheme, warning)


def new_table(*columns: Column) -> Table:
    return Table(*columns, box=box.HORIZONTALS, show_edge=False, padding=(0, 1, 0, 0))


def print_table(table: Table, *, to_stderr: bool = False) -> None:
    console = Console(stderr=to_stderr)
    if not console.is_terminal:
        console.width = 200
    console.print(table)
