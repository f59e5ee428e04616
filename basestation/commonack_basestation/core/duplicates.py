"""Telling a retransmission from a new message.

Every limit here errs on the safe side: a forgotten message may be delivered again, but a new one is
never taken for a duplicate.
"""

from collections import OrderedDict

from commonack.ids import NUMBERS, distance

MAX_DEVICES = 1_000_000
# A sliding window covers this many message numbers, ending at its newest.
WINDOW = 256
# The most windows for one device. Each recent boot has its own, and several are kept because two
# devices may share an identifier by mistake.
MAX_WINDOWS = 4
_ALL = (1 << WINDOW) - 1


class DuplicateFilter:
    """Sliding windows of the message numbers recently delivered for each device."""

    def __init__(self, max_devices: int = MAX_DEVICES) -> None:
        self._max_devices = max_devices
        # A window is its newest number, and a mask whose bit i stands for newest - i.
        self._windows: OrderedDict[int, list[tuple[int, int]]] = OrderedDict()

    def admit(self, device: int, number: int) -> bool:
        """Remember a message. Returns whether it is new."""
        if windows := self._windows.get(device):
            self._windows.move_to_end(device)
            newest, mask = windows[0]
            # Fast path: nearly every message directly follows its device's previous one.
            if number == newest + 1 and len(windows) == 1:
                windows[0] = number, mask << 1 & _ALL | 1
                return True
        else:
            windows = self._windows[device] = []
            if len(self._windows) > self._max_devices:
                self._windows.popitem(last=False)
        # Choose the nearby window whose newest number is furthest ahead. A duplicate too old for
        # its boot's window starts a second window behind the first, so a window that already covers
        # the number must win over one that could slide forward to it.
        behind, index = max(
            (
                (behind, index)
                for index, (newest, _) in enumerate(windows)
                if abs(behind := distance(newest, number, NUMBERS)) < WINDOW
            ),
            default=(0, None),
        )
        if index is not None:
            newest, mask = windows.pop(index)
            if behind < 0:
                newest, mask, behind = number, mask << -behind & _ALL, 0
            windows.insert(0, (newest, mask | 1 << behind))
            return not mask >> behind & 1
        windows.insert(0, (number, 1))
        del windows[MAX_WINDOWS:]
        return True

    def forget(self, device: int, number: int) -> None:
        """Undo `admit`, for a message that could not be delivered after all."""
        windows = self._windows.get(device, [])
        for index, (newest, mask) in enumerate(windows):
            if 0 <= (behind := distance(newest, number, NUMBERS)) < WINDOW:
                windows[index] = newest, mask & ~(1 << behind)

    def unknown(self, device: int, number: int, wanted: int) -> list[int]:
        """The numbers `number - i`, for each set bit i of `wanted`, that are not remembered."""
        for newest, mask in self._windows.get(device, ()):
            if abs(behind := distance(newest, number, NUMBERS)) < WINDOW:
                wanted &= ~(mask >> behind if behind >= 0 else mask << -behind)
        return [(number - i) % NUMBERS for i in range(wanted.bit_length()) if wanted >> i & 1]
