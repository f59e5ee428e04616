"""Catching a changed copy: an uplink with an earlier message's number but a different payload.

Firmware with a fixed boot sends changed copies after each restart. Acknowledging one as a duplicate
would silently lose its payload. Only recent messages are compared here; the store, if there is one,
compares the older ones.
"""

from collections.abc import Iterable, Sequence

from commonack.ids import NUMBERS
from commonack.wire.uplink import MASK_BITS
from commonack_basestation.core.inbox import Uplink
from commonack_basestation.core.message import MessageKey
from commonack_basestation.core.recent_map import RecentMap

# The minimum capacity of each table: messages with a payload hash, and devices with changed copies.
REMEMBERED = 32768


class ChangedCopies:
    """Remembers recent payloads and changed copies, to tell those copies from true duplicates."""

    def __init__(self) -> None:
        # A hash of each delivered payload, by its uplink's key.
        self._hashes: RecentMap[int] = RecentMap(REMEMBERED)
        # The numbers of each device's latest changed copies.
        self._changed: RecentMap[tuple[int, ...]] = RecentMap(REMEMBERED)

    def note_new(self, uplinks: Sequence[Uplink]) -> None:
        self._hashes.update({uplink.key: hash(uplink.payload) for uplink in uplinks})

    def note_changed(self, changed: Iterable[MessageKey]) -> None:
        for device, number in changed:
            # Newest first, and only as many numbers as one uplink can ask about.
            numbers = dict.fromkeys([number, *(self._changed.get(device) or ())])
            self._changed.update({device: tuple(numbers)[: MASK_BITS + 1]})

    def is_same(self, copy: Uplink) -> bool | None:
        """Whether a copy has the payload that was delivered, or None if that is forgotten."""
        known = self._hashes.get(copy.key)
        return None if known is None else known == hash(copy.payload)

    def any_changed(self, device: int, number: int, asked: int) -> bool:
        """Whether a changed copy had the number `number - i`, for any bit i of `asked`.

        Repair must find a gap there, since the station has only the earlier payload.
        """
        changed = self._changed.get(device)
        return bool(changed and any(asked >> min((number - n) % NUMBERS, 64) & 1 for n in changed))
