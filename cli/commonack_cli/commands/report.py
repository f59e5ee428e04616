"""`commonack report`."""

import click

from commonack_cli.options import Command, options


@click.command(cls=Command)
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@options("json")
def report(paths: tuple[str, ...], json: bool) -> None:
    """Join the logs of stations and devices into the summary.

    A PATH is a file from --log, a folder of them, or - for standard input, as in
    `docker compose logs | commonack report -`.
    """
    from commonack_cli.results import require_delivery, show_results
    from commonack_lab.ledger import Ledger
    from commonack_lab.logfiles import read_log
    from commonack_lab.summary import summarize

    ledger = Ledger()
    for path in paths:
        ledger.add(read_log(path))
    summaries = summarize(ledger)
    show_results(summaries, as_json=json)
    require_delivery(summaries)
