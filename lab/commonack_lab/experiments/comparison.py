"""Running an experiment for each scheme in turn, and writing the files that its options name."""

import functools
import gc
import logging
import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from commonack.errors import InputError
from commonack.files.appender import JsonLines
from commonack.files.log import Record, RecordSink
from commonack.net.tasks import require_unix
from commonack.options import settings
from commonack.options.definitions import LIVE_OPTIONS
from commonack.options.given import Given, Origin
from commonack.options.presets import AUTO
from commonack_device.fleets import check_live, log_readings
from commonack_device.traffic.options import message_source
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
from commonack_lab.experiments.overridden import overridden_warnings
from commonack_lab.results.ledger import Ledger
from commonack_lab.results.report_file import HtmlReport
from commonack_lab.results.run_status import PacedSummaries, final_status, running_status
from commonack_lab.results.summary import TrialSummary, summarize

Runner = Callable[[Experiment, RecordSink, ShouldStop], None]
# The options that describe a source of messages. Any other source has one, of its own name.
_SOURCE_OPTIONS = {
    "traffic": ("traffic", "columns", "keep_repeats", "speed"),
    "poisson": ("payload_bytes",),
}
# The devices' settings that the live page shows beside the station's.
_SHOWN_LIVE = "max_tx", "downlink", "repair"

_logger = logging.getLogger("commonack")


