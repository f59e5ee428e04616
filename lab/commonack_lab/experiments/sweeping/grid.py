"""A sweep's grid: the axes that it varies, and each point's options and seed.

An axis comes from `--vary`, a scenario or a Python call. A point has one value of each axis.
"""

import difflib
import hashlib
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import product
from typing import Any, NamedTuple

from commonack.channels.base import GIVEN_TWICE
from commonack.errors import InputError
from commonack.files.channel_option import open_channel
from commonack.lora.cell import parse_cell
from commonack.lora.regions import get_region
from commonack.options.definitions import EXPERIMENT_OPTIONS, FLEET_OPTIONS, OPTIONS
from commonack.options.given import Given, Origin, no_such_option
from commonack.options.option import as_text, is_list, name_of, split_varied
from commonack_lab.experiments.overridden import is_overridden

_MOST_POINTS = 100_000
# The options whose value is a model, such as `rayleigh:snr_db=-5`.
_MODEL_OPTIONS = ("uplink", "downlink", "radio")
# The options that a sweep can vary.
_VARIABLE = [name for name in EXPERIMENT_OPTIONS if name not in ("preset", "columns")]
_NUMBER = r"\s*([+-]?(?:\d{1,30}\.?\d{0,30}|\.\d{1,30})(?:[eE][+-]?\d{1,2})?)\s*"
_RANGE = re.compile(f"{_NUMBER}:{_NUMBER}(?::{_NUMBER})?")
# The commas between values. A comma before `name=` belongs to a model, as in `ge:p=0.01,r=0.3`.
_BETWEEN_VALUES = re.compile(r",(?![^,:]*=)")
# The longest name of an axis is like `fleets.far.downlink.snr_db`.
_MOST_DOTS = 3
# Seeds have few enough digits for a spreadsheet to keep them all.
_SEEDS = 10**12
# For each option, those that are refused as flags unless it is on.
_DEPENDENT = {"repair": ("confirm", "confirm_after"), "radio": ("sf", "region", "max_duty")}


class SweepAxis(NamedTuple):
    """An option or one parameter of its model, and its values in order.

    The option is the `fleet`'s own, or else the top level's.
    """

    option: str
    parameter: str
    values: list[Any]
    origin: Origin
    fleet: str | None = None

    @property
    def path(self) -> str:
        """The option's full name, such as `fleets.far.downlink`."""
        return self.option if self.fleet is None else f"fleets.{self.fleet}.{self.option}"

    @property
    def name(self) -> str:
        return f"{self.path}.{self.parameter}" if self.parameter else self.path


class SweepPoint(NamedTuple):
    """One value of each axis, by the axis's name."""

    values: dict[str, Any]

    @property
    def key(self) -> str:
        """The same for equal points, whatever the order of the axes and the values' spelling."""
        return json.dumps({name: as_text(self.values[name]) for name in sorted(self.values)})

    def __str__(self) -> str:
        return ", ".join(f"{name}={as_text(value)}" for name, value in self.values.items())

    def seed(self, sweep_seed: int) -> int:
        digest = hashlib.sha256(f"{sweep_seed} {self.key}".encode()).digest()
        return int.from_bytes(digest) % _SEEDS


def axes_of(given: Given) -> list[SweepAxis]:
    """The sweep's axes. A name that is given twice has both lists of values. Raises InputError."""
    axes: dict[str, SweepAxis] = {}
    for origin, name, values in _sources(given):
        try:
            axis = _parse(given, name, values, origin)
        except ValueError as error:
            raise InputError(f"{name.strip()}: {error}", option=_place(given, origin)) from None
        set_by = _set_by(given, axis)
        if set_by == origin and axis.fleet is None and axis.option not in ("seed", "scheme"):
            raise InputError("it is both set and varied; leave one out", option=axis.option)
        earlier = axes.get(axis.name)
        if earlier and earlier.origin == origin:
            axis = axis._replace(values=list(dict.fromkeys(earlier.values + axis.values)))
        # The stronger origin wins, so a flag that sets an option beats a scenario that varies it.
        is_overruled = set_by > origin or (earlier and earlier.origin > origin)
        if not is_overruled:
            axes[axis.name] = axis
    count = math.prod(len(axis.values) for axis in axes.values())
    if count > _MOST_POINTS:
        raise InputError(
            f"that is {count:,} points, and the limit is {_MOST_POINTS:,}", option="vary"
        )
    if not axes:
        raise InputError("nothing is varied; give one like max_tx=1:8:1", option="vary")
    _check_effect(given, list(axes.values()))
    return list(axes.values())


def _place(given: Given, origin: Origin) -> str:
    """Where an axis of this origin was written, for an error message."""
    is_in_file = origin == Origin.SCENARIO
    return given.scenario.path if is_in_file and given.scenario else given.label("vary")


