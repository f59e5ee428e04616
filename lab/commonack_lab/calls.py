"""The commands as functions. Each takes its command's options as keyword arguments.

They block until they are done, and use no event loop, so they also work inside a notebook's. They
read no COMMONACK_* variable.
"""

import inspect
import logging
import os
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any, Unpack, overload

from commonack.options.definitions import (
    OPTIONS,
    PLAN_DEFAULTS,
    RUN_DEFAULTS,
    PlanOptions,
    RunOptions,
    SimulateOptions,
    SweepOptions,
    names_of,
)
from commonack.options.given import Given
from commonack.options.option import is_list, split_varied
from commonack_lab.analysis.planning.plans import make_plans
from commonack_lab.experiments.comparison import Comparison
from commonack_lab.experiments.sweeping.sweep import Sweep
from commonack_lab.notebook import ByScheme, Plan, Rows, Summary, T, shown

_File = str | os.PathLike[str] | None
_Several = list[str] | tuple[str, ...]


@overload
def simulate(
    *, scheme: _Several, scenario: _File = ..., **options: Unpack[SimulateOptions]
) -> ByScheme[Summary]: ...
@overload
def simulate(
    *, scheme: str = ..., scenario: _File = ..., **options: Unpack[SimulateOptions]
) -> Summary | Any: ...
def simulate(
    *,
    scheme: str | _Several | None = None,
    scenario: _File = None,
    **options: Unpack[SimulateOptions],
) -> Summary | ByScheme[Summary]:
    """Run a network in virtual time, as in `simulate(uplink="erasure:0.1", max_tx=3, seed=1)`.

    Returns the summary, or a list of them for several schemes. Raises InputError for a bad option.
    """
    given = Given.from_arguments(names_of(SimulateOptions), {"scheme": scheme, **options}, scenario)
    return _one_or_all(_compare(given, live=False), scheme)


@overload
def run(
    *, scheme: _Several, scenario: _File = ..., **options: Unpack[RunOptions]
) -> ByScheme[Summary]: ...
@overload
def run(
    *, scheme: str = ..., scenario: _File = ..., **options: Unpack[RunOptions]
) -> Summary | Any: ...
def run(
    *, scheme: str | _Several | None = None, scenario: _File = None, **options: Unpack[RunOptions]
) -> Summary | ByScheme[Summary]:
    """Do what `simulate` does with real processes and sockets. Raises RunError if one fails."""
    arguments = {"scheme": scheme, **options}
    given = Given.from_arguments(names_of(RunOptions), arguments, scenario, RUN_DEFAULTS)
    return _one_or_all(_compare(given, live=True), scheme)


@overload
def plan(
    *, scheme: _Several = ..., scenario: _File = ..., **options: Unpack[PlanOptions]
) -> ByScheme[Plan]: ...
@overload
def plan(*, scheme: str, scenario: _File = ..., **options: Unpack[PlanOptions]) -> Plan | Any: ...
def plan(
    *, scheme: str | _Several | None = None, scenario: _File = None, **options: Unpack[PlanOptions]
) -> Plan | ByScheme[Plan]:
    """Choose B and L. Returns one scheme's plan, or a list of them, by default for every scheme.

    A plan that misses `target_failure` is returned too, and says so. Raises InputError for a bad
    option, or a case that has no formula.
    """
    arguments = {"scheme": scheme, **options}
    given = Given.from_arguments(names_of(PlanOptions), arguments, scenario, PLAN_DEFAULTS)
    with given.labelling_errors():
        return _one_or_all(shown(make_plans(given), Plan), scheme)


def sweep(
    *,
    scheme: str | _Several | None = None,
    scenario: _File = None,
    progress: Callable[[int, int], object] | None = None,
    **options: Unpack[SweepOptions],
) -> Rows:
    """Simulate a grid, as in `sweep(vary={"max_tx": [1, 2], "uplink.p": [0.1, 0.2]}, ...)`.

    Returns a dictionary for each point. A point that fails has its `error` there, and the others go
    on. With `out`, points are saved and resumed. `progress` is called with the points that are
    done and their total. Raises InputError for a bad option.
    """
    arguments: dict[str, object] = {"scheme": scheme, **options}
    # A list in place of an option's value is varied, like an array in a scenario.
    lists = [
        n for n, v in arguments.items() if is_list(v) and n not in ("vary", "scheme", "columns")
    ]
    pairs = [(name, arguments.pop(name)) for name in lists] + split_varied(
        options.get("vary") or ()
    )
    given = Given.from_arguments(names_of(SweepOptions), arguments | {"vary": pairs}, scenario)
    with given.labelling_errors():
        work = Sweep(given)
        report, total = progress or (lambda done, total: None), len(work.points)

        def update(done: int) -> None:
            report(done, total)

        work.run(progress=lambda *_: nullcontext(update))
    return Rows(work.rows, [axis.name for axis in work.axes])


def _compare(given: Given, *, live: bool) -> ByScheme[Summary]:
    with given.labelling_errors():
        comparison = Comparison(given, live=live)
        comparison.run()
        comparison.write_report()
    if not live and given["seed"] is None:
        logging.getLogger("commonack").info("seed=%d repeats this result", comparison.seed)
    return shown(comparison.summaries, Summary)


def _one_or_all(results: ByScheme[T], scheme: object) -> T | ByScheme[T]:
    return results if len(results) != 1 or is_list(scheme) else results[0]


def _list_options(call: Callable[..., object], keys: type, defaults: Mapping[str, object]) -> None:
    """Spell a call's options out in its signature, for `help` and for a notebook's completion."""
    signature, keyword = inspect.signature(call), inspect.Parameter.KEYWORD_ONLY
    own = [one for one in signature.parameters.values() if one.kind == keyword]
    options = [
        inspect.Parameter(
            n, keyword, default=defaults.get(n, OPTIONS[n].default), annotation=t.__origin__
        )
        for n, t in keys.__annotations__.items()
    ]
    call.__signature__ = signature.replace(parameters=own + options)  # type: ignore[attr-defined]


_list_options(simulate, SimulateOptions, {})
_list_options(run, RunOptions, RUN_DEFAULTS)
_list_options(plan, PlanOptions, PLAN_DEFAULTS)
_list_options(sweep, SweepOptions, {})
