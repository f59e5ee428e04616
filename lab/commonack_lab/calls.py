"""The commands as functions. Each takes its command's options as keyword arguments.

They block until they are done, and use no event loop, so they also work inside a notebook's. They
read no COMMONACK_* variable.
"""

import logging
import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from typing import Any, Unpack, overload

from commonack.errors import InputError
from commonack.options.definitions import (
    PLAN_DEFAULTS,
    PLAN_OPTIONS,
    RUN_DEFAULTS,
    RUN_OPTIONS,
    SIMULATE_OPTIONS,
    SWEEP_OPTIONS,
    takes_options,
)
from commonack.options.fleets import FleetTables
from commonack.options.given import Given
from commonack.options.keywords import PlanKeywords, RunKeywords, SimulateKeywords, SweepKeywords
from commonack.options.option import FilePath, is_list, split_varied
from commonack_lab.analysis.planning.plans import make_plans
from commonack_lab.experiments.comparison import Comparison
from commonack_lab.experiments.overridden import warn_of_overridden
from commonack_lab.experiments.sweeping.sweep import Sweep
from commonack_lab.notebook import ByScheme, Plan, Rows, Summary, T, shown
from commonack_lab.results.log_files import STDIN
from commonack_lab.results.log_report import LogReport

_File = FilePath | None
_Fleets = FleetTables | None
_Several = list[str] | tuple[str, ...]


@overload
def simulate(
    *,
    scheme: _Several,
    scenario: _File = ...,
    fleets: _Fleets = ...,
    **options: Unpack[SimulateKeywords],
) -> ByScheme[Summary]: ...
@overload
def simulate(
    *,
    scheme: str = ...,
    scenario: _File = ...,
    fleets: _Fleets = ...,
    **options: Unpack[SimulateKeywords],
) -> Summary | Any: ...
@takes_options(SIMULATE_OPTIONS)
def simulate(
    *,
    scheme: str | _Several | None = None,
    scenario: _File = None,
    fleets: _Fleets = None,
    **options: Unpack[SimulateKeywords],
) -> Summary | ByScheme[Summary]:
    """Run a network in virtual time, as in `simulate(uplink="erasure:0.1", max_tx=3, seed=1)`.

    Returns the summary, or a list of them for several schemes. Raises InputError for a bad option.
    """
    given = Given.from_arguments(
        SIMULATE_OPTIONS, {"scheme": scheme, "fleets": fleets, **options}, scenario
    )
    return _one_or_all(_compare(given, live=False), scheme)


@overload
def run(
    *,
    scheme: _Several,
    scenario: _File = ...,
    fleets: _Fleets = ...,
    **options: Unpack[RunKeywords],
) -> ByScheme[Summary]: ...
@overload
def run(
    *,
    scheme: str = ...,
    scenario: _File = ...,
    fleets: _Fleets = ...,
    **options: Unpack[RunKeywords],
) -> Summary | Any: ...
@takes_options(RUN_OPTIONS, RUN_DEFAULTS)
def run(
    *,
    scheme: str | _Several | None = None,
    scenario: _File = None,
    fleets: _Fleets = None,
    **options: Unpack[RunKeywords],
) -> Summary | ByScheme[Summary]:
    """Do what `simulate` does with real processes and sockets. Raises RunError if one fails."""
    arguments = {"scheme": scheme, "fleets": fleets, **options}
    given = Given.from_arguments(RUN_OPTIONS, arguments, scenario, RUN_DEFAULTS)
    return _one_or_all(_compare(given, live=True), scheme)


@overload
def plan(
    *,
    scheme: _Several = ...,
    scenario: _File = ...,
    fleets: _Fleets = ...,
    **options: Unpack[PlanKeywords],
) -> ByScheme[Plan]: ...
@overload
def plan(
    *, scheme: str, scenario: _File = ..., fleets: _Fleets = ..., **options: Unpack[PlanKeywords]
) -> Plan | Any: ...
@takes_options(PLAN_OPTIONS, PLAN_DEFAULTS)
def plan(
    *,
    scheme: str | _Several | None = None,
    scenario: _File = None,
    fleets: _Fleets = None,
    **options: Unpack[PlanKeywords],
) -> Plan | ByScheme[Plan]:
    """Choose B and L. Returns one scheme's plan, or a list of them, by default for every scheme.

    A plan that misses `target_failure` is returned too, and says so. Raises InputError for a bad
    option, or a case that has no formula.
    """
    arguments = {"scheme": scheme, "fleets": fleets, **options}
    given = Given.from_arguments(PLAN_OPTIONS, arguments, scenario, PLAN_DEFAULTS)
    with given.labelling_errors():
        return _one_or_all(shown(make_plans(given), Plan), scheme)


