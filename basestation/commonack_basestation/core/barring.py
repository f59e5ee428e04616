"""Choosing the probability with which devices send while the station is overloaded.

Barring starts when a resource is overloaded, and ends when the probability is back at 1. Meanwhile
the load is kept between the resource's gentle and brisk levels. A burst is drained at the gentle
one, where few messages use up their transmissions. If new messages keep the backlog from shrinking,
the load creeps up to the brisk one. docs/bursts.md gives the results.
"""

import math
from collections.abc import Sequence

from commonack.wire.announcement import PROBABILITY_STEP
from commonack_basestation.core.overload import Load

# A load of this many times the most that a resource takes is a burst.
_BURST_PRESSURE = 1.5
# After a burst, the load is steered to the gentle level for this many rounds.
_SETTLING_ROUNDS = 4
# The rounds at the start of a burst in which many devices have not yet heard an announcement.
_ONSET_ROUNDS = 3
# When the load can't be measured, it is taken as this many times its lower limit.
_SATURATED_FACTOR = 2
# The most that the probability is multiplied by from one round to the next.
_FASTEST_RISE = 2
# The backlog is expected to shrink by this share of each round's senders, and the probability rises
# to match. A burst shrinks faster, so the load only creeps up if messages keep arriving.
_EXPECTED_DRAIN = 0.3
# Every so many rounds the probability is divided by this much for one round. The load that remains
# comes from devices that ignore announcements, which must not starve those that obey.
_PROBE_ROUNDS, _PROBE_DIVISOR = 32, 16
# However many devices ignore announcements, the others get this share of the gentle level.
_FAIR_SHARE = 0.25


class Barring:
    """The controller. The station calls `end_round` once a round, and announces its result.

    Attributes:
        cause: the resource whose overload started the barring, or None while there is none.
    """

    def __init__(self) -> None:
        self.cause: str | None = None
        self._probability = 1.0
        self._rounds = self._settling = 0
        # For each resource, the load from devices that ignore announcements.
        self._unbarred: dict[str, float] = {}

    @property
    def at_onset(self) -> bool:
        """Whether a burst has only just started the barring."""
        return self._settling > 0 and self._rounds <= _ONSET_ROUNDS

    def end_round(self, loads: Sequence[Load]) -> float | None:
        """The probability to announce, or None in a calm round. Barring's last round gives 1."""
        if self.cause is None:
            worst = max(loads, key=lambda load: load.pressure)
            if worst.pressure <= 1:
                return None
            self.cause, self._rounds, self._settling, self._unbarred = worst.resource, 0, 0, {}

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

    def _adjust(self, loads: Sequence[Load]) -> None:
        for load in loads:
            # The probe's result is out of date if the whole load is now well below it.
            unbarred = self._unbarred.get(load.resource, 0)
            self._unbarred[load.resource] = min(unbarred, 1.25 * load.uplinks)
        is_burst = any(self._obeying(load) > _BURST_PRESSURE * load.levels.most for load in loads)
        self._settling = _SETTLING_ROUNDS if is_burst else max(self._settling - 1, 0)

        factor = min(*map(self._correction, loads), _FASTEST_RISE)
        self._probability = min(max(self._probability * factor, PROBABILITY_STEP), 1)

    def _obeying(self, load: Load) -> float:
        """The part of a load that the probability controls."""
        uplinks = load.uplinks * (_SATURATED_FACTOR if load.saturated else 1)
        return uplinks - self._unbarred[load.resource]

    def _correction(self, load: Load) -> float:
        """The factor for the probability that brings this load between its levels."""
        (gentle, brisk, _), unbarred = load.levels, self._unbarred[load.resource]
        low = max(gentle - unbarred, _FAIR_SHARE * gentle)
        high = low if self._settling else max(brisk - unbarred, low)
        obeying = self._obeying(load)
        if obeying <= 0:
            return _FASTEST_RISE
        if obeying > high and (self._settling or load.pressure > 1):
            return high / obeying
        # One round's load is a noisy measure, so any other step goes only half way.
        wanted = max(obeying, low) * (1 + _EXPECTED_DRAIN * self._probability) ** 2
        return math.sqrt(min(wanted, high) / obeying)
