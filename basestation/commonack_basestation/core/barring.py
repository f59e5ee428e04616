"""Barring: the probability with which devices send while the station is overloaded.

Three resources can be overloaded: the channel's slots, the frame and the socket. Their loads are
measured only by what a real receiver knows: the slots that it couldn't resolve, the uplinks that it
decoded, and its own socket's drops.

Barring starts when a load is over its resource's limit, and ends when the probability is back at 1.
Meanwhile the load is kept between the resource's low and high targets. A burst is drained at the
low target, where few messages use up their transmissions. If new messages keep the backlog from
shrinking, the load creeps up to the high target. docs/bursts.md gives the results.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from commonack.channels.base import ContentionModel
from commonack.channels.capacity import Levels, contention_levels, estimate_senders
from commonack.wire import MAX_DATAGRAM
from commonack.wire.control import PROBABILITY_STEP

COLLISIONS, FRAME, SOCKET = "collisions", "frame", "socket"

# A socket is overloaded if it drops more than this share of what it delivers.
_FEW_DROPS = 0.01
# A socket's room depends on how busy the machine is, so the estimate grows by this factor in each
# round without drops.
_ROOM_GROWTH = 1.05
# How many uplinks fit in the buffer space of the largest UDP datagram. An oversized datagram is
# truncated when it is read, so each is taken to be the largest.
_OVERSIZED_WEIGHT = 80

# A load of this many times a resource's limit is a burst.
_BURST_PRESSURE = 1.5
# After a burst, the load is steered to the low target for this many rounds.
_SETTLING_ROUNDS = 4
# The rounds at the start of a burst in which many devices have not yet heard an announcement.
_ONSET_ROUNDS = 3
# When the load can't be measured, it is taken as this many times its lower bound.
_SATURATED_FACTOR = 2
# The most that the probability is multiplied by from one round to the next.
_FASTEST_RISE = 2
# The backlog is expected to shrink by this share of each round's senders, and the probability rises
# to match. A burst shrinks faster, so the load only creeps up if messages keep arriving.
_EXPECTED_DRAIN = 0.3
# Once in _PROBE_ROUNDS, the probability is divided by _PROBE_DIVISOR for one round. The load that
# remains comes from devices that ignore announcements, which must not starve those that obey.
_PROBE_ROUNDS = 32
_PROBE_DIVISOR = 16
# However many devices ignore announcements, the others get this share of the low target.
_FAIR_SHARE = 0.25


class ResourceLoad(NamedTuple):
    """A round's load on one resource. `saturated` means that `uplinks` is only a lower bound."""

    resource: str
    uplinks: float
    levels: Levels
    saturated: bool = False

    @property
    def pressure(self) -> float:
        """The load as a multiple of the resource's limit."""
        return self.uplinks / self.levels.most


def collision_load(model: ContentionModel, decoded: int, unresolved_slots: int) -> ResourceLoad:
    senders = estimate_senders(model, decoded, unresolved_slots)
    saturated = unresolved_slots == model.slots
    return ResourceLoad(COLLISIONS, senders, contention_levels(model), saturated)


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

    def end_round(self, received: int) -> ResourceLoad:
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
        return ResourceLoad(SOCKET, uplinks, Levels(0.7 * self._room, 0.8 * self._room, self._room))


class Barring:
    """The controller. The station calls `end_round` once a round, and announces its result.

    Attributes:
        cause: the resource whose overload started the barring, or None while there is none.
    """

    def __init__(self) -> None:
        self.cause: str | None = None
        self._probability = 1.0
        # The rounds since barring started, and those left at the low target.
        self._rounds = self._settling = 0
        # For each resource, the load from devices that ignore announcements.
        self._unbarred: dict[str, float] = {}

    @property
    def at_onset(self) -> bool:
        """Whether a burst has only just started the barring."""
        return self._settling > 0 and self._rounds <= _ONSET_ROUNDS

    def end_round(self, loads: Sequence[ResourceLoad]) -> float | None:
        """The probability to announce, or None in a calm round. Barring's last round gives 1."""
        if self.cause is None:
            worst = max(loads, key=lambda load: load.pressure)
            if worst.pressure <= 1:
                return None
            self.cause = worst.resource
            self._rounds = self._settling = 0
            self._unbarred = {}

        if self._rounds and self._rounds % _PROBE_ROUNDS == 0:
            self._unbarred = {load.resource: load.uplinks for load in loads if not load.saturated}
        else:
            self._adjust(loads)
        self._rounds += 1

        if self._probability == 1:
            self.cause, self._settling = None, 0
        elif self._rounds % _PROBE_ROUNDS == 0:
            return max(self._probability / _PROBE_DIVISOR, PROBABILITY_STEP)
        return self._probability

    def _adjust(self, loads: Sequence[ResourceLoad]) -> None:
        for load in loads:
            # The probe's result is out of date if the whole load is now well below it.
            unbarred = self._unbarred.get(load.resource, 0)
            self._unbarred[load.resource] = min(unbarred, 1.25 * load.uplinks)
        is_burst = any(self._obeying(load) > _BURST_PRESSURE * load.levels.most for load in loads)
        self._settling = _SETTLING_ROUNDS if is_burst else max(self._settling - 1, 0)

        factor = min(*map(self._correction, loads), _FASTEST_RISE)
        self._probability = min(max(self._probability * factor, PROBABILITY_STEP), 1)

    def _obeying(self, load: ResourceLoad) -> float:
        """The part of a load that the probability controls."""
        uplinks = load.uplinks * (_SATURATED_FACTOR if load.saturated else 1)
        return uplinks - self._unbarred[load.resource]

    def _correction(self, load: ResourceLoad) -> float:
        """The factor for the probability that brings this load between its targets."""
        levels, unbarred = load.levels, self._unbarred[load.resource]
        low = max(levels.low_target - unbarred, _FAIR_SHARE * levels.low_target)
        high = low if self._settling else max(levels.high_target - unbarred, low)
        obeying = self._obeying(load)
        if obeying <= 0:
            return _FASTEST_RISE
        if obeying > high and (self._settling or load.pressure > 1):
            return high / obeying
        # One round's load is a noisy measure, so any other step goes only half way.
        wanted = max(obeying, low) * (1 + _EXPECTED_DRAIN * self._probability) ** 2
        return math.sqrt(min(wanted, high) / obeying)
