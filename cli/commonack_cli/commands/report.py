"""`commonack report`."""

import click

from commonack.options import settings
from commonack.options.given import Given
from commonack_cli.command import Command, options

_EXAMPLES = """
# Summarize a station's and a device's logs, also as a page
commonack report station.jsonl device.jsonl --report run.html
"""


@click.command(cls=Command, examples=_EXAMPLES)
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@options("report", "json")
def report(paths: tuple[str, ...], given: Given) -> None:
    """Join the logs of stations and devices into the summary.

    A PATH is a file from --log, a folder of them, or - for standard input, as in
    `docker compose logs | commonack report -`.
    """
    from commonack_cli.printing import require_delivery, show_results
    from commonack_lab.results.ledger import Ledger
    from commonack_lab.results.log_files import log_files, read_log
    from commonack_lab.results.report import HtmlReport
    from commonack_lab.results.summary import summarize

    logs = [file for path in paths for file in log_files(path)]
    settings.check_files(given, settings.files_named(given, "report"), logs)
    page = HtmlReport(given["report"])
    ledger = Ledger()
    for path in paths:
        ledger.add(read_log(path))
    results = summarize(ledger)
    summaries = [result.summary for result in results]
    show_results(summaries, as_json=given["json"])
    page.add(results)
    page.write("report", {"logs": ", ".join(paths)})
    require_delivery(summaries)
