"""Noticing that two running devices have one identifier.

Each has a boot of its own. A restart also changes a device's boot, but never back, so the sign is
two boots in one round, or a return to a boot that had been left.
"""

from collections.abc import Sequence

from commonack.ids import NUMBERS, SEQ_BITS, distance
from commonack.wire.uplink import MASK_BITS
from commonack_basestation.core.inbox import Uplink
from commonack_basestation.core.recent_map import RecentMap

# At least this many of the latest devices are remembered.
REMEMBERED = 32768
# An identifier counts as shared until it has been heard in this many rounds with no further sign.
CLEAN_ROUNDS = 16


class SharedIds:
    def __init__(self) -> None:
        # Each device's latest number, and the boots that devices have left.
        self._latest: RecentMap[int] = RecentMap(REMEMBERED)
        self._left: RecentMap[bool] = RecentMap(REMEMBERED)
        # How many more clean rounds each shared identifier needs.
        self._doubts: RecentMap[int] = RecentMap(REMEMBERED)

    def find(self, uplinks: Sequence[Uplink]) -> tuple[set[int], set[int]]:
        """The identifiers that this round shows to be shared, and all its doubtful ones."""
        shared = set()
        this_round: dict[int, int] = {}
        for uplink in uplinks:
            device, number = uplink.device, uplink.number
            before = this_round[device] if device in this_round else self._latest.get(device)
            if before is not None and (before ^ number) >> SEQ_BITS and _far_apart(before, number):
                if device in this_round or self._left.get(_boot_key(device, number)):
                    shared.add(device)
                self._left.update({_boot_key(device, before): True})
            this_round[device] = number
        self._latest.update(this_round)
        doubts = dict.fromkeys(shared, CLEAN_ROUNDS)
        if self._doubts:
            doubts = {d: left - 1 for d in this_round if (left := self._doubts.get(d))} | doubts
        self._doubts.update(doubts)
        return shared, set(doubts)


def _far_apart(one: int, other: int) -> bool:
    """A seq that wraps carries into the boot, and repair goes back and forth across that point."""
    return abs(distance(one, other, NUMBERS)) > 2 * MASK_BITS


def _boot_key(device: int, number: int) -> int:
    return device << 64 | number >> SEQ_BITS