@takes_options(SWEEP_OPTIONS)
def sweep(
    *,
    scheme: str | _Several | None = None,
    scenario: _File = None,
    fleets: _Fleets = None,
    progress: Callable[[int, int], object] | None = None,
    **options: Unpack[SweepKeywords],
) -> Rows:
    """Simulate a grid, as in `sweep(vary={"max_tx": [1, 2], "uplink.p": [0.1, 0.2]}, ...)`.

    Returns a dictionary for each point. A point that fails has its `error` there, and the others go
    on. With `out`, points are saved and resumed. `progress` is called with the points that are
    done and their total. Raises InputError for a bad option.
    """
    arguments: dict[str, object] = {"scheme": scheme, "fleets": fleets, **options}
    # A list in place of an option's value is varied, like an array in a scenario.
    pairs = _take_lists(arguments, but=("vary", "scheme", "fleets"))
    if isinstance(fleets, Mapping) and all(isinstance(one, Mapping) for one in fleets.values()):
        tables = arguments["fleets"] = {fleet: dict(table) for fleet, table in fleets.items()}
        for fleet, table in tables.items():
            pairs += _take_lists(table, f"fleets.{fleet}.")
    pairs += split_varied(options.get("vary") or ())
    given = Given.from_arguments(SWEEP_OPTIONS, arguments | {"vary": pairs}, scenario)
    with given.labelling_errors():
        work = Sweep(given)

        def update(done: int) -> None:
            if progress is not None:
                progress(done, len(work.points))

        work.run(progress=lambda *_: nullcontext(update))
    return Rows(work.rows, [axis.name for axis in work.axes])


def report(*logs: FilePath | Iterable[FilePath], report: _File = None) -> Summary | Any:
    """Join the logs of stations and devices, as in `report("station.jsonl", "devices/")`.

    Each of the `logs` is a file, a folder of them, or a list of those. `report` names an HTML page
    to write. Returns the summary, or a list of them if the logs have stations with different
    settings. Raises InputError for a log that can't be read, or if one side has none.
    """
    paths = []
    for log in logs:
        for path in log if isinstance(log, Iterable) and is_list(log) else [log]:
            if not isinstance(path, str | os.PathLike) or path == STDIN:
                raise InputError(f"{path!r} is not the path of a file or a folder", option="logs")
            paths.append(os.fsdecode(path))
    if not paths:
        raise InputError("give the files or folders that `log` wrote", option="logs")
    work = LogReport(paths, Given.from_arguments(["report"], {"report": report}))
    work.write_report()
    return _one_or_all(shown(work.summaries, Summary), scheme=None)


def _take_lists(
    arguments: dict[str, object], prefix: str = "", but: Iterable[str] = ()
) -> list[tuple[str, object]]:
    """Remove the lists that stand in place of options' values, and return them with their names."""
    kept = {"columns", *but}
    names = [name for name, value in arguments.items() if is_list(value) and name not in kept]
    return [(f"{prefix}{name}", arguments.pop(name)) for name in names]


def _compare(given: Given, *, live: bool) -> ByScheme[Summary]:
    with given.labelling_errors():
        comparison = Comparison(given, live=live)
        warn_of_overridden(given)
        comparison.run()
        comparison.write_report()
    if not live and given["seed"] is None:
        logging.getLogger("commonack").info("seed=%d repeats this result", comparison.seed)
    return shown(comparison.summaries, Summary)


def _one_or_all(results: ByScheme[T], scheme: object) -> T | ByScheme[T]:
    return results if len(results) != 1 or is_list(scheme) else results[0]
