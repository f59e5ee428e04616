"""A long job's progress: a bar on a terminal, and an occasional line anywhere else."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console

from commonack_cli.printing.notices import logger

_LINE_SECONDS = 10


@contextmanager
def show_progress(name: str, expected: float | None, unit: str) -> Iterator[Callable[[int], None]]:
    """Show progress during the block. Yields a function to call with the number done so far."""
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
