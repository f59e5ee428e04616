"""When a fleet's idle devices confirm their messages with empty uplinks.

A device's next message confirms its earlier ones for nothing, so it rests for a while first. And if
every device confirmed at once when the traffic ends, K would leave the frame too full to tell them
anything, so only as many do as the traffic itself kept busy.
"""

import math
from collections import OrderedDict
from collections.abc import Iterator

# However light the traffic was, this many may confirm at once.
_FEW = 4
# However heavy it was, each is left this many bits.
_BITS_EACH = 4
_SMOOTHING = 1 / 16
# After this many rounds with no frame there is no frame to crowd, and nobody waits for a turn.
_SILENT_ROUNDS = 200


class ConfirmationQueue:
    """The devices that rest, for `wait` rounds each, and those that have stopped to confirm."""

    def __init__(self, wait: int) -> None:
        self._wait = wait
        self._since: OrderedDict[int, float] = OrderedDict()
        self._confirming: set[int] = set()
        self._load = self._period = self._heard_at = 0.0

    def __iter__(self) -> Iterator[int]:
        return iter(self._since)

    def add(self, device: int, now: float) -> None:
        self._since[device] = now

    def discard(self, device: int) -> None:
        """It has a new message, or nothing left to confirm."""
        self._since.pop(device, None)
        self._confirming.discard(device)

    def note_frame(self, heard_at: float, period: float, bits: int, busy: int) -> None:
        """A round has ended with this B, in which `busy` devices had something to send."""
        self._heard_at, self._period = heard_at, period
        if sending := min(busy - len(self._confirming), bits // _BITS_EACH):
            self._load += (sending - self._load) * (_SMOOTHING if self._load else 1)

    def deadline(self, hurry: bool) -> float:
        """When to call `take`. In a hurry, devices wait only for their turn."""
        if not self._since:
            return math.inf
        due = next(iter(self._since.values())) + (0 if hurry else self._wait * self._period)
        if len(self._confirming) < max(self._load, _FEW):
            return due
        return max(due, self._heard_at + _SILENT_ROUNDS * self._period)

    def take(self) -> int:
        """The device that has rested longest, which confirms from now on."""
        device, _ = self._since.popitem(last=False)
        self._confirming.add(device)
        return device
