"""Telling a retransmission from a new message.

Every limit here errs the same way: a forgotten message may be delivered again, but a new one is
never taken for a duplicate.
"""

from collections import OrderedDict

from commonack.ids import NUMBERS, distance

MAX_DEVICES = 1_000_000
# A window covers the numbers up to this far behind its newest.
WINDOW = 256
# One window for each recent boot; several, since two devices may share an identifier by mistake.
MAX_WINDOWS = 4
_ALL = (1 << WINDOW) - 1


class DuplicateFilter:
    """The message numbers lately delivered for each device."""

    def __init__(self, max_devices: int = MAX_DEVICES) -> None:
        self._max_devices = max_devices
        # A window is its newest number, and a mask whose bit i stands for newest - i.
        self._windows: OrderedDict[int, list[tuple[int, int]]] = OrderedDict()

    def admit(self, device: int, number: int) -> bool:
        """Remember a message. Returns whether it is new."""
        if windows := self._windows.get(device):
            self._windows.move_to_end(device)
            newest, mask = windows[0]
            # Nearly every message is the one after its device's last.
            if number == newest + 1 and len(windows) == 1:
                windows[0] = number, mask << 1 & _ALL | 1
                return True
        else:
            windows = self._windows[device] = []
            if len(self._windows) > self._max_devices:
                self._windows.popitem(last=False)
        # A copy that is older than its boot's window starts a second one behind it. So a window
        # that covers the number must come before one that could be moved up to it.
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
        """Take back `admit`, for a message that could not be delivered after all."""
        windows = self._windows.get(device, [])
        for index, (newest, mask) in enumerate(windows):
            if 0 <= (behind := distance(newest, number, NUMBERS)) < WINDOW:
                windows[index] = newest, mask & ~(1 << behind)

    def unknown(self, device: int, number: int, wanted: int) -> list[int]:
        """Of the numbers `number - i`, for each bit i of `wanted`, those that it doesn't have."""
        for newest, mask in self._windows.get(device, ()):
            if abs(behind := distance(newest, number, NUMBERS)) < WINDOW:
                wanted &= ~(mask >> behind if behind >= 0 else mask << -behind)
        return [(number - i) % NUMBERS for i in range(wanted.bit_length()) if wanted >> i & 1]
