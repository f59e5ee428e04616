"""The values that a command or a call was given, and where each came from.

The layers, from the lowest, are: the default, the preset, the scenario, a variable, and a flag or a
keyword argument. Commands and Python calls both get their values from `Given.from_layers`.
"""

import difflib
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Self

from commonack.errors import InputError
from commonack.options.definitions import OPTIONS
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


def _convert(name: str, value: object) -> Any:
    return OPTIONS[name].convert(value)


@dataclass(frozen=True)
class Given(Mapping[str, Any]):
    """Each option's value, by its name. `as_flags` makes errors name options as a command does."""

    by_name: Mapping[str, Any]
    origins: Mapping[str, Origin] = field(default_factory=dict)
    scenario: Scenario | None = None
    as_flags: bool = False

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
        given = cls(defaults, origins, scenario, as_flags)._with_values(stated, convert)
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
        """What a Python call was given. An argument of None is not given. Raises InputError."""
        for name in arguments:
            if name not in names:
                raise InputError(no_such_option(name, names))
        return cls.from_layers(
            defaults={name: defaults.get(name, OPTIONS[name].default) for name in names},
            scenario=None if scenario_file is None else Scenario(os.fspath(scenario_file), OPTIONS),
            variables={},
            flags={name: value for name, value in arguments.items() if value is not None},
        )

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

    def label(self, name: str) -> str:
        """An option as the user wrote it, for an error message."""
        written = flag_name(name) if self.as_flags else name
        if self.origin(name) == Origin.VARIABLE:
            return f"{written} (from {variable_name(name)})"
        if self.origin(name) == Origin.SCENARIO and self.scenario:
            return f"{written} (from {self.scenario.place_of(name)})"
        return written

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
