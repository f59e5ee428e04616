"""A sweep from its options to its rows: checking the points, running them, and saving them."""

import functools
import hashlib
import logging
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from commonack.errors import InputError, check_integer
from commonack.files.channel_option import with_file
from commonack.files.table import MAX_BYTES
from commonack.files.textfile import files_from, read_text
from commonack.lora.regions import DEFAULT_REGION
from commonack.options import settings
from commonack.options.definitions import EXPERIMENT_OPTIONS, OPTIONS
from commonack.options.given import Given, Origin
from commonack.options.option import as_text
from commonack.options.presets import AUTO
from commonack_device.fleets import log_readings
from commonack_device.traffic.options import ReadReplay, message_source, read_replay
from commonack_device.traffic.sources import Replay
from commonack_lab.experiments.experiment import Progress, ShouldStop, check_cell, no_progress
from commonack_lab.experiments.from_options import experiments_of
from commonack_lab.experiments.overridden import overridden_warnings
from commonack_lab.experiments.sweeping import grid
from commonack_lab.experiments.sweeping.folder import (
    OWN_FILES,
    PAGE,
    PDF,
    TABLE,
    SweepFolder,
    open_folder,
)
from commonack_lab.experiments.sweeping.rows import ASKED_BITS, PARTS, Row, as_csv, row_of
from commonack_lab.experiments.sweeping.tasks import Measured, Task, run_locally, run_on_dask
from commonack_lab.experiments.system import usable_cores

_DEFAULT_SEED = 1
_MOST_WORKERS = 1024
# The limit of --messages and --until-failures. One summary holds this many with room to spare.
_MOST_MESSAGES = 8_000_000
# While points come in, results.csv is written anew at most this often.
_TABLE_SECONDS = 2

_logger = logging.getLogger("commonack")