class Comparison:
    """One experiment for each scheme, live or simulated. Making it checks all the options.

    Attributes:
        seed: the seed that repeats a simulation, whether it was given or drawn.
        summaries: those measured so far, which a caller may show even if `run` has raised.
        warnings: those about the whole comparison, which no summary has. Its pages show them.
    """

    def __init__(self, given: Given, *, live: bool) -> None:
        self.seed: int | None = given["seed"]
        self.summaries: list[TrialSummary] = []
        self.warnings: list[str] = []
        self._given = given
        self._command = "run" if live else "simulate"
        self._page: RunPage | None = None
        if live:
            is_flag = given.origin("metrics") == Origin.FLAG
            self._page = RunPage(given["metrics"], given["page_hosts"], require_address=is_flag)
            self._runner = _live_runner(given, self._page)
        else:
            if self.seed is None:
                self.seed = secrets.randbelow(10**9)
            self._runner = functools.partial(simulator.simulate, seed=self.seed)
        experiments = experiments_of(given)
        self._outputs = [experiment.output for experiment in experiments if experiment.output]
        others = settings.files_named(given, "log", "report", "store", "pcap")
        settings.check_files(given, {"output": self._outputs} | others)
        self._report = HtmlReport(given.get("report"))
        log_readings(given, experiments[0].fleets, with_warnings=False)
        if given["ack_bits"] == AUTO:
            experiments = with_planned_bits(experiments, self._warn)
        for experiment in experiments:
            for warning in check_cell(experiment):
                self._warn(warning)
        self._experiments = experiments
        if len(set(self._outputs)) > 1:
            names = ", ".join(self._outputs)
            _logger.info("each scheme's messages go to a file of its own: %s", names)

    def run(
        self, should_stop: ShouldStop = lambda: False, progress: Progress = no_progress
    ) -> None:
        """Fill `summaries`. Once `should_stop` says so, the experiments end early."""
        log_file = self._given.get("log")
        with ExitStack() as stack:
            if self._page:
                stack.enter_context(self._page.serving())
            paths = [*self._outputs, log_file] if log_file else self._outputs
            files = {path: stack.enter_context(JsonLines(path)) for path in paths}
            not_emptied = list(files.values())

            def log(records: Sequence[Record]) -> None:
                # An earlier run's files are emptied only once this one has really started.
                while records and not_emptied:
                    not_emptied.pop().file.clear()
                if log_file:
                    files[log_file].write(records)

            stack.enter_context(self._saying_how_it_ends(should_stop))
            for experiment in self._experiments:
                if self.summaries:
                    # The last fleet and its devices refer to each other, so only this frees them.
                    gc.collect()
                if not should_stop():
                    results = summarize(self._run_one(experiment, log, should_stop, progress))
                    self.summaries += [result.summary for result in results]
                    self._report.add(results)

    def write_report(self) -> None:
        """Write the HTML page, if one is wanted and there are results."""
        given = self._given
        # The page shows the logged settings, and these, which a log doesn't record.
        shown = {"preset": given["preset"]} | ({} if given.fleets else _traffic_options(given))
        if given["downlink_rate"]:
            shown |= {name: given[name] for name in ("downlink_rate", "downlink_bytes")}
        shown |= {"poll": given["poll"], "scenario": given.scenario_file, "seed": self.seed}
        options = {name: value for name, value in shown.items() if value is not None}
        of_fleets = {fleet: _traffic_options(given.for_fleet(fleet)) for fleet in given.fleets}
        self._report.write(self._command, options, of_fleets, self._page_warnings)

    def _warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            _logger.warning("%s", text)

    @property
    def _page_warnings(self) -> list[str]:
        return [*self.warnings, *overridden_warnings(self._given)]

    @contextmanager
    def _saying_how_it_ends(self, should_stop: ShouldStop) -> Iterator[None]:
        """After the block, warn of what is missing, and give the live page the summary."""
        title = "Failed"
        try:
            yield
            title = "Stopped early" if should_stop() else "Finished"
        except KeyboardInterrupt:
            title = "Stopped early"
            raise
        except Exception as error:
            self.warnings.append(f"the run failed: {error}")
            raise
        finally:
            if title == "Stopped early":
                self.warnings.append(
                    "the run was stopped early, so its last figures may be partial"
                )
            missing = [one.station.scheme for one in self._experiments[len(self.summaries) :]]
            if missing and self.summaries:
                verb = "gave no result" if title == "Failed" else "never ran"
                self._warn(f"{' and '.join(missing)} {verb}")
            if self._page:
                self._page.status = final_status(title, self.summaries, self._page_warnings)

    def _show_so_far(self, experiment: Experiment, summaries: Sequence[TrialSummary]) -> None:
        """Give the live page the experiment that is under way, with its summary if it has one."""
        assert self._page
        title, current = experiment.station.scheme, next(iter(summaries), None)
        if len(self._experiments) > 1:
            title += f", {len(self.summaries) + 1} of {len(self._experiments)}"
        shown = {}
        for name in _SHOWN_LIVE:
            value, *others = {getattr(fleet.config, name) for fleet in experiment.fleets}
            shown[name] = "differs by fleet" if others else value
        warnings = self._page_warnings
        self._page.status = running_status(title, self.summaries, current, warnings, shown)

    def _run_one(
        self, experiment: Experiment, log: RecordSink, should_stop: ShouldStop, progress: Progress
    ) -> Ledger:
        ledger, expected = Ledger(), experiment.expected_messages
        if self._page:
            show = functools.partial(self._show_so_far, experiment)
            show([])
            self._page.measure = PacedSummaries(ledger, show).update
        with progress(experiment.station.scheme, expected, "messages settled") as update:

            def sink(records: Sequence[Record]) -> None:
                log(records)
                ledger.add(records)
                update(ledger.settled)

            self._runner(experiment, sink, should_stop)
        return ledger


def _traffic_options(given: Given) -> dict[str, object]:
    source = message_source(given)
    names = _SOURCE_OPTIONS.get(source, [source])
    return {name: given[name] for name in names if given[name] is not None}


def _live_runner(given: Given, page: RunPage) -> Runner:
    require_unix("a live run, unlike `simulate`,")
    check_live(given)
    if any(one["poll"] for one in [given, *map(given.for_fleet, given.fleets)]):
        raise InputError("the devices of a live run receive nothing; use simulate", option="poll")
    if given["lorawan"]:
        raise InputError("is only a model; use simulate", option="lorawan")
    hours = given["rounds"] * given["round_ms"] / 3_600_000
    if hours > 1 and given["radio"]:
        _logger.info("these --rounds take %.1f hours, which `simulate` does in seconds", hours)
    options = {name: given[name] for name in LIVE_OPTIONS if name not in ("metrics", "page_hosts")}
    return functools.partial(run_live, page=page, **options)
