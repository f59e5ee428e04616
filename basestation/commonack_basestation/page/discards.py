"""The senders whose datagrams the station has discarded."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

from commonack.errors import DatagramError, Drop
from commonack.net.addresses import SocketAddress
from commonack.wire.subscription import REQUEST, read_request
from commonack.wire.uplink import read_uplink_header

MAX_SENDERS = 256
# A datagram is dropped for these reasons only after its tag has been found right.
_AUTHENTIC = {Drop.DENIED, Drop.LATE, Drop.REUSED_NONCE, Drop.OVERFLOW, Drop.THROTTLED}
_SHAPELESS = {Drop.MALFORMED, Drop.FOREIGN}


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
        return self.datagram.startswith(REQUEST)


class Discards:
    """Two tables of fixed size, by device or else by host, with the latest sender last.

    Anyone can send what goes into `unverified`, so it must never displace what is in `authentic`.
    """

    def __init__(self, clock: Callable[[], float], open_round: Callable[[], int]) -> None:
        self.authentic: OrderedDict[int | str, Discard] = OrderedDict()
        self.unverified: OrderedDict[int | str, Discard] = OrderedDict()
        self._clock, self._open_round = clock, open_round

    def add(self, error: DatagramError, datagram: bytes, source: SocketAddress | None) -> None:
        reason, is_request = error.reason, datagram.startswith(REQUEST)
        # A second copy and an expired cookie are both part of ordinary life.
        if reason == Drop.REPEATED or (is_request and reason == Drop.STALE):
            return
        device = None
        if reason not in _SHAPELESS:
            device = read_request(datagram)[0] if is_request else read_uplink_header(datagram)[1]
        table = self.authentic if reason in _AUTHENTIC else self.unverified
        sender = device if device is not None else source[0] if source else ""
        count = earlier.count + 1 if (earlier := table.pop(sender, None)) else 1
        table[sender] = Discard(
            device, reason, str(error), datagram, source, self._open_round(), self._clock(), count
        )
        if len(table) > MAX_SENDERS:
            table.popitem(last=False)
