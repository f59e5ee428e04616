"""Keeping a fleet's time in step with the station's rounds.

On a busy machine a frame can be tens of milliseconds late. If every device took it for lost, their
retransmissions would raise K, slow the next frame further, and add failures that the channel model
didn't cause. So the fleet's time stands still while a frame is overdue, and each frame moves it to
a whole number of rounds after the last. A slow station then slows the experiment, and doesn't
change its result. With an infinite `hold`, this is also how a fleet waits out an absent station.
"""

import math

from commonack.timing import after_rounds

# The longest wait for an overdue frame, in seconds. After it, devices go on by their own clocks.
HOLD_SECONDS = 0.5
# Makes sure that rounding never leaves the fleet's time just short of a deadline.
_NUDGE = 1e-6
# After 30 years of simulated time, a float is too coarse for that.
_RELATIVE_NUDGE = 1e-15


class FleetClock:
    """Converts between the driver's real time and the fleet's."""

    def __init__(self, hold: float) -> None:
        self.hold = hold
        # When the last frame arrived, in real time and in the fleet's time.
        self._real = self._fleet = 0.0
        self._period = math.inf

    def fleet_time(self, now: float) -> float:
        elapsed = now - self._real
        held = self._period < elapsed < self._period + self.hold
        return self._fleet + (self._period if held else elapsed)

    def real_time(self, fleet_time: float) -> float:
        """When the fleet's time reaches `fleet_time`, if no frame comes first."""
        nudge = _RELATIVE_NUDGE * fleet_time
        elapsed = fleet_time - self._fleet + (nudge if nudge > _NUDGE else _NUDGE)
        if elapsed > self._period:
            elapsed = max(elapsed, self._period + self.hold + _NUDGE)
        return self._real + elapsed

    def note_frame(self, now: float, rounds: int | None, period: float) -> float:
        """Note a frame's arrival, and return that moment in the fleet's time.

        `rounds` is how far it is after the last frame, or None if their rounds are unrelated.
        """
        if rounds is None:
            self._fleet += now - self._real
        else:
            self._fleet = max(self.fleet_time(now), self._fleet + rounds * self._period)
        self._real, self._period = now, period
        return self._fleet

    def skip_rounds(self, rounds: int) -> float:
        """Go on as if so many more frames had come on time. Returns the last one's fleet time."""
        self._real = after_rounds(self._real, self._period, rounds)
        self._fleet = after_rounds(self._fleet, self._period, rounds)
        return self._fleet


class UnpacedClock(FleetClock):
    """A fleet's time that is always the real time, as airtimes and duty cycles need."""

    def __init__(self) -> None:
        super().__init__(HOLD_SECONDS)

    def fleet_time(self, now: float) -> float:
        return now

    def real_time(self, fleet_time: float) -> float:
        return fleet_time

    def note_frame(self, now: float, rounds: int | None, period: float) -> float:
        return now