def _set_by(given: Given, axis: SweepAxis) -> Origin:
    """The origin of any single value that the axis's option has too."""
    if axis.parameter:
        return Origin.DEFAULT
    if axis.fleet is None:
        return given.origin(axis.option)
    # A fleet's table gives way to any axis, unless an argument has set the value in it.
    in_file = given.scenario.fleets.get(axis.fleet, {}) if given.scenario else {}
    value = given.fleets[axis.fleet].get(axis.option)
    return Origin.DEFAULT if value is None or value is in_file.get(axis.option) else Origin.FLAG


def with_varied_tables(given: Given, axes: Sequence[SweepAxis]) -> Given:
    """The options, with each fleet's table holding the first value of all that is varied in it."""
    for axis in axes:
        if axis.fleet is not None and not axis.parameter:
            given = _with_value(given, axis, axis.values[0])
    return given


def _check_effect(given: Given, axes: Sequence[SweepAxis]) -> None:
    """Raise InputError for a top-level axis whose points would differ only in their seeds."""
    given = with_varied_tables(given, axes)
    for axis in axes:
        if axis.fleet is None and given.fleets:
            whole = (one for one in axes if one.name == axis.option)
            values = next((one.values for one in whole), [given[axis.option]])
            cases = (replace(given, by_name={**given, axis.option: value}) for value in values)
            if all(is_overridden(case, axis.option) for case in cases):
                example = axis._replace(fleet=next(iter(given.fleets))).name
                raise InputError(
                    f"{axis.name}: every fleet's table overrides it, so vary a fleet's own, "
                    f"such as {example}",
                    option=_place(given, axis.origin),
                )


def _sources(given: Given) -> Iterator[tuple[Origin, str, object]]:
    """Everything that is varied, as its origin, its name and its values as they were given."""
    if "," in given["scheme"]:
        yield given.origin("scheme"), "scheme", given["scheme"]
    for name, values in _flattened(given.scenario.varied if given.scenario else []):
        # A scenario's other arrays are for other commands.
        if name in _VARIABLE or name not in OPTIONS:
            yield Origin.SCENARIO, name, values
    for name, values in _flattened(split_varied(given["vary"] or ())):
        yield given.origin("vary"), name, values


def _flattened(pairs: Sequence[tuple[str, object]]) -> Iterator[tuple[str, object]]:
    """TOML makes nested tables of a dotted key, as in `fleets.far.max_tx = [1, 2]`."""
    for name, values in pairs:
        if isinstance(values, Mapping) and values and name.count(".") < _MOST_DOTS:
            yield from _flattened(split_varied({name: values}))
        else:
            yield name, values


def _split_fleet(given: Given, name: str) -> tuple[str | None, str]:
    """The fleet that an axis's name starts with, if any, and the rest. Raises ValueError."""
    first, _, rest = name.partition(".")
    if first.strip() in given.fleets and name_of(first) not in ("fleets", *OPTIONS):
        raise ValueError(f"write a fleet's option like fleets.{first.strip()}.{rest or 'max_tx'}")
    if name_of(first) not in ("fleets", "fleet"):
        return None, name
    fleet, _, rest = map(str.strip, rest.partition("."))
    if name_of(first) == "fleet" or not rest:
        raise ValueError("write a fleet's option like fleets.NAME.max_tx")
    if not given.fleets:
        raise ValueError("there are no fleets; a scenario's [fleets.NAME] tables describe them")
    if fleet not in given.fleets:
        [closest] = difflib.get_close_matches(fleet, list(given.fleets), 1, cutoff=0)
        raise ValueError(f"there is no fleet {fleet!r}; did you mean {closest}?")
    return fleet, rest


def _parse(given: Given, name: str, values: Any, origin: Origin) -> SweepAxis:
    fleet, name = _split_fleet(given, name)
    typed, _, parameter = name.partition(".")
    option, parameter = name_of(typed), parameter.strip().lower()
    if option not in _VARIABLE:
        if option in OPTIONS:
            raise ValueError("a sweep can't vary this")
        raise ValueError(no_such_option(option, _VARIABLE))
    if fleet is not None and option not in FLEET_OPTIONS:
        raise ValueError(f"{option} can't differ between fleets; vary {name} for all of them")
    if parameter and option not in _MODEL_OPTIONS:
        raise ValueError(f"only {', '.join(_MODEL_OPTIONS)} have parameters")
    if not is_list(values):
        parts = [part.strip() for part in _BETWEEN_VALUES.split(as_text(values))]
        values = [value for part in parts if part for value in _expand(part)]
    convert = _parse_parameter if parameter else OPTIONS[option].convert
    converted: list[Any] = [convert(value) for value in values]
    if option == "scheme":
        converted = [scheme.strip().lower() for text in converted for scheme in text.split(",")]
    if not converted:
        raise ValueError("it has no values; write it like max_tx=1,2,4 or max_tx=1:8:1")
    # A dash stands for an underscore, except in the parameters 1-h and 1-k of `ge`.
    if parameter[:1].isalpha():
        parameter = parameter.replace("-", "_")
    return SweepAxis(option, parameter, list(dict.fromkeys(converted)), origin, fleet)


