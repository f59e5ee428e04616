"""What the lab's commands share: a long job's progress, and tables of results."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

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
from commonack_lab.results.summary_rows import TextTable, remarks_of, side_by_side, tables_of

_LINE_SECONDS = 10
# A longer label, such as a fleet's name, may be folded, to leave room for the figures.
_WIDEST_LABEL = 24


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
    _show(summaries, tables_of(summaries), as_json=as_json, to_stderr=to_stderr)


def require_delivery(summaries: Sequence[TrialSummary]) -> None:
    """Raise RunError, naming the stage, if a run delivered nothing."""
    for summary in summaries:
        if stage := stalled_stage(summary):
            raise RunError(f"nothing was delivered with {summary.scheme}: {stage}")


def show_by_scheme(
    plans: Sequence[SchemePlan],
    sections: Sequence[Mapping[str, Callable[[SchemePlan], str]]],
    *,
    as_json: bool,
) -> None:
    """Print the plans and their warnings. A section maps a row's label to its cells' function."""
    table = side_by_side([plan.scheme for plan in plans], plans, sections)
    _show(plans, [table], as_json=as_json, to_stderr=False)


def _show(
    results: Sequence[TrialSummary | SchemePlan],
    tables: Sequence[TextTable],
    *,
    as_json: bool,
    to_stderr: bool,
) -> None:
    """Print the results as their tables or as JSON lines, then their warnings on standard error."""
    if as_json:
        with JsonLines(STDOUT) as lines:
            lines.write(results)
    elif results:
        _print_tables(*map(_with_labels, tables), to_stderr=to_stderr)
    for scheme, text in remarks_of(results):
        logger.warning("%s: %s", scheme, text)


def _with_labels(text: TextTable) -> Table:
    corner, *names = map(Text, text.header)
    widest = max(len(row[0]) for section in text.sections for row in section)
    table = _new_table(
        Column(corner, no_wrap=widest <= _WIDEST_LABEL, overflow="fold"),
        *(Column(name, justify="right", overflow="fold") for name in names),
    )
    for section in text.sections:
        for row in section:
            table.add_row(*map(Text, row))
        table.add_section()
    return table


def show_table(lines: Sequence[Sequence[str]]) -> None:
    """Print a table, whose header is the first of the lines."""
    header, *rows = ([Text(printable(cell)) for cell in line] for line in lines)
    table = _new_table(*(Column(name, justify="right", overflow="fold") for name in header))
    for row in rows:
        table.add_row(*row)
    _print_tables(table)


def _new_table(*columns: Column) -> Table:
    return Table(*columns, box=box.HORIZONTALS, show_edge=False, padding=(0, 1, 0, 0))


def _print_tables(*tables: Table, to_stderr: bool = False) -> None:
    console = Console(stderr=to_stderr)
    if not console.is_terminal:
        console.width = 200
    for index, table in enumerate(tables):
        if index:
            console.print()
        console.print(table)
