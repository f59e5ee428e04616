"""The values that a command or a call was given, and where each came from.

The layers, from the lowest, are: the default, the preset, the scenario, a variable, and a flag or a
keyword argument. Commands and Python calls both get their values from `Given.from_layers`. A
fleet's own table is one more layer above all those, which `Given.for_fleet` adds.
"""

import difflib
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Self

from commonack.errors import InputError
from commonack.options.definitions import FLEET_OPTIONS, OPTIONS
from commonack.options.fleets import FleetTableError, FleetTables, read_tables
from commonack.options.option import FilePath, field_names, flag_name
from commonack.options.presets import PRESETS
from commonack.options.scenario import Scenario

PREFIX = "COMMONACK_"
# Takes an option's name and what the user gave, and returns its value. Raises ValueError.
Convert = Callable[[str, object], Any]


class Origin(IntEnum):
    """The source of an option's value, in rising order of precedence.

    Only DEFAULT is falsy, so an Origin's truth says whether the user set the option. A keyword
    argument counts as a FLAG.
    """

    DEFAULT = 0
    SCENARIO = 1
    VARIABLE = 2
    FLAG = 3
    FLEET = 4


def _convert(name: str, value: object) -> Any:
    return OPTIONS[name].convert(value)


@dataclass(frozen=True)
class Given(Mapping[str, Any]):
    """Each option's value, by its name.

    Attributes:
        as_flags: makes errors name options as a command does.
        fleets: each fleet's own options, as they were given.
        fleet: the name of the fleet that these values are for, if `for_fleet` made them.
    """

    by_name: Mapping[str, Any]
    origins: Mapping[str, Origin] = field(default_factory=dict)
    scenario: Scenario | None = None
    as_flags: bool = False
    fleets: FleetTables = field(default_factory=dict)
    fleet: str | None = None

    @classmethod
    def from_layers(
        cls,
        defaults: Mapping[str, object],
        scenario: Scenario | None,
        variables: Mapping[str, object],
        flags: Mapping[str, object],
        *,
        as_flags: bool = False,
        convert: Convert = _convert,
    ) -> Self:
        """The options that `defaults` names, each from the highest layer that sets it.

        Only that value is converted, so a bad one in a lower layer does no harm. Raises InputError.
        """
        layers = {
            Origin.SCENARIO: scenario.values_for(defaults) if scenario else {},
            Origin.VARIABLE: variables,
            Origin.FLAG: flags,
        }
        stated: dict[str, object] = {}
        origins: dict[str, Origin] = {}
        for origin, layer in layers.items():
            stated |= layer
            origins |= dict.fromkeys(layer, origin)
        fleets = scenario.fleets_for(defaults) if scenario else {}
        given = cls(defaults, origins, scenario, as_flags, fleets)._with_values(stated, convert)
        # The preset comes last, since any layer may name it. It fills only what none has set.
        preset = PRESETS.get(given.get("preset") or "", {})
        unset = {name: value for name, value in preset.items() if name not in stated}
        return replace(given, by_name={**given, **unset})

    @classmethod
    def from_arguments(
        cls,
        names: Collection[str],
        arguments: Mapping[str, object],
        scenario_file: FilePath | None = None,
        defaults: Mapping[str, object] = {},
    ) -> Self:
        """What a Python call was given. An argument of None is not given. Raises InputError.

        The argument `fleets` adds to the scenario's tables, and overrides what both have.
        """
        arguments = dict(arguments)
        fleets = arguments.pop("fleets", None)
        for name in arguments:
            if name not in names:
                raise InputError(no_such_option(name, names))
        given = cls.from_layers(
            defaults={name: defaults.get(name, OPTIONS[name].default) for name in names},
            scenario=None if scenario_file is None else Scenario(os.fspath(scenario_file), OPTIONS),
            variables={},
            flags={name: value for name, value in arguments.items() if value is not None},
        )
        return given if fleets is None else given.with_fleets(fleets)

    def __getitem__(self, name: str) -> Any:
        return self.by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.by_name)

    def __len__(self) -> int:
        return len(self.by_name)

    @property
    def scenario_file(self) -> str | None:
        return self.scenario.path if self.scenario else None

    def origin(self, name: str) -> Origin:
        return self.origins.get(name, Origin.DEFAULT)

    def is_explicit(self, name: str) -> bool:
        """Whether the option was set for this very use: by a flag, or in this fleet's own table.

        Such an option is an error where it doesn't apply. Others may be meant for another use.
        """
        return self.origin(name) == (Origin.FLAG if self.fleet is None else Origin.FLEET)

    def for_fleet(self, fleet: str) -> Self:
        """These options, with a fleet's own on top. Raises InputError for a bad value."""
        table = self.fleets[fleet]
        defaults = {name: OPTIONS[name].default for name in FLEET_OPTIONS}
        origins = {**self.origins, **dict.fromkeys(table, Origin.FLEET)}
        own = replace(self, by_name=defaults | dict(self), origins=origins, fleet=fleet)
        return own._with_values(table, _convert)

    def with_fleets(self, tables: object) -> Self:
        """These options, with more fleets or more options for some. Raises InputError."""
        fleets = dict(self.fleets)
        try:
            for fleet, table in read_tables(tables).items():
                stated = {name: value for name, value in table.items() if value is not None}
                fleets[fleet] = {**fleets.get(fleet, {}), **stated}
        except FleetTableError as error:
            raise InputError(str(error), option=".".join(["fleets", *error.path])) from None
        return replace(self, fleets=fleets)

    def label(self, name: str) -> str:
        """An option as the user wrote it, for an error message."""
        if self.fleet is not None and self.origin(name) == Origin.FLEET:
            written = f"fleets.{self.fleet}.{name}"
            in_file = self.scenario.fleets.get(self.fleet, {}) if self.scenario else {}
            if self.scenario and in_file.get(name) is self.fleets[self.fleet][name]:
                return f"{written} (from {self.scenario.place_of('fleets', self.fleet, name)})"
            return written
        written = flag_name(name) if self.as_flags else name
        if self.origin(name) == Origin.VARIABLE:
            written += f" (from {variable_name(name)})"
        elif self.origin(name) == Origin.SCENARIO and self.scenario:
            written += f" (from {self.scenario.place_of(name)})"
        is_inherited = self.fleet is not None and name in FLEET_OPTIONS
        return f"{written}, for the fleet {self.fleet}" if is_inherited else written

    def arguments_for(self, settings: type) -> dict[str, Any]:
        """The values of those options that are fields of this dataclass."""
        return {name: self[name] for name in field_names(settings) if name in self}

    def changed(self, values: Mapping[str, object]) -> Self:
        """These options, as if flags had set those values. Raises InputError for a bad one."""
        origins = {**self.origins, **dict.fromkeys(values, Origin.FLAG)}
        return replace(self, origins=origins)._with_values(values, _convert)

    def _with_values(self, values: Mapping[str, object], convert: Convert) -> Self:
        by_name = dict(self.by_name)
        for name, value in values.items():
            try:
                by_name[name] = convert(name, value)
            except ValueError as error:
                raise InputError(str(error), option=self.label(name)) from None
        return replace(self, by_name=by_name)

    @contextmanager
    def labelling_errors(self) -> Iterator[None]:
        """Make the block's errors name an option as the user wrote it."""
        try:
            yield
        except InputError as error:
            if error.option is None or error.option not in self:
                raise
            raise InputError(error.problem, option=self.label(error.option)) from None


def variable_name(name: str) -> str:
    return PREFIX + name.upper()


def no_such_option(name: str, names: Collection[str]) -> str:
    if name in OPTIONS:
        return f"the option {name} doesn't apply here"
    close = difflib.get_close_matches(name, names, 1)
    return f"there is no option {name!r}" + (f"; did you mean {close[0]}?" if close else "")
