"""Finding the top-level options that do nothing, because every fleet has its own."""

import logging

from commonack.files.channel_option import has_contention
from commonack.options.given import Given, Origin

_LOADS = ("arrivals", "senders", "period")
# For some options, the others that take their place if a fleet's table has them.
_RIVALS = {
    **dict.fromkeys(_LOADS, (*_LOADS, "traffic")),
    "rounds": ("traffic",),
    "payload_bytes": ("traffic",),
    "traffic": (*_LOADS, "rounds", "payload_bytes"),
}


def is_overridden(given: Given, name: str) -> bool:
    """Whether there are fleets, and each one's table overrides this top-level option."""
    if name == "uplink" and has_contention(given[name]):
        # All fleets collide in these slots, whatever else their own uplinks lose.
        return False
    names = {name, *_RIVALS.get(name, ())}
    return bool(given.fleets) and all(names & table.keys() for table in given.fleets.values())


def overridden_warnings(given: Given) -> list[str]:
    """A warning for each flag, variable or argument that does nothing for that reason."""
    return [
        f"{given.label(name)} does nothing, since every fleet's table overrides it"
        for name in given
        if given.origin(name) > Origin.SCENARIO and is_overridden(given, name)
    ]


def warn_of_overridden(given: Given) -> None:
    for warning in overridden_warnings(given):
        logging.getLogger("commonack").warning("%s", warning)
