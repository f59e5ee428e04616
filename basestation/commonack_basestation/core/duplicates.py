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


# A window is its newest number, and a mask whose bit i stands for newest - i.
_Window = tuple[int, int]
# A station keeps a million devices' windows, so they are packed. Nearly every device has a single
# window, whose mask is a run of ones. That is one integer, with the run's length above the number's
# 64 bits. Any other device has a tuple of integers, each with a window's mask in that place.
_Packed = int | tuple[int, ...]
_LAST_NUMBER, _FULL_RUN, _LONGER_RUN = NUMBERS - 1, WINDOW * NUMBERS, NUMBERS + 1


def _pack(windows: list[_Window]) -> _Packed:
    (newest, mask), *others = windows
    if not (others or mask & mask + 1):
        return mask.bit_length() * NUMBERS + newest
    return tuple(mask * NUMBERS + newest for newest, mask in windows)


def _unpack(packed: _Packed) -> list[_Window]:
    if isinstance(packed, int):
        return [(packed % NUMBERS, (1 << packed // NUMBERS) - 1)]
    return [(window % NUMBERS, window // NUMBERS) for window in packed]


class DuplicateFilter:
    """Sliding windows of the message numbers recently delivered for each device."""

    def __init__(self, max_devices: int = MAX_DEVICES) -> None:
        self._max_devices = max_devices
        self._ordered_from = max_devices // 2
        # The device that has been silent for longest comes first, once the table is half full.
        self._devices: OrderedDict[int, _Packed] = OrderedDict()

    def __contains__(self, device: int) -> bool:
        return device in self._devices

    def admit(self, device: int, number: int) -> bool:
        """Remember a message. Returns whether it is new."""
        devices = self._devices
        if (packed := devices.get(device)) is None:
            devices[device] = NUMBERS + number
            if len(devices) > self._max_devices:
                devices.popitem(last=False)
            return True
        # The order costs as much as all the rest, and only a table that is filling up needs it.
        if len(devices) > self._ordered_from:
            devices.move_to_end(device)
        # Fast path: nearly every message directly follows its device's previous one.
        if type(packed) is int and (packed & _LAST_NUMBER) + 1 == number:
            devices[device] = packed + (1 if packed >= _FULL_RUN else _LONGER_RUN)
            return True
        is_new = self._admit_to(windows := _unpack(packed), number)
        devices[device] = _pack(windows)
        return is_new

    def _admit_to(self, windows: list[_Window], number: int) -> bool:
        newest, mask = windows[0]
        if number == newest + 1 and len(windows) == 1:
            windows[0] = number, mask << 1 & _ALL | 1
            return True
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
        windows = _unpack(self._devices.get(device, ()))
        for index, (newest, mask) in enumerate(windows):
            if 0 <= (behind := distance(newest, number, NUMBERS)) < WINDOW:
                windows[index] = newest, mask & ~(1 << behind)
                self._devices[device] = _pack(windows)

    def unknown(self, device: int, number: int, wanted: int) -> list[int]:
        """The numbers `number - i`, for each set bit i of `wanted`, that are not remembered."""
        for newest, mask in _unpack(self._devices.get(device, ())):
            if abs(behind := distance(newest, number, NUMBERS)) < WINDOW:
                wanted &= ~(mask >> behind if behind >= 0 else mask << -behind)
        return [(number - i) % NUMBERS for i in range(wanted.bit_length()) if wanted >> i & 1]