def _parse_parameter(value: object) -> float:
    try:
        number = float(as_text(value))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{value!r} is not a number")
    return number


def _expand(text: str) -> list[str]:
    """The values of a range FIRST:LAST:STEP, LAST included. Any other text is one value."""
    if not (match := _RANGE.fullmatch(text)):
        return [text]
    # Decimals are exact, so that 0.1:0.3:0.1 ends with 0.3.
    first, last, step = (Decimal(number or 1) for number in match.groups())
    if not step or (last - first) / step < 0:
        raise ValueError(f"steps of {step} don't lead from {first} to {last}")
    count = int((last - first) / step) + 1
    if count > _MOST_POINTS:
        raise ValueError(f"{text} has over {_MOST_POINTS:,} values")
    return [format((first + n * step).normalize(), "f") for n in range(count)]


def points_of(axes: Sequence[SweepAxis]) -> Iterator[SweepPoint]:
    names = [axis.name for axis in axes]
    for values in product(*(axis.values for axis in axes)):
        yield SweepPoint(dict(zip(names, values, strict=True)))


def with_path_resolved(given: Given, axis: SweepAxis, value: Any) -> Any:
    """An axis's value. If a scenario gave it, any path in it starts at the scenario's folder."""
    if isinstance(value, str) and axis.origin == Origin.SCENARIO and given.scenario:
        return given.scenario.resolve(axis.option, value)
    return value


def options_at(
    given: Given, axes: Sequence[SweepAxis], point: SweepPoint, sweep_seed: int
) -> Given:
    """The options of one point's simulation. Raises InputError for a model's bad parameter."""
    changed = given
    # A fleet may take its model from the top level, and a parameter is set within a model.
    for axis in sorted(axes, key=lambda axis: (axis.fleet is not None, bool(axis.parameter))):
        value = with_path_resolved(given, axis, point.values[axis.name])
        if axis.parameter:
            own = changed if axis.fleet is None else changed.for_fleet(axis.fleet)
            value = _with_parameter(given, axis, own[axis.option], value)
        changed = _with_value(changed, axis, value)
    changed = changed.changed({"seed": point.seed(sweep_seed)})
    whole = [axis for axis in axes if not axis.parameter]
    # A flag that depends on a varied option goes unused at some points. That is allowed of a
    # scenario's options, so the flag counts as one of those.
    optional = [name for axis in whole for name in _DEPENDENT.get(axis.option, ())]
    origins = {
        name: min(origin, Origin.SCENARIO) if name in optional else origin
        for name, origin in changed.origins.items()
    }
    # Only those of `repair` can be in a fleet's table, which loses them where they go unused.
    fleets = {
        fleet: {
            name: value
            for name, value in table.items()
            if name not in optional or changed.for_fleet(fleet)["repair"]
        }
        for fleet, table in changed.fleets.items()
    }
    by_name = {**changed, "vary": None}
    return replace(changed, by_name=by_name, origins=origins, scenario=None, fleets=fleets)


def _with_value(given: Given, axis: SweepAxis, value: Any) -> Given:
    if axis.fleet is None:
        return given.changed({axis.option: value})
    return given.with_fleets({axis.fleet: {axis.option: value}})


def _with_parameter(given: Given, axis: SweepAxis, model: str | None, value: float) -> str:
    """The model's text with this value for the axis's parameter, in place of any that it has."""
    name, _, arguments = (model or "none").partition(":")
    if name.strip().lower() == "none":
        example = "lora" if axis.option == "radio" else "rayleigh"
        problem = f"to vary {axis.name}, give the model that has it, such as {example}"
        raise InputError(problem, option=axis.path)
    same = re.compile(rf"\s*{re.escape(axis.parameter).replace('_', '[-_]')}\s*=", re.IGNORECASE)
    kept = [part for part in arguments.split(",") if part and not same.match(part)]
    parts = [*kept, f"{axis.parameter}={as_text(value)}"]
    # A leading number has no name, as in erasure:0.1. If the model refuses to have both, then that
    # number is this parameter. Any other mistake is found when the point is checked.
    text = f"{name}:{','.join(parts)}"
    has_leading_number = kept and re.fullmatch(r"[\s\d.eE+-]+", kept[0])
    if has_leading_number and _is_given_twice(given, axis, text):
        return f"{name}:{','.join(parts[1:])}"
    return text


def _is_given_twice(given: Given, axis: SweepAxis, model: str) -> bool:
    try:
        if axis.option == "radio":
            parse_cell(model, get_region(given["region"]))
        else:
            open_channel(axis.option, model, given["airtime"])
    except InputError as error:
        return error.problem.endswith(GIVEN_TWICE)
    return False
