"""The latest authentic uplinks, and what became of each. No payload is kept."""

from array import array
from collections.abc import Iterator
from enum import IntEnum
from itertools import repeat
from operator import attrgetter
from typing import NamedTuple

from commonack.net.addresses import SocketAddress
from commonack_basestation.core.closed_round import ClosedRound

# At least this many are kept, and about half as many again at most.
KEPT_UPLINKS = 2**16


class Fate(IntEnum):
    ACKNOWLEDGED = 0
    ERASED = 1
    REFUSED = 2
    CHANGED = 3
    LEFT_OUT = 4
    GAP = 5


class Heard(NamedTuple):
    time: float
    number: int
    source: SocketAddress | None
    fate: Fate


class HeardUplinks:
    """A log in columns, since appending to those costs a busy station far less than a table would.

    A search runs through the bytes of the identifiers, which takes under a millisecond.
    """

    def __init__(self) -> None:
        self._devices = bytearray()
        self._numbers, self._times = array("Q"), array("d")
        self._sources: list[SocketAddress | None] = []
        self._fates = bytearray()

    def observe(self, closed: ClosedRound, now: float) -> None:
        if not (uplinks := closed.arrived):
            return
        self._devices += array("Q", list(map(attrgetter("device"), uplinks)))
        self._numbers.fromlist(list(map(attrgetter("number"), uplinks)))
        self._times += array("d", [now]) * len(uplinks)
        self._sources += map(attrgetter("source"), uplinks)
        self._fates += _fates_in(closed)
        if (excess := len(self._fates) - KEPT_UPLINKS) > KEPT_UPLINKS // 2:
            del self._devices[: 8 * excess], self._numbers[:excess], self._times[:excess]
            del self._sources[:excess], self._fates[:excess]

    @property
    def since(self) -> float | None:
        """The time of the oldest uplink that is kept."""
        return self._times[0] if self._times else None

    def of(self, device: int) -> Iterator[Heard]:
        """A device's uplinks, the latest first."""
        wanted, end = array("Q", [device]).tobytes(), len(self._devices)
        while (place := self._devices.rfind(wanted, 0, end)) >= 0:
            n, straddles = divmod(place, 8)
            if not straddles:
                fate = Fate(self._fates[n])
                yield Heard(self._times[n], self._numbers[n], self._sources[n], fate)
            end = 8 * (n + 1 if straddles else n)


def _fates_in(closed: ClosedRound) -> bytes:
    """The fate of each uplink that arrived, in order."""
    if closed.k == closed.received and not closed.gaps:
        return bytes([Fate.ACKNOWLEDGED]) * closed.k
    # An uplink's fate is that of the last of these lists that it is in.
    stages = [
        (closed.arrived, Fate.ERASED),
        (closed.spared, Fate.REFUSED),
        (closed.decoded, Fate.LEFT_OUT),
        *((answered, Fate.ACKNOWLEDGED) for answered in closed.answered),
        (filter(attrgetter("gap"), closed.decoded) if closed.gaps else (), Fate.GAP),
        (closed.changed, Fate.CHANGED),
    ]
    fates: dict[int, Fate] = {}
    for uplinks, fate in stages:
        fates.update(zip(map(id, uplinks), repeat(fate)))
    return bytes(fates.values())
