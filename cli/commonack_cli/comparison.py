"""Running an experiment for each scheme in turn, and showing them side by side."""

import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import click

from commonack.errors import InputError
from commonack.jsonlines import STDOUT, JsonLines
from commonack.log import Record, RecordSink
from commonack.net.tasks import STOP_SIGNALS
from commonack_cli import settings
from commonack_cli.messages import logger
from commonack_cli.progress import show_progress
from commonack_cli.results import require_delivery, show_results
from commonack_device.lines import read_lines
from commonack_device.traffic import Replay, Traffic
from commonack_lab.experiment import Experiment, ShouldStop
from commonack_lab.ledger import Ledger
from commonack_lab.summary import Summary, summarize

Runner = Callable[[Experiment, RecordSink, ShouldStop], None]


def compare(context: click.Context, runner: Runner) -> None:
    """A signal ends the experiments early; what they have measured is still shown."""
    values = context.params
    experiments = _experiments(context)
    streams = [name for name in ("output", "log") if values[name] == STDOUT]
    if streams and values["json"]:
        raise InputError("--json takes standard output, so give a file", option=streams[0])
    outputs = [experiment.output for experiment in experiments if experiment.output]
    logs = [values["log"]] if values["log"] else []
    settings.check_files(context, {"output": outputs, "log": logs})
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
                outdated.pop().clear()
            if values["log"]:
                files[values["log"]].write(records)

        try:
            for experiment in experiments:
                if not received:
                    summaries += summarize(_run_one(runner, experiment, log, received))
        finally:
            show_results(summaries, as_json=values["json"], to_stderr=bool(streams))
    if received:
        logger.warning("stopped early by %s", signal.Signals(received[0]).name)
        context.exit(128 + received[0])
    require_delivery(summaries)


def _run_one(runner: Runner, experiment: Experiment, log: RecordSink, signals: list[int]) -> Ledger:
    ledger = Ledger()
    with show_progress(experiment.station.scheme, experiment.traffic.expected_messages) as update:

        def sink(records: Sequence[Record]) -> None:
            log(records)
            ledger.add(records)
            update(ledger.settled)

        runner(experiment, sink, lambda: bool(signals))
    return ledger


def _experiments(context: click.Context) -> list[Experiment]:
    values = context.params
    stations, device = settings.station_configs(values), settings.device_config(values)
    traffic = _traffic(context)
    experiments = []
    for station in stations:
        output = values["output"]
        if len(stations) > 1 and output and output != STDOUT:
            path = Path(output)
            if path.is_file() or not path.exists():
                output = str(path.with_stem(f"{path.stem}.{station.scheme}"))
        experiments.append(Experiment(station, device, traffic, output))
    return experiments


def _traffic(context: click.Context) -> Traffic:
    source = settings.message_source(context)
    if source == "traffic":
        return settings.file_traffic(context)
    devices = settings.device_range(context.params, None, at_random=False)
    if source == "stdin":
        return Replay(read_lines(devices))
    return settings.poisson_traffic(context.params, devices)


@contextmanager
def _note_signals() -> Iterator[list[int]]:
    received: list[int] = []
    before = [signal.signal(n, lambda n, _: received.append(n)) for n in STOP_SIGNALS]
    try:
        yield received
    finally:
        for number, handler in zip(STOP_SIGNALS, before, strict=True):
            signal.signal(number, handler)
