"""Running an experiment for each scheme in turn, and showing them side by side."""

import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain

import click

from commonack.errors import InputError
from commonack.files.appender import STDOUT
from commonack.files.jsonlines import JsonLines
from commonack.files.log import Record, RecordSink
from commonack.net.tasks import STOP_SIGNALS
from commonack_cli.options import settings
from commonack_cli.options.definitions import AUTO
from commonack_cli.options.experiments import experiments_of, with_planned_bits
from commonack_cli.options.origins import scenario_file
from commonack_cli.printing.html_report import HtmlReport
from commonack_cli.printing.notices import logger, require_published
from commonack_cli.printing.progress import show_progress
from commonack_cli.printing.summaries import require_delivery, show_results
from commonack_lab.results.ledger import Ledger
from commonack_lab.results.summary import Result, Summary, summarize
from commonack_lab.running.experiment import Experiment, ShouldStop, check_cell

Runner = Callable[[Experiment, RecordSink, ShouldStop], None]


def compare(context: click.Context, runner: Runner, seed: int | None = None) -> None:
    """Run one experiment for each scheme with `runner`, and print the results side by side.

    A stop signal ends the experiments early; what they have measured is still shown.
    """
    values = context.params
    experiments = experiments_of(context)
    streams = [name for name in ("output", "log") if values[name] == STDOUT]
    if streams and values["json"]:
        raise InputError("--json takes standard output, so give a file", option=streams[0])
    outputs = [experiment.output for experiment in experiments if experiment.output]
    logs = [values["log"]] if values["log"] else []
    others = settings.files_named(values, "log", "report", "store", "pcap")
    settings.check_files(context, {"output": outputs} | others)
    page = HtmlReport(values["report"])
    if values["ack_bits"] == AUTO:
        experiments = with_planned_bits(experiments)
    for warning in dict.fromkeys(chain.from_iterable(map(check_cell, experiments))):
        logger.warning("%s", warning)
    if len(set(outputs)) > 1:
        logger.info("each scheme's messages go to a file of its own: %s", ", ".join(outputs))

    summaries: list[Summary] = []
    with ExitStack() as stack:
        received = stack.enter_context(_note_signals())
        files = {path: stack.enter_context(JsonLines(path)) for path in outputs + logs}
        outdated = list(files.values())

        def log(records: Sequence[Record]) -> None:
            # An earlier run's files are emptied only once this one has really started.
            while records and outdated:
                outdated.pop().file.clear()
            if values["log"]:
                files[values["log"]].write(records)

        def keep(results: Sequence[Result]) -> None:
            summaries.extend(result.summary for result in results)
            page.add(results)

        try:
            for experiment in experiments:
                if not received:
                    keep(summarize(_run_one(runner, experiment, log, received)))
        finally:
            show_results(summaries, as_json=values["json"], to_stderr=bool(streams))
            page.write(context.info_name or "", _settings_not_logged(context, seed))
    if received:
        logger.warning("stopped early by %s", signal.Signals(received[0]).name)
        context.exit(128 + received[0])
    require_delivery(summaries)
    for summary in summaries:
        require_published(summary.incidents)


def _settings_not_logged(context: click.Context, seed: int | None) -> dict[str, object]:
    """The settings that the HTML report shows but a log doesn't record."""
    values = context.params
    names = {"traffic": ("traffic", "speed"), "stdin": ("stdin",), "poisson": ("payload_bytes",)}
    shown = {name: values[name] for name in ("preset", *names[settings.message_source(context)])}
    shown |= {"scenario": scenario_file(context), "seed": seed or values["seed"]}
    return {name: value for name, value in shown.items() if value is not None}


def _run_one(runner: Runner, experiment: Experiment, log: RecordSink, signals: list[int]) -> Ledger:
    ledger = Ledger()
    with show_progress(experiment.station.scheme, experiment.traffic.expected_messages) as update:

        def sink(records: Sequence[Record]) -> None:
            log(records)
            ledger.add(records)
            update(ledger.settled)

        runner(experiment, sink, lambda: bool(signals) or ledger.nearly_full)
    if ledger.nearly_full:
        logger.warning("stopped early, at the limit of what one summary can hold")
    return ledger


@contextmanager
def _note_signals() -> Iterator[list[int]]:
    """Catch stop signals during the block. Yields the list that their numbers are added to."""
    received: list[int] = []
    before = [signal.signal(n, lambda n, _: received.append(n)) for n in STOP_SIGNALS]
    try:
        yield received
    finally:
        for number, handler in zip(STOP_SIGNALS, before, strict=True):
            signal.signal(number, handler)
