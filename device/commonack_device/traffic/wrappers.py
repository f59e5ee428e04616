"""Finding the events inside an API's page, a webhook's record or the like, under any key."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from commonack.errors import InputError
from commonack.files.columns import NO_COLUMN, Chosen, Need
from commonack.files.device_column import DEVICE
from commonack_device.traffic.json_events import parse_object, paths_in, value_at

Event = dict[str, Any]
# The most wrappers, one inside another, that are taken off an event.
_MAX_WRAPPING = 4
# The most members of a list, and paths of an object, that are examined.
_MOST_EXAMINED = 100
# The most shapes of object whose key is remembered. Most files have only a few.
_MOST_SHAPES = 1000


class _Likeness(NamedTuple):
    """How like an uplink an object is. The first field that differs decides between two.

    `named` scores the needs that its paths name, and `named_on_top` those that its own keys do.
    """

    is_known: bool
    chosen: int
    named: int
    named_on_top: int


class Unwrapper:
    """`is_known` says whether an object is an event of some network server."""

    def __init__(
        self,
        path: object,
        needs: Sequence[Need],
        chosen: Chosen,
        is_known: Callable[[Event], object],
    ) -> None:
        self._path, self._needs, self._is_known = path, needs, is_known
        self._chosen = [name for name in chosen.names.values() if name != NO_COLUMN]
        self._keys: dict[object, str | None] = {}

    def events_in(self, value: Event, depth: int = _MAX_WRAPPING) -> list[Event]:
        """The events that an object holds, or else the object itself. Raises InputError."""
        if not depth or self._is_known(value):
            return [value]
        if self._chosen and all(value_at(value, path) is not None for path in self._chosen):
            return [value]
        held = {}
        for key, inner in value.items():
            if isinstance(inner, str) and inner.startswith("{"):
                inner = parse_object(inner)
            if isinstance(inner, dict):
                held[key] = self.events_in(inner, depth - 1)
            elif isinstance(inner, list) and all(isinstance(one, dict) for one in inner):
                held[key] = [event for one in inner for event in self.events_in(one, depth - 1)]
        if len(value) == len(held) == 1:
            return held.popitem()[1]
        if not any(held.values()):
            return [value]
        shape = *value, *((key, len(own) > 1, *own[0]) for key, own in held.items() if own)
        best = self._keys[shape] if shape in self._keys else self._best_key(value, held)
        if len(self._keys) < _MOST_SHAPES:
            self._keys[shape] = best
        if best is None or self._is_known(held[best][0]):
            return [value] if best is None else held[best]
        # A wrapper may name the device of all its events. Its own time or size is not theirs.
        paths = paths_in({key: value[key] for key in value if key != best})[:_MOST_EXAMINED]
        shared = {
            path: value_at(value, path)
            for path in paths
            if DEVICE.knows(path) or not any(need.knows(path) for need in self._needs)
        }
        return [shared | event for event in held[best]]

    def _best_key(self, value: Event, held: dict[str, list[Event]]) -> str | None:
        """The key whose objects are most like uplinks, or None if the object itself is more so."""
        own, ranks = self._likeness(value), {}
        for key, events in held.items():
            rank = max(map(self._likeness, events[:_MOST_EXAMINED]), default=None)
            # Dotted paths reach all of one inner object, so its own keys don't count for it.
            is_reached = isinstance(value[key], dict) and len(events) == 1
            if rank and not (is_reached and rank[:-1] <= own[:-1]):
                ranks[key] = rank
        if not ranks:
            return None
        top = max(ranks.values())
        best, *rivals = (key for key, rank in ranks.items() if rank == top)
        if top == own and any(top) and len(held[best]) > 1:
            raise InputError(
                f"{self._path} has an object that could be one event, or a list of them under "
                f"{best[:60]!r}; name the time with --columns, or keep only the list"
            )
        if top <= own:
            return None
        if rivals:
            keys = f"{best[:60]!r} and {rivals[0][:60]!r}"
            raise InputError(f"{self._path} has events under both {keys}; keep only one")
        return best

    def _likeness(self, event: Event) -> _Likeness:
        def score(names: Sequence[str]) -> int:
            # A time counts most, and then a device, since a page may have a size too.
            return sum(
                3 if need.required else 2 if need is DEVICE else 1
                for need in self._needs
                if any(map(need.knows, names))
            )

        paths = paths_in(event)[:_MOST_EXAMINED]
        return _Likeness(
            is_known=bool(self._is_known(event)),
            chosen=sum(value_at(event, path) is not None for path in self._chosen),
            named=score(paths),
            named_on_top=score([path for path in paths if path in event]),
        )
