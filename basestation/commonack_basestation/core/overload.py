"""Measuring a round's load on each resource that can be overloaded (docs/bursts.md).

Only what a real receiver knows is used: the slots that it couldn't resolve, the uplinks that it
decoded, and its own socket's drops.
"""

import math
from typing import NamedTuple

from commonack.channels.base import ContentionModel
from commonack.channels.capacity import Levels, contention_levels, estimate_senders

COLLISIONS, FRAME, SOCKET = "collisions", "frame", "socket"

# A socket is overloaded if it drops more than this share of what it delivers.
_FEW_DROPS = 0.01
# A socket's room depends on how busy the machine is, so the estimate grows by this factor in each
# round without drops.
_ROOM_GROWTH = 1.05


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
        rejected: the owner counts here each datagram that is not a fresh, authentic uplink.
    """

    def __init__(self) -> None:
        self.total_drops = self.rejected = 0
        self._earlier_drops = 0
        self._room = math.inf

    def end_round(self, received: int) -> Load:
        """The load of a round in which the socket delivered `received` authentic uplinks.

        Drops are ignored if most of what was read is not authentic. That is a flood, which barring
        can't reduce, and with which an outsider could otherwise slow every device down.
        """
        dropped, is_flood = self.total_drops - self._earlier_drops, self.rejected >= received
        self._earlier_drops, self.rejected = self.total_drops, 0
        if dropped > _FEW_DROPS * received and not is_flood:
            self._room, uplinks = received, received + dropped
        else:
            self._room, uplinks = max(self._room * _ROOM_GROWTH, received), received
        return Load(SOCKET, uplinks, Levels(0.7 * self._room, 0.8 * self._room, self._room))
