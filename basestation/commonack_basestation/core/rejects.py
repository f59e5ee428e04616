"""A sample of the uplinks that a station discards, and what each says about its device."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from commonack.errors import DatagramError, Drop
from commonack.ids import format_message
from commonack.keys import RootKey
from commonack.wire.diagnosis import find_mistake
from commonack.wire.uplink import read_uplink_header
from commonack_basestation.core.inbox import Uplink
from commonack_basestation.core.subscriptions import Address

# The reasons that may point to faulty firmware, and how many uplinks a round are kept for each.
_TELLING = (Drop.MALFORMED, Drop.BAD_TAG, Drop.STALE, Drop.LATE, Drop.REUSED_NONCE)
_SAMPLE = 8
# A healthy device is late now and then, and sends up to three stale uplinks when its station
# restarts. So these reasons count only after this many uplinks in a row.
_PASSING, _STREAK = (Drop.LATE, Drop.STALE), 4
_MOST_STREAKS = 1024
_TRY_CHECK = "`commonack check` tests its firmware"

DiscardTap = Callable[[DatagramError, bytes, Address | None], None]


class Reject(NamedTuple):
    """A discarded datagram. `device` is the one that it claims to be from, if it is well formed."""

    reason: Drop
    problem: str
    datagram: bytes
    source: Address | None
    open_round: int

    @property
    def device(self) -> int | None:
        return None if self.reason == Drop.MALFORMED else read_uplink_header(self.datagram)[1]


class Rejects:
    """Keeps a few of each round's discarded uplinks, so that a flood costs no more than those.

    Attributes:
        tap: an optional callback that gets every one.
    """

    def __init__(self, key: RootKey) -> None:
        self.tap: DiscardTap | None = None
        self._key = key
        self._sample: dict[Drop, list[Reject]] = {reason: [] for reason in _TELLING}
        self._streaks: Counter[int | None] = Counter()

    def add(
        self, error: DatagramError, datagram: bytes, source: Address | None, round: int
    ) -> None:
        if self.tap:
            self.tap(error, datagram, source)
        kept = self._sample.get(error.reason)
        if kept is not None and len(kept) < _SAMPLE:
            kept.append(Reject(error.reason, str(error), datagram, source, round))

    def end_round(self, accepted: Sequence[Uplink]) -> list[Reject]:
        """The round's rejects that deserve a warning."""
        if len(self._streaks) > _MOST_STREAKS:
            self._streaks.clear()
        for uplink in accepted if self._streaks else ():
            self._streaks.pop(uplink.device, None)
        telling = []
        for kept in self._sample.values():
            for reject in kept:
                if reject.reason in _PASSING:
                    self._streaks[reject.device] += 1
                if reject.reason not in _PASSING or self._streaks[reject.device] >= _STREAK:
                    telling.append(reject)
            kept.clear()
        return telling

    def explain(self, reject: Reject) -> str:
        """What a reject's sender has done, as the rest of a sentence. It takes milliseconds."""
        if reject.reason == Drop.MALFORMED:
            return f"has sent a malformed uplink: {reject.problem}"
        if reject.reason == Drop.REUSED_NONCE:
            name = format_message(*read_uplink_header(reject.datagram)[1:3])
            return (
                f"has sent two different uplinks as the message {name} in one round. That reuses a "
                "nonce and exposes both payloads, and only the first is delivered"
            )
        if reject.reason == Drop.LATE:
            return (
                f"has sent {_STREAK} uplinks in a row for rounds that had closed: it is a round "
                f"behind, sends after the round's end, or has too slow a path; {_TRY_CHECK}"
            )
        if mistake := find_mistake(self._key, reject.datagram, reject.open_round):
            return f"makes invalid uplinks: {mistake.text}"
        if reject.reason == Drop.STALE:
            return (
                f"has sent {_STREAK} uplinks in a row for other rounds: it has stopped listening "
                f"or follows another station, or they are replays; {_TRY_CHECK}"
            )
        return (
            "has sent an uplink with a wrong tag, which no usual mistake explains: its key is "
            "another network's, or the uplink is damaged or forged"
        )
