"""Finding the schemes and channel models that other packages add through entry points.

A plug-in is imported only when it is named, so a broken one can't stop anything else.
"""

from functools import cache
from typing import TYPE_CHECKING, TypeVar

from commonack.channels.plugin import ChannelPlugin
from commonack.errors import InputError
from commonack.schemes import SCHEMES
from commonack.schemes.base import Scheme
from commonack.schemes.le import LinearEquations
from commonack.schemes.plugin import PluggedScheme, SchemePlugin, identifier_of

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

T = TypeVar("T")

SCHEME_GROUP, CHANNEL_GROUP = "commonack.schemes", "commonack.channels"


def get_scheme(name: str, solver: str = "builtin") -> Scheme:
    """The built-in scheme or the plug-in with this name. Only `le` uses the solver.

    Raises InputError for an unknown scheme or solver, or a plug-in that can't be loaded.
    """
    if name not in SCHEMES:
        return _scheme_plugin(name)
    equations = LinearEquations(solver)
    return equations if name == equations.name else SCHEMES[name]


def plugins_among(names: str | None) -> tuple[PluggedScheme, ...]:
    """The plug-ins in a list of schemes such as `ribbon,mine`. Raises InputError."""
    wanted = (name.strip().lower() for name in (names or "").split(","))
    return tuple(_scheme_plugin(name) for name in wanted if name and name not in SCHEMES)


def plugins_for(payload: bytes) -> list[PluggedScheme]:
    """Any installed plug-in whose identifier starts this payload. Raises InputError if broken."""
    names = (name for name in installed(SCHEME_GROUP) if name not in SCHEMES)
    return [_scheme_plugin(name) for name in names if payload.startswith(identifier_of(name))]


def channel_plugin(name: str) -> type[ChannelPlugin] | None:
    """The plug-in with this name, whose `_` are given as `-`. Raises InputError if it is broken."""
    for known in installed(CHANNEL_GROUP):
        if known.replace("_", "-") == name:
            return _load(CHANNEL_GROUP, known, ChannelPlugin)
    return None


@cache
def installed(group: str) -> dict[str, list["EntryPoint"]]:
    """The entry points of a group, by their names in lower case."""
    # Imported here, since a device agent without plug-ins has no memory to spare for it.
    from importlib.metadata import entry_points

    found: dict[str, list[EntryPoint]] = {}
    for entry in entry_points(group=group):
        found.setdefault(entry.name.lower(), []).append(entry)
    return found


@cache
def _scheme_plugin(name: str) -> PluggedScheme:
    if name not in (plugins := installed(SCHEME_GROUP)):
        choices = ", ".join(dict.fromkeys([*SCHEMES, *plugins]))
        raise InputError(f"no scheme {name!r}; choose from {choices}", option="scheme")
    try:
        kind = _load(SCHEME_GROUP, name, SchemePlugin)
        return PluggedScheme(name, kind())
    except InputError as error:
        raise InputError(error.problem, option="scheme") from error
    except Exception as error:
        raise InputError(f"the plug-in {name} can't be made: {error!r}", option="scheme") from error


@cache
def _load(group: str, name: str, base: type[T]) -> type[T]:
    entries = installed(group)[name]
    packages = " and ".join(sorted(entry.dist.name if entry.dist else "?" for entry in entries))
    if len(entries) > 1:
        raise InputError(f"the packages {packages} both have a plug-in {name}; uninstall one")
    try:
        kind = entries[0].load()
    except (Exception, SystemExit) as error:
        raise InputError(f"the plug-in {name} of {packages} can't be loaded: {error!r}") from error
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise InputError(f"the plug-in {name} of {packages} is no commonack.{base.__name__}")
    return kind