class Sweep:
    """A grid of simulations.

    Making one checks every point, and raises InputError unless some can be simulated.
    """

    def __init__(self, given: Given) -> None:
        _check_options(given)
        self._given = given
        self._seed = _DEFAULT_SEED if given["seed"] is None else given["seed"]
        self.axes = grid.axes_of(given)
        self.points = list(grid.points_of(self.axes))
        self._fleet_options = self._fixed_fleet_options()
        self._files = self._read_files()
        # Each point that has been simulated or has failed, by its key.
        self._measured: dict[str, Measured] = {}
        self._tasks: dict[str, Task] = {}
        self._make_tasks()
        self._warnings = overridden_warnings(grid.with_varied_tables(given, self.axes))
        for warning in self._warnings:
            _logger.warning("%s", warning)

    @property
    def rows(self) -> list[Row]:
        """A row for each point that has been simulated or has failed, in the grid's order."""
        return [row for _, row in self._results()]

    def run(
        self, should_stop: ShouldStop = lambda: False, progress: Progress = no_progress
    ) -> None:
        """Simulate the points that the folder lacks, until `should_stop` says so."""
        out = self._given["out"]
        with open_folder(out, self._settings()) if out else nullcontext() as folder:
            if folder and (saved := folder.saved.keys() & self._tasks.keys()):
                _logger.info("%s has %d of the %d points", out, len(saved), len(self.points))
                self._measured |= {key: folder.saved[key] for key in saved}
            try:
                self._simulate(folder, should_stop, progress)
            finally:
                if folder and self._measured:
                    folder.replace(TABLE, as_csv(self.rows))
            has_results = any("error" not in one for one in self._measured.values())
            if folder and has_results and not should_stop():
                self._write_plots(folder)

    def _results(self) -> Iterator[tuple[grid.SweepPoint, Row]]:
        with_rounds = self._given["until_failures"] is not None
        parts = [part for part in PARTS if any(part in one for one in self._measured.values())]
        fleets = list(self._given.fleets)
        asked_bits = self._values_of("ack_bits")
        for point in self.points:
            if measured := self._measured.get(point.key):
                seed = point.seed(self._seed)
                row = row_of(point, seed, measured, fleets, with_rounds=with_rounds, parts=parts)
                if AUTO in asked_bits:
                    row[ASKED_BITS] = point.values.get("ack_bits", AUTO)
                yield point, row

    def _values_of(self, option: str) -> Sequence[Any]:
        """The values that the points have for a top-level option."""
        varied = (axis.values for axis in self.axes if axis.name == option)
        return next(varied, [self._given[option]])

    def _fixed_fleet_options(self) -> dict[tuple[str, str], Any]:
        """What the fleets' tables set for every point, by the fleet's name and the option's."""
        varied = {(axis.fleet, axis.option) for axis in self.axes if not axis.parameter}
        values = {}
        for fleet, table in self._given.fleets.items():
            own = self._given.for_fleet(fleet)
            for name in table:
                if (fleet, name) not in varied and name != "containers":
                    values[fleet, name] = own[name]
        return values

    def _read_files(self) -> dict[str, str]:
        """The text of each file that any point names."""
        given = self._given
        varied = {axis.name: axis for axis in self.axes if not axis.parameter}
        fixed = {name: value for name, value in given.items() if name not in varied}
        if "traffic" in fixed and message_source(given) != "traffic":
            del fixed["traffic"]
        paths = list(settings.input_files(fixed).items())
        for (fleet, option), value in self._fleet_options.items():
            path = settings.input_files({option: value}).get(option)
            paths.append((given.for_fleet(fleet).label(option), path))
        for name, axis in varied.items():
            for value in axis.values:
                resolved = grid.with_path_resolved(given, axis, value)
                paths.append((name, settings.input_files({axis.option: resolved}).get(axis.option)))
        texts = {}
        for option, path in paths:
            if path and path not in texts:
                try:
                    texts[path] = read_text(path, MAX_BYTES)
                except InputError as error:
                    raise InputError(error.problem, option=option) from None
        return texts

    def _make_tasks(self) -> None:
        read = functools.cache(read_replay)
        errors = []
        with files_from(self._files), _each_message_once():
            for point in self.points:
                try:
                    self._tasks[point.key] = self._task_at(point, read)
                except InputError as error:
                    errors.append((point, error))
                    self._measured[point.key] = {"error": str(error)}
        if errors:
            point, first = errors[0]
            if not self._tasks:
                raise first
            _logger.warning(
                "points that can't be run: %d, such as %s: %s", len(errors), point, first
            )

    def _task_at(self, point: grid.SweepPoint, read: ReadReplay) -> Task:
        given = self._given
        with given.labelling_errors():
            options = grid.options_at(given, self.axes, point, self._seed)
        with options.labelling_errors():
            [experiment] = experiments_of(options, read)
            if options["ack_bits"] != AUTO:
                for warning in check_cell(experiment):
                    _logger.warning("%s", warning)
            if given["until_failures"] and any(
                isinstance(fleet.traffic, Replay) for fleet in experiment.fleets
            ):
                raise InputError("a file's traffic can't be lengthened", option="until_failures")
        log_readings(options, experiment.fleets, with_warnings=False)
        return Task(options, failures=given["until_failures"], most_messages=given["messages"])

    def _settings(self) -> dict[str, Any]:
        """All that the results depend on, by which a folder knows whether it holds this sweep.

        A file is described by a digest of its content, so it may be moved. Defaults are left out,
        so that an option which a later version adds changes nothing.
        """

        def digest(path: str) -> str:
            return hashlib.sha256(self._files.get(path, "").encode()).hexdigest()[:16]

        def describe(name: str, value: Any) -> str:
            if name in ("uplink", "downlink"):
                return with_file(value, digest)
            return digest(value) if name == "traffic" else as_text(value)

        given = {**self._given, "seed": self._seed}
        names = [*EXPERIMENT_OPTIONS, "until_failures", "messages"]
        described: dict[str, Any] = {
            name: describe(name, given[name])
            for name in names
            if given[name] != OPTIONS[name].default
        }
        if self._given.fleets:
            # Their order decides their identifiers.
            described["fleets"] = list(self._given.fleets)
        for (fleet, name), value in self._fleet_options.items():
            described[f"fleets.{fleet}.{name}"] = describe(name, value)
        for axis in self.axes:
            kind = axis.name if axis.parameter else axis.option
            values = (grid.with_path_resolved(self._given, axis, value) for value in axis.values)
            described[f"the varied {axis.name}"] = sorted(describe(kind, v) for v in values)
            if axis.name != "seed":
                described.pop(axis.name, None)
        return described

    def _simulate(
        self, folder: SweepFolder | None, should_stop: ShouldStop, progress: Progress
    ) -> None:
        points = [point for point in self.points if point.key not in self._measured]
        written = time.monotonic()
        with (
            progress("sweep", len(self.points), "points") as update,
            closing(self._start([self._tasks[point.key] for point in points], should_stop)) as done,
        ):
            update(len(self._measured))
            for index, measured in done:
                point = points[index]
                self._measured[point.key] = measured
                if "error" in measured:
                    _logger.warning("%s failed: %s", point, measured["error"])
                elif folder:
                    folder.save(point.key, measured)
                if folder and time.monotonic() - written > _TABLE_SECONDS:
                    folder.replace(TABLE, as_csv(self.rows))
                    written = time.monotonic()
                update(len(self._measured))

    def _start(
        self, tasks: Sequence[Task], should_stop: ShouldStop
    ) -> Generator[tuple[int, Measured], None, None]:
        given = self._given
        # If both --dask and --workers are set, the one with the stronger origin applies.
        if tasks and given["dask"] and given.origin("dask") >= given.origin("workers"):
            return run_on_dask(tasks, self._files, given["dask"], should_stop)
        return run_locally(tasks, self._files, given["workers"] or usable_cores(), should_stop)

    def _write_plots(self, folder: SweepFolder) -> None:
        # Imported here because matplotlib takes a second to load.
        from commonack_lab.experiments.sweeping.page import render

        given = self._given
        varied = {axis.name for axis in self.axes}
        names = [*EXPERIMENT_OPTIONS, "until_failures"]
        shown = {name: given[name] for name in names if given.origin(name) and name not in varied}
        shown |= {"seed": self._seed}
        shown |= {f"fleets.{f}.{name}": value for (f, name), value in self._fleet_options.items()}
        regions = [region or DEFAULT_REGION for region in self._values_of("region")]
        page, pdf = render(self.axes, list(self._results()), shown, self._warnings, regions)
        folder.replace(PAGE, page)
        folder.replace(PDF, pdf)
        _logger.info("wrote %s, with .html and .pdf beside it", folder.path / TABLE)


def _check_options(given: Given) -> None:
    if given["workers"] is not None:
        check_integer("workers", given["workers"], 1, _MOST_WORKERS)
    if given.origin("workers") == given.origin("dask") == Origin.FLAG:
        raise InputError("the cluster has its own workers; leave one out", option="workers")
    if given["until_failures"] is not None:
        check_integer("until_failures", given["until_failures"], 1, _MOST_MESSAGES)
    elif given.origin("messages") == Origin.FLAG:
        raise InputError("applies only with --until-failures", option="messages")
    check_integer("messages", given["messages"], 1, _MOST_MESSAGES)
    if given["out"] == "":
        raise InputError("give a folder", option="out")
    if given["out"]:
        own = [str(Path(given["out"], name)) for name in OWN_FILES]
        settings.check_files(given, {"out": own})


@contextmanager
def _each_message_once() -> Iterator[None]:
    """Keep the points from all logging the same notes about their shared options."""
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        if record.getMessage() in seen:
            return False
        seen.add(record.getMessage())
        return True

    _logger.addFilter(is_new)
    try:
        yield
    finally:
        _logger.removeFilter(is_new)
