"""What a station remembers of each device's earlier messages, to judge a new uplink by.

    DuplicateFilter   which numbers were delivered   tells a retransmission from a new message
    ChangedCopies     their payloads' hashes         tells a true copy from a reused number
    SharedIds         each device's boots            finds two devices with one identifier

All three are bounded. The filter's limits err on the safe side: a forgotten message may be
delivered again, but a new one is never taken for a duplicate.
"""

from collections import OrderedDict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from operator import xor
from typing import Generic, TypeVar

from commonack.ids import NUMBERS, SEQ_BITS, distance
from commonack.wire.uplink import MASK_BITS
from commonack_basestation.core.values import MessageKey, Uplink

MAX_DEVICES = 1_000_000
# A sliding window covers this many message numbers, ending at its newest.
WINDOW = 256
# The most windows for one device. Each recent boot has its own, and several are kept because two
# devices may share an identifier by mistake.
MAX_WINDOWS = 4
# The minimum capacity of each table of ChangedCopies and SharedIds.
REMEMBERED = 32768
# An identifier counts as shared until it has been heard in this many rounds with no new evidence.
CLEAN_ROUNDS = 16

# A window is its newest number, and a mask whose bit i stands for newest - i.
_Window = tuple[int, int]
_FULL_MASK = (1 << WINDOW) - 1
# A station keeps a million devices' windows, so they are packed. Nearly every device has a single
# window, whose mask is a run of ones. That is one integer, with the run's length above the number's
# 64 bits. Any other device has a tuple of integers, each with a window's mask in that place.
_Packed = int | tuple[int, ...]
_NUMBER_MASK = NUMBERS - 1
# A packed run is at least this once it fills its window.
_FULL_RUN = WINDOW * NUMBERS
# Adding this to a packed run raises both its length and its newest number by one.
_LONGER_RUN = NUMBERS + 1

V = TypeVar("V")


def _pack(windows: list[_Window]) -> _Packed:
    (newest, mask), *others = windows
    is_run = mask & (mask + 1) == 0
    if is_run and not others:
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
            devices[device] = NUMBERS + number  # A packed run of one.
            if len(devices) > self._max_devices:
                devices.popitem(last=False)
            return True
        # The order costs as much as the rest of this method, and only a filling table needs it.
        if len(devices) > self._ordered_from:
            devices.move_to_end(device)
        # Fast path: nearly every message directly follows its device's previous one.
        if type(packed) is int and (packed & _NUMBER_MASK) + 1 == number:
            devices[device] = packed + (1 if packed >= _FULL_RUN else _LONGER_RUN)
            return True
        windows = _unpack(packed)
        is_new = self._admit_to(windows, number)
        devices[device] = _pack(windows)
        return is_new

    def _admit_to(self, windows: list[_Window], number: int) -> bool:
        newest, mask = windows[0]
        if number == newest + 1 and len(windows) == 1:
            windows[0] = number, mask << 1 & _FULL_MASK | 1
            return True
        # Choose the nearby window whose newest number is furthest ahead. A duplicate too old for
        # its boot's window starts a second window behind the first, so a window that already covers
        # the number must win over one that could slide forward to it.
        nearby = [
            (behind, index)
            for index, (newest, _) in enumerate(windows)
            if abs(behind := distance(newest, number, NUMBERS)) < WINDOW
        ]
        if nearby:
            behind, index = max(nearby)
            newest, mask = windows.pop(index)
            if behind < 0:
                newest, mask, behind = number, mask << -behind & _FULL_MASK, 0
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


class RecentMap(Generic[V]):
    """A map that holds at least the `size` most recently written keys, and up to about twice that.

    It keeps two generations of entries, and drops the older when the newer is full, so it needs no
    bookkeeping for each entry.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._newer: dict[int, V] = {}
        self._older: dict[int, V] = {}

    def __bool__(self) -> bool:
        return bool(self._newer or self._older)

    def get(self, key: int) -> V | None:
        value = self._newer.get(key)
        return self._older.get(key) if value is None else value

    def get_each(self, defaults: Mapping[int, V]) -> Iterator[V]:
        """The value of each key of `defaults`, or else its default."""
        older = map(self._older.get, defaults, defaults.values())
        return map(self._newer.get, defaults, older)

    def update(self, entries: Mapping[int, V]) -> None:
        if len(self._newer) >= self._size:
            self._newer, self._older = {}, self._newer
        self._newer |= entries


class ChangedCopies:
    """Catches a changed copy: an uplink with an earlier message's number but a different payload.

    Firmware with a fixed boot sends changed copies after each restart. Acknowledging one as a
    duplicate would silently lose its payload. Only recent messages are compared here; the store, if
    there is one, compares the older ones.
    """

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
        if not changed:
            return False
        distances = ((number - earlier) % NUMBERS for earlier in changed)
        return any(i < asked.bit_length() and asked >> i & 1 for i in distances)


class SharedIds:
    """Finds the identifiers that two running devices share.

    Each of the two has its own boot. A restart also changes a device's boot, but never back to an
    earlier one. So the evidence is two boots in one round, or a return to an earlier boot.
    """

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
        # Fast path: nearly always, each device sends once and under the boot that it had.
        differences = map(xor, self._latest.get_each(this_round), this_round.values())
        boots_changed = max(differences, default=0) >> SEQ_BITS
        shared: set[int] = set()
        if boots_changed or len(this_round) < len(uplinks):
            shared = self._compare(uplinks)
        self._latest.update(this_round)

        rounds_left = {}
        if self._clean_rounds_left:
            left_for = self._clean_rounds_left.get
            rounds_left = {device: left - 1 for device in this_round if (left := left_for(device))}
        rounds_left |= dict.fromkeys(shared, CLEAN_ROUNDS)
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
