"""Measuring a round's load on each resource that can be overloaded (docs/bursts.md).

Only what a real receiver knows is used: the slots that it couldn't resolve, the uplinks that it
decoded, and its own socket's drops.
"""

import math
from typing import NamedTuple

from commonack.channels.base import ContentionModel
from commonack.channels.capacity import Levels, contention_levels, estimate_senders
from commonack.wire.prefix import MAX_DATAGRAM

COLLISIONS, FRAME, SOCKET = "collisions", "frame", "socket"

# A socket is overloaded if it drops more than this share of what it delivers.
_FEW_DROPS = 0.01
# A socket's room depends on how busy the machine is, so the estimate grows by this factor in each
# round without drops.
_ROOM_GROWTH = 1.05
# How many uplinks fit in the buffer space of the largest UDP datagram. An oversized datagram is
# truncated when it is read, so each is taken to be the largest.
_OVERSIZED_WEIGHT = 80


class Load(NamedTuple):
    """A round's load on one resource. `saturated` means that `uplinks` is only a lower limit."""

    resource: str
    uplinks: float
    levels: Levels
    saturated: bool = False

    @property
    def pressure(self) -> float:
        """The load as a multiple of the most that the resource takes."""
        return self.uplinks / self.levels.most


def collision_load(model: ContentionModel, decoded: int, unresolved_slots: int) -> Load:
    senders = estimate_senders(model, decoded, unresolved_slots)
    return Load(COLLISIONS, senders, contention_levels(model), unresolved_slots == model.slots)


def frame_load(decoded: int, capacity: int, careful_capacity: int) -> Load:
    """The load on a round's frames. `careful_capacity` is their K with few false positives."""
    return Load(FRAME, decoded, Levels(0.8 * careful_capacity, 0.95 * capacity, capacity))


class SocketGauge:
    """Learns from a socket's drops how many uplinks a round it has room for.

    Attributes:
        total_drops: the owner sets it to the socket's count of drops.
    """

    def __init__(self) -> None:
        self.total_drops = self._earlier_drops = 0
        self._rejected = self._oversized = self._earlier_oversized = 0
        self._room = math.inf

    def note_rejected(self, size: int) -> None:
        """Count a datagram of `size` bytes that is not a fresh, authentic uplink."""
        if size > MAX_DATAGRAM:
            self._oversized += 1
        else:
            self._rejected += 1

    def end_round(self, received: int) -> Load:
        """The load of a round in which the socket delivered `received` authentic uplinks.

        Drops are ignored if junk took up most of the buffer. That is a flood, which barring can't
        reduce, and with which an outsider could otherwise slow every device down. Short of a flood,
        oversized junk still accounts for as many drops as it had room for.
        """
        # Junk may be read just before a round ends, and its drops be counted just after.
        crowded_out = _OVERSIZED_WEIGHT * max(self._oversized, self._earlier_oversized)
        dropped = self.total_drops - self._earlier_drops - crowded_out
        is_flood = self._rejected + crowded_out >= received
        self._earlier_drops, self._earlier_oversized = self.total_drops, self._oversized
        self._rejected = self._oversized = 0
        if dropped > _FEW_DROPS * received and not is_flood:
            self._room, uplinks = received, received + dropped
        else:
            self._room, uplinks = max(self._room * _ROOM_GROWTH, received), received
        return Load(SOCKET, uplinks, Levels(0.7 * self._room, 0.8 * self._room, self._room))
