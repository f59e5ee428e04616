"""Printing a sweep's rows."""

import json
from collections.abc import Sequence

import click
from rich.table import Column
from rich.text import Text

from commonack.files.textfile import printable
from commonack_cli.printing.notices import logger
from commonack_cli.printing.tables import new_table, print_table
from commonack_lab.experiments.sweeping.rows import Row, overview, warnings_of


def show_rows(names: Sequence[str], rows: Sequence[Row], *, as_json: bool) -> None:
    """Print a table or JSON lines, then the commonest warnings. `names` are the varied options."""
    if as_json:
        for row in rows:
            click.echo(json.dumps(row, separators=(",", ":")))
    elif rows:
        header, *lines = (
            [Text(printable(cell)) for cell in line] for line in overview(names, rows)
        )
        table = new_table(*(Column(name, justify="right", overflow="fold") for name in header))
        for line in lines:
            table.add_row(*line)
        print_table(table)
    for point, warning in warnings_of(names, [row for row in rows if not row["error"]]):
        logger.warning("%s: %s", point, warning)
