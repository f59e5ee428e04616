"""The values that a command or a call was given, and where each came from."""

import difflib
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Self

from commonack.errors import InputError
from commonack.options.definitions import OPTIONS
from commonack.options.option import flag_name
from commonack.options.presets import PRESETS
from commonack.options.scenario import Scenario

PREFIX = "COMMONACK_"


class Origin(IntEnum):
    """The source of an option's value, in rising order of precedence.

    Only DEFAULT is falsy, so an Origin's truth says whether the user set the option. A keyword
    argument counts as a FLAG.
    """

    DEFAULT = 0
    SCENARIO = 1
    VARIABLE = 2
    FLAG = 3


@dataclass(frozen=True)
class Given(Mapping[str, Any]):
    """Each option's value, by its name. `as_flags` makes errors name options as a command does."""

    by_name: Mapping[str, Any]
    origins: Mapping[str, Origin] = field(default_factory=dict)
    scenario: Scenario | None = None
    as_flags: bool = False

    @classmethod
    def from_arguments(
        cls,
        names: Collection[str],
        arguments: Mapping[str, object],
        scenario_file: str | os.PathLike[str] | None = None,
        defaults: Mapping[str, object] = {},
    ) -> Self:
        """What a Python call was given. An argument of None is not given. Raises InputError."""
        for name in arguments.keys() - set(names):
            raise InputError(no_such_option(name, names))
        scenario = None if scenario_file is None else Scenario(os.fspath(scenario_file), OPTIONS)
        given = cls({n: defaults.get(n, OPTIONS[n].default) for n in names}, {}, scenario)
        in_file = scenario.values_for(names) if scenario else {}
        passed = {name: value for name, value in arguments.items() if value is not None}
        overridden = {name: value for name, value in in_file.items() if name not in passed}
        return given.changed(overridden, Origin.SCENARIO).changed(passed).with_preset()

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
            return f"{written} (from {PREFIX}{name.upper()})"
        if self.origin(name) == Origin.SCENARIO and self.scenario:
            return f"{written} (from {self.scenario.place_of(name)})"
        return written

    def changed(self, values: Mapping[str, object], origin: Origin = Origin.FLAG) -> Self:
        """These options with other values, which are checked for their types. Raises InputError."""
        changed = replace(self, origins={**self.origins, **dict.fromkeys(values, origin)})
        converted = dict(self.by_name)
        for name, value in values.items():
            try:
                converted[name] = OPTIONS[name].convert(value)
            except ValueError as error:
                raise InputError(str(error), option=changed.label(name)) from None
        return replace(changed, by_name=converted)

    def with_preset(self) -> Self:
        """These options, with the preset's values for those that the user has not set."""
        preset = PRESETS.get(self.get("preset") or "", {})
        unset = {name: value for name, value in preset.items() if not self.origin(name)}
        return replace(self, by_name={**self.by_name, **unset})

    @contextmanager
    def labelling_errors(self) -> Iterator[None]:
        """Make the block's errors name an option as the user wrote it."""
        try:
            yield
        except InputError as error:
            if error.option not in self or error.option is None:
                raise
            raise InputError(error.problem, option=self.label(error.option)) from None


def no_such_option(name: str, names: Collection[str]) -> str:
    close = difflib.get_close_matches(name, names, 1)
    if name in OPTIONS:
        return f"the option {name} doesn't apply here"
    return f"there is no option {name!r}" + (f"; did you mean {close[0]}?" if close else "")
