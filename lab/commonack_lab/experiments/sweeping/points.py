"""A sweep's points: each one's options and its seed."""

import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

from commonack.channels.base import GIVEN_TWICE
from commonack.errors import InputError
from commonack.files.channel_option import open_channel
from commonack.lora.cell import parse_cell
from commonack.lora.regions import get_region
from commonack.options.given import Given, Origin
from commonack.options.option import as_text
from commonack_lab.experiments.sweeping.axes import SweepAxis

# Seeds have few enough digits for a spreadsheet to keep them all.
_SEEDS = 10**12
# The options that are refused as flags without another. If that one is varied, they may go unused.
_DEPENDENT = {"repair": ("confirm", "confirm_after"), "radio": ("sf", "region")}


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


def points_of(axes: Sequence[SweepAxis]) -> Iterator[SweepPoint]:
    names = [axis.name for axis in axes]
    for values in product(*(axis.values for axis in axes)):
        yield SweepPoint(dict(zip(names, values, strict=True)))


def located(given: Given, axis: SweepAxis, value: Any) -> Any:
    """An axis's value, with a path from a scenario made relative to that."""
    if isinstance(value, str) and axis.origin == Origin.SCENARIO and given.scenario:
        return given.scenario.resolve(axis.option, value)
    return value


def options_at(
    given: Given, axes: Sequence[SweepAxis], point: SweepPoint, sweep_seed: int
) -> Given:
    """The options of one point's simulation. Raises InputError for a model's bad parameter."""
    whole = [axis for axis in axes if not axis.parameter]
    values = {axis.option: located(given, axis, point.values[axis.name]) for axis in whole}
    for axis in axes:
        if axis.parameter:
            model = values.get(axis.option, given[axis.option])
            values[axis.option] = _with_parameter(given, axis, model, point.values[axis.name])
    changed = given.changed(values | {"seed": point.seed(sweep_seed)})
    optional = [name for axis in whole for name in _DEPENDENT.get(axis.option, ())]
    origins = {
        n: min(o, Origin.SCENARIO) if n in optional else o for n, o in changed.origins.items()
    }
    return replace(changed, by_name={**changed, "vary": None}, origins=origins, scenario=None)


def _with_parameter(given: Given, axis: SweepAxis, model: str | None, value: float) -> str:
    """The model's text with this value for the axis's parameter, in place of any that it has."""
    name, _, arguments = (model or "none").partition(":")
    if name.strip().lower() == "none":
        example = "lora" if axis.option == "radio" else "rayleigh"
        problem = f"to vary {axis.name}, give the model that has it, such as {example}"
        raise InputError(problem, option=axis.option)
    same = re.compile(rf"\s*{re.escape(axis.parameter).replace('_', '[-_]')}\s*=", re.IGNORECASE)
    kept = [part for part in arguments.split(",") if part and not same.match(part)]
    parts = [*kept, f"{axis.parameter}={as_text(value)}"]
    # A leading number has no name, as in erasure:0.1. If the model refuses to have both, then that
    # number is this parameter. Any other mistake is found when the point is checked.
    text = f"{name}:{','.join(parts)}"
    has_unnamed = bool(kept) and re.fullmatch(r"[\s\d.eE+-]+", kept[0])
    return (
        f"{name}:{','.join(parts[1:])}"
        if has_unnamed and _is_given_twice(given, axis, text)
        else text
    )


def _is_given_twice(given: Given, axis: SweepAxis, model: str) -> bool:
    try:
        if axis.option == "radio":
            parse_cell(model, get_region(given["region"]))
        else:
            open_channel(axis.option, model, given["airtime"])
    except InputError as error:
        return error.problem.endswith(GIVEN_TWICE)
    return False
