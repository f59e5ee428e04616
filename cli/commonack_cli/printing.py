"""What the lab's commands share: a long job's progress, and tables of results."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TypeVar

from rich import box, progress
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from commonack.errors import RunError
from commonack.files.appender import STDOUT, JsonLines
from commonack.files.textfile import printable
from commonack_cli.notices import logger
from commonack_lab.analysis.planning.plan import SchemePlan
from commonack_lab.results.summary import TrialSummary, stalled_stage
from commonack_lab.results.summary_rows import sections_for

T = TypeVar("T", TrialSummary, SchemePlan)
_LINE_SECONDS = 10


@contextmanager
def show_progress(name: str, expected: float | None, unit: str) -> Iterator[Callable[[int], None]]:
    """Show progress during the block: a bar on a terminal, and an occasional line anywhere else.

    Yields a function to call with the number done so far.
    """
    if not sys.stderr.isatty():
        yield _line_printer(name, expected, unit)
        return
    with progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.completed:,} " + unit),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    ) as bar:
        task = bar.add_task(name, total=expected)
        yield lambda done: bar.update(task, completed=done)


def _line_printer(name: str, expected: float | None, unit: str) -> Callable[[int], None]:
    last = time.monotonic()

    def update(done: int) -> None:
        nonlocal last
        if time.monotonic() - last >= _LINE_SECONDS:
            last = time.monotonic()
            total = f" of about {expected:,.0f}" if expected else ""
            logger.info("%s: %s%s %s", name, f"{done:,}", total, unit)

    return update


def show_results(
    summaries: Sequence[TrialSummary], *, as_json: bool, to_stderr: bool = False
) -> None:
    """Print the summaries and their warnings. `to_stderr` leaves standard output to data."""
    show_by_scheme(summaries, sections_for(summaries), as_json=as_json, to_stderr=to_stderr)


def require_delivery(summaries: Sequence[TrialSummary]) -> None:
    """Raise RunError, naming the stage, if a run delivered nothing."""
    for summary in summaries:
        if stage := stalled_stage(summary):
            raise RunError(f"nothing was delivered with {summary.scheme}: {stage}")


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
        table = _new_table()
        table.add_column(no_wrap=True)
        for column in columns:
            table.add_column(Text(column.scheme), justify="right", overflow="fold")
        for section in sections:
            for name, cell in section.items():
                table.add_row(name, *map(cell, columns))
            table.add_section()
        _print_table(table, to_stderr=to_stderr)
    for column in columns:
        for warning in column.warnings:
            logger.warning("%s: %s", column.scheme, warning)


def show_table(lines: Sequence[Sequence[str]]) -> None:
    """Print a table, whose header is the first of the lines."""
    header, *rows = ([Text(printable(cell)) for cell in line] for line in lines)
    table = _new_table(*(Column(name, justify="right", overflow="fold") for name in header))
    for row in rows:
        table.add_row(*row)
    _print_table(table)


def _new_table(*columns: Column) -> Table:
    return Table(*columns, box=box.HORIZONTALS, show_edge=False, padding=(0, 1, 0, 0))


def _print_table(table: Table, *, to_stderr: bool = False) -> None:
    console = Console(stderr=to_stderr)
    if not console.is_terminal:
        console.width = 200
    console.print(table)
