"""The tables `[fleets.NAME]`: what a fleet may be called, and which options it may set."""

import difflib
import re
from collections.abc import Iterator, Mapping

from commonack.options.definitions import FLEET_OPTIONS, OPTIONS
from commonack.options.option import name_of

# Each fleet's own options, by the fleet's name.
FleetTables = Mapping[str, Mapping[str, object]]
MAX_FLEETS = 1000
# A name also stands in a sweep's columns and on a command line, so it has no dot and no space.
_NAME = re.compile(r"\w[\w-]{0,39}")


class FleetTableError(ValueError):
    """A mistake in the tables. `path` leads to it: the fleet's name, and then the option's."""

    def __init__(self, problem: str, *path: str) -> None:
        super().__init__(problem)
        self.path = path


def read_tables(tables: object) -> dict[str, dict[str, object]]:
    """The tables that a scenario or a program gave, with the options' proper names.

    The values are not looked at. Raises FleetTableError.
    """
    if not (isinstance(tables, Mapping) and tables):
        raise FleetTableError("write a table for each fleet, like [fleets.meters]")
    if len(tables) > MAX_FLEETS:
        raise FleetTableError(f"there may be at most {MAX_FLEETS} fleets")
    fleets = {fleet: dict(_options_in(fleet, table)) for fleet, table in tables.items()}
    spellings: dict[str, str] = {}
    for fleet in fleets:
        if (other := spellings.setdefault(name_of(fleet), fleet)) != fleet:
            raise FleetTableError(f"the names {other} and {fleet} are too much alike", fleet)
    return fleets


def _options_in(fleet: object, table: object) -> Iterator[tuple[str, object]]:
    if not (isinstance(fleet, str) and _NAME.fullmatch(fleet)):
        problem = f"a fleet's name has 1 to 40 letters, digits, - and _, unlike {fleet!r}"
        raise FleetTableError(problem, str(fleet))
    if not isinstance(table, Mapping):
        problem = f"{fleet} is no table; a fleet's options go under its name, like [fleets.meters]"
        raise FleetTableError(problem, fleet)
    seen = set()
    for key, value in table.items():
        name = name_of(str(key))
        if name in seen:
            raise FleetTableError(f"{name} is set twice", fleet, name)
        if name not in FLEET_OPTIONS:
            raise FleetTableError(_why_not(str(key)), fleet, name)
        seen.add(name)
        yield name, value


def _why_not(key: str) -> str:
    name = name_of(key)
    # In a table, `container` can only be a slip for `containers`.
    if name in (*OPTIONS, "version") and name != "container":
        return f"{name} can't differ between fleets; set it at the top level, before any fleet"
    close = difflib.get_close_matches(name, FLEET_OPTIONS, 1)
    hint = f"did you mean {close[0]}?" if close else f"a fleet has {', '.join(FLEET_OPTIONS)}"
    return f"there is no option {key!r}; {hint}"
