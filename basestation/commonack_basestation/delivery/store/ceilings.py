"""Telling that a message is new without asking the store file."""

from array import array
from collections.abc import Iterable

# A message's device and boot, as the store writes them, and its sequence number.
Name = tuple[str, str, int]
# With 100,000 devices, one in twenty shares its slot. They take 8 MB.
_SLOTS = 2**21


class Ceilings:
    """An upper bound on each boot's stored sequence numbers, in a table of fixed size.

    A new message is nearly always above its boot's bound. Boots that hash to the same slot share
    the highest of their bounds, which costs the others a look-up but never gives a wrong answer.
    """

    def __init__(self) -> None:
        self._slots = array("i", [-1]) * _SLOTS

    def raise_to(self, names: Iterable[Name]) -> None:
        slots = self._slots
        for device, boot, seq in names:
            if seq > slots[slot := hash((device, boot)) % _SLOTS]:
                slots[slot] = seq

    def may_hold(self, name: Name) -> bool:
        return name[2] <= self._slots[hash(name[:2]) % _SLOTS]
