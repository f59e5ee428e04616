"""Deciding when a fleet's idle devices confirm their held messages with empty uplinks (repair).

A device's next message confirms its earlier ones at no extra cost, so an idle device first rests:
it waits a while for one. Confirmation is also limited. If every device confirmed at once when the
traffic ends, K would be so large that the frame told them nothing. So only as many confirm at once
as the traffic itself kept busy.
"""

import math
from collections import OrderedDict
from collections.abc import Iterator

# This many devices may always confirm at once, however light the traffic was.
_FEWEST_CONFIRMING = 4
# The limit leaves each confirming device this many bits of B, however heavy the traffic was.
_BITS_EACH = 4
# The weight of the latest round in the moving average of the load.
_SMOOTHING = 1 / 16
# After this many rounds with no frame the limit is lifted, since there is no frame to overload.
_SILENT_ROUNDS = 200


class ConfirmationQueue:
    """A queue of resting devices, each released to confirm after `wait` rounds if there is room."""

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
        """Remove a device that has a new message, or nothing left to confirm."""
        self._since.pop(device, None)
        self._confirming.discard(device)

    def note_frame(self, heard_at: float, period: float, bits: int, busy: int) -> None:
        """Update the load from a round: `bits` is its B, and `busy` devices had uplinks to send."""
        self._heard_at, self._period = heard_at, period
        if sending := min(busy - len(self._confirming), bits // _BITS_EACH):
            self._load += (sending - self._load) * (_SMOOTHING if self._load else 1)

    def deadline(self, hurry: bool) -> float:
        """When to call `take`. With `hurry`, devices skip the rest and wait only for room."""
        if not self._since:
            return math.inf
        due = next(iter(self._since.values())) + (0 if hurry else self._wait * self._period)
        if len(self._confirming) < max(self._load, _FEWEST_CONFIRMING):
            return due
        return max(due, self._heard_at + _SILENT_ROUNDS * self._period)

    def take(self) -> int:
        """Dequeue the device that has rested longest, and count it as confirming."""
        device, _ = self._since.popitem(last=False)
        self._confirming.add(device)
        return device
