"""Detecting two running devices that share one identifier.

Each of the two has its own boot. A restart also changes a device's boot, but never back to an
earlier one. So the evidence is two boots in one round, or a return to an earlier boot.
"""

from collections.abc import Sequence
from operator import xor

from commonack.ids import NUMBERS, SEQ_BITS, distance
from commonack.wire.uplink import MASK_BITS
from commonack_basestation.core.inbox import Uplink
from commonack_basestation.core.recent_map import RecentMap

# The minimum capacity of each table of recently heard devices and boots.
REMEMBERED = 32768
# An identifier counts as shared until it has been heard in this many rounds with no new evidence.
CLEAN_ROUNDS = 16


class SharedIds:
    """Tracks each device's boots, to find the identifiers that two devices are using."""

    def __init__(self) -> None:
        # Each device's latest message number, and the boots that devices have switched away from.
        self._latest: RecentMap[int] = RecentMap(REMEMBERED)
        self._earlier_boots: RecentMap[bool] = RecentMap(REMEMBERED)
        # How many more clean rounds each shared identifier needs.
        self._clean_rounds_left: RecentMap[int] = RecentMap(REMEMBERED)

    def find(self, uplinks: Sequence[Uplink]) -> tuple[set[int], set[int]]:
        """Check a round's uplinks for shared identifiers.

        Returns those that this round shows to be shared, and all of the round's identifiers that
        count as shared, whether on this round's evidence or an earlier one's.
        """
        this_round = {uplink.device: uplink.number for uplink in uplinks}
        # Nearly always, each device sends once and under the boot that it had.
        differences = map(xor, self._latest.get_each(this_round), this_round.values())
        boots_changed = max(differences, default=0) >> SEQ_BITS
        shared = (
            self._compare(uplinks) if boots_changed or len(this_round) < len(uplinks) else set()
        )
        self._latest.update(this_round)
        rounds_left = dict.fromkeys(shared, CLEAN_ROUNDS)
        if self._clean_rounds_left:
            rounds_left = {
                d: left - 1 for d in this_round if (left := self._clean_rounds_left.get(d))
            } | rounds_left
        self._clean_rounds_left.update(rounds_left)
        return shared, set(rounds_left)

    def _compare(self, uplinks: Sequence[Uplink]) -> set[int]:
        """Note each change of boot, and return the identifiers that one shows to be shared."""
        shared = set()
        this_round: dict[int, int] = {}
        for uplink in uplinks:
            device, number = uplink.device, uplink.number
            before = this_round[device] if device in this_round else self._latest.get(device)
            if before is not None and (before ^ number) >> SEQ_BITS and _far_apart(before, number):
                if device in this_round or self._earlier_boots.get(_boot_key(device, number)):
                    shared.add(device)
                self._earlier_boots.update({_boot_key(device, before): True})
            this_round[device] = number
        return shared


def _far_apart(one: int, other: int) -> bool:
    """Whether two numbers are too far apart to come from one start of a device.

    Different boots are not proof enough: a seq that wraps carries into the boot, and repair goes
    back and forth across that point.
    """
    return abs(distance(one, other, NUMBERS)) > 2 * MASK_BITS


def _boot_key(device: int, number: int) -> int:
    return device << 64 | number >> SEQ_BITS
