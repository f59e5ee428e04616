"""What the live page remembers of recent datagrams, in bounded memory and with no payload in clear.

HeardUplinks has the authentic uplinks and what became of each. Discards has the senders whose
datagrams the station dropped.
"""

from array import array
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from itertools import repeat
from operator import attrgetter
from typing import NamedTuple

from commonack.errors import DatagramError, Drop
from commonack.net.addresses import SocketAddress
from commonack.wire.control import read_request
from commonack.wire.kinds import Kind, kind_of
from commonack.wire.reception import Reception
from commonack.wire.uplink import read_uplink_header
from commonack_basestation.core.values import ClosedRound

# At least this many uplinks are kept, and at most about half as many again.
KEPT_UPLINKS = 2**16

# The size of each table of Discards.
MAX_SENDERS = 256
# A datagram is dropped for these reasons only after its tag has been found right.
_AUTHENTIC = {Drop.DENIED, Drop.LATE, Drop.REUSED_NONCE, Drop.OVERFLOW, Drop.THROTTLED}
_NAMES_NO_DEVICE = {Drop.MALFORMED, Drop.FOREIGN}


class Fate(IntEnum):
    """What became of an authentic uplink. search.py has a sentence for each."""

    ACKNOWLEDGED = 0
    ERASED = 1
    REFUSED = 2
    CHANGED = 3
    LEFT_OUT = 4
    GAP = 5
    POLL = 6


class HeardUplink(NamedTuple):
    time: float
    number: int
    source: SocketAddress | None
    fate: Fate
    best_reception: Reception | None


class HeardUplinks:
    """The latest uplinks. They are in columns, where appending is far cheaper than in a table.

    A search runs through the bytes of the identifiers, which takes under a millisecond.
    """

    def __init__(self) -> None:
        self._devices = bytearray()
        self._numbers, self._times = array("Q"), array("d")
        self._sources: list[SocketAddress | None] = []
        self._fates = bytearray()
        # Only the best of each uplink's receptions, since it may have dozens.
        self._receptions: list[Reception | None] = []
        # The time of the latest uplink that is no longer kept.
        self.forgotten_until: float | None = None

    def observe(self, closed: ClosedRound, now: float) -> None:
        if not (uplinks := closed.arrived):
            return
        self._devices += array("Q", list(map(attrgetter("device"), uplinks)))
        self._numbers.fromlist(list(map(attrgetter("number"), uplinks)))
        self._times += array("d", [now]) * len(uplinks)
        self._sources += map(attrgetter("source"), uplinks)
        self._fates += _fates_in(closed)
        self._receptions += [uplink.radio[0] if uplink.radio else None for uplink in uplinks]
        if (excess := len(self._fates) - KEPT_UPLINKS) > KEPT_UPLINKS // 2:
            self.forgotten_until = self._times[excess - 1]
            del self._devices[: 8 * excess], self._numbers[:excess], self._times[:excess]
            del self._sources[:excess], self._fates[:excess], self._receptions[:excess]

    def of(self, device: int) -> Iterator[HeardUplink]:
        """A device's uplinks, the latest first."""
        wanted, end = array("Q", [device]).tobytes(), len(self._devices)
        while (place := self._devices.rfind(wanted, 0, end)) >= 0:
            # A match that straddles two identifiers is a coincidence.
            n, straddles = divmod(place, 8)
            if not straddles:
                fate, best = Fate(self._fates[n]), self._receptions[n]
                yield HeardUplink(self._times[n], self._numbers[n], self._sources[n], fate, best)
            end = 8 * (n + 1 if straddles else n)


def _fates_in(closed: ClosedRound) -> bytes:
    """The fate of each uplink that arrived, in order."""
    if closed.k == closed.received and not (closed.gaps or closed.polls or closed.notices):
        return bytes([Fate.ACKNOWLEDGED]) * closed.k
    # An uplink's fate is that of the last of these lists that it is in.
    stages = [
        (closed.arrived, Fate.ERASED),
        (closed.spared, Fate.REFUSED),
        (closed.decoded, Fate.LEFT_OUT),
        *((answered, Fate.ACKNOWLEDGED) for answered in closed.answered),
        (filter(attrgetter("gap"), closed.decoded) if closed.gaps else (), Fate.GAP),
        (filter(attrgetter("is_poll"), closed.decoded) if closed.polls else (), Fate.POLL),
        (closed.changed, Fate.CHANGED),
    ]
    fates: dict[int, Fate] = {}
    for uplinks, fate in stages:
        fates.update(zip(map(id, uplinks), repeat(fate)))
    return bytes(fates.values())


@dataclass(slots=True)
class Discard:
    """A sender's latest discarded datagram, and the `count` of all that it has had discarded.

    `device` is None if the datagram names none. `diagnosis` is filled in when someone asks.
    """

    device: int | None
    reason: Drop
    problem: str
    datagram: bytes
    source: SocketAddress | None
    open_round: int
    time: float
    count: int
    diagnosis: str | None = None

    @property
    def is_request(self) -> bool:
        return kind_of(self.datagram) is Kind.REQUEST


class Discards:
    """Two tables of fixed size, by device or else by host, with the latest sender last.

    Anyone can send what goes into `unverified`, so it must never displace what is in `authentic`.
    """

    def __init__(self, clock: Callable[[], float], open_round: Callable[[], int]) -> None:
        self.authentic: OrderedDict[int | str, Discard] = OrderedDict()
        self.unverified: OrderedDict[int | str, Discard] = OrderedDict()
        self._clock, self._open_round = clock, open_round

    def add(self, error: DatagramError, datagram: bytes, source: SocketAddress | None) -> None:
        reason = error.reason
        is_request = kind_of(datagram) is Kind.REQUEST
        # A second copy and an expired cookie are both normal.
        if reason == Drop.REPEATED or (is_request and reason == Drop.STALE):
            return
        device = None
        if reason not in _NAMES_NO_DEVICE:
            device = read_request(datagram)[0] if is_request else read_uplink_header(datagram)[1]
        table = self.authentic if reason in _AUTHENTIC else self.unverified
        host = source[0] if source else ""
        sender = host if device is None else device
        earlier = table.pop(sender, None)
        count = earlier.count + 1 if earlier else 1
        table[sender] = Discard(
            device, reason, str(error), datagram, source, self._open_round(), self._clock(), count
        )
        if len(table) > MAX_SENDERS:
            table.popitem(last=False)
