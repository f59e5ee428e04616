"""Running an experiment for each scheme in turn, and writing the files that its options name."""

import functools
import gc
import logging
import secrets
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import chain

from commonack.errors import InputError
from commonack.files.jsonlines import JsonLines
from commonack.files.log import Record, RecordSink
from commonack.net.tasks import require_unix
from commonack.options import settings
from commonack.options.given import Given, Origin
from commonack.options.presets import AUTO
from commonack_lab.experiments import simulator
from commonack_lab.experiments.experiment import (
    Experiment,
    Progress,
    ShouldStop,
    check_cell,
    no_progress,
)
from commonack_lab.experiments.from_options import experiments_of, with_planned_bits
from commonack_lab.experiments.live import RunPage, run_live
from commonack_lab.results.ledger import Ledger
from commonack_lab.results.report import HtmlReport
from commonack_lab.results.summary import TrialSummary, summarize

Runner = Callable[[Experiment, RecordSink, ShouldStop], None]
_SHOWN_LIVE = "offered", "failure_rate", "failure_ci", "predicted_failure_rate", "silent_loss"

_logger = logging.getLogger("commonack")


class Comparison:
    """One experiment for each scheme, live or simulated. Making it checks all the options.

    Attributes:
        seed: the seed that repeats a simulation, whether it was given or drawn.
        summaries: those measured so far, which a caller may show even if `run` has raised.
    """

    def __init__(self, given: Given, *, live: bool) -> None:
        self.seed: int | None = given["seed"]
        self.summaries: list[TrialSummary] = []
        self._given, self._command = given, "run" if live else "simulate"
        is_flag = given.origin("metrics") == Origin.FLAG
        self._live_page = RunPage(given.get("metrics"), insist=is_flag)
        if live:
            self._runner = _live_runner(given, self._live_page)
        else:
            self.seed = secrets.randbelow(10**9) if self.seed is None else self.seed
            self._runner = functools.partial(simulator.simulate, seed=self.seed)
        experiments = experiments_of(given)
        self._outputs = [experiment.output for experiment in experiments if experiment.output]
        others = settings.files_named(given, "log", "report", "store", "pcap")
        settings.check_files(given, {"output": self._outputs} | others)
        self._page = HtmlReport(given.get("report"))
        settings.log_reading(given, experiments[0].traffic, with_warnings=False)
        is_auto = given["ack_bits"] == AUTO
        self._experiments = with_planned_bits(experiments) if is_auto else experiments
        for warning in dict.fromkeys(chain.from_iterable(map(check_cell, self._experiments))):
            _logger.warning("%s", warning)
        if len(set(self._outputs)) > 1:
            names = ", ".join(self._outputs)
            _logger.info("each scheme's messages go to a file of its own: %s", names)

    def run(
        self, should_stop: ShouldStop = lambda: False, progress: Progress = no_progress
    ) -> None:
        """Fill `summaries`. Once `should_stop` says so, the experiments end early."""
        log_file = self._given.get("log")
        with ExitStack() as stack:
            paths = [*self._outputs, *filter(None, [log_file])]
            files = {path: stack.enter_context(JsonLines(path)) for path in paths}
            outdated = list(files.values())

            def log(records: Sequence[Record]) -> None:
                # An earlier run's files are emptied only once this one has really started.
                while records and outdated:
                    outdated.pop().file.clear()
                if log_file:
                    files[log_file].write(records)

            for experiment in self._experiments:
                if self.summaries:
                    # The last experiment's devices refer to their fleet, so only this frees them.
                    gc.collect()
                if not should_stop():
                    results = summarize(self._run_one(experiment, log, should_stop, progress))
                    self.summaries += [result.summary for result in results]
                    self._page.add(results)

    def write_report(self) -> None:
        """Write the HTML page, if one is wanted and there are results."""
        given = self._given
        names = {"traffic": ("traffic", "columns", "speed"), "poisson": ("payload_bytes",)}
        source = settings.message_source(given)
        # These are the settings that a log doesn't record.
        shown = {name: given[name] for name in ("preset", *names.get(source, [source]))}
        shown |= {"scenario": given.scenario_file, "seed": self.seed}
        self._page.write(
            self._command, {n: value for n, value in shown.items() if value is not None}
        )

    def _run_one(
        self, experiment: Experiment, log: RecordSink, should_stop: ShouldStop, progress: Progress
    ) -> Ledger:
        ledger, expected = Ledger(), experiment.traffic.expected_messages
        self._live_page.measure = functools.partial(_outcomes_so_far, experiment, ledger)
        with progress(experiment.station.scheme, expected, "messages settled") as update:

            def sink(records: Sequence[Record]) -> None:
                log(records)
                ledger.add(records)
                update(ledger.settled)

            self._runner(experiment, sink, should_stop)
        return ledger


def _outcomes_so_far(experiment: Experiment, ledger: Ledger) -> dict[str, object] | None:
    """What the live page shows of a run that is under way."""
    if not ledger.settled:
        return None
    [(summary, _)] = summarize(ledger)
    device = experiment.device
    return {name: getattr(summary, name) for name in _SHOWN_LIVE} | {
        "settings": {"max_tx": device.max_tx, "downlink": device.downlink, "repair": device.repair}
    }


def _live_runner(given: Given, page: RunPage) -> Runner:
    require_unix("a live run, unlike `simulate`,")
    if given["decoded_gain_db"]:
        raise InputError(
            "a live device can't know that it was decoded; use simulate or plan",
            option="decoded_gain_db",
        )
    if (hours := given["rounds"] * given["round_ms"] / 3_600_000) > 1 and given["radio"]:
        _logger.info("these --rounds take %.1f hours, which `simulate` does in seconds", hours)
    options = {name: given[name] for name in settings.LIVE_OPTIONS if name != "metrics"}
    return functools.partial(run_live, page=page, **options)
