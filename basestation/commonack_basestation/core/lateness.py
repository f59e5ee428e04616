"""Measuring how long after their rounds late uplinks arrive."""

from collections import deque

from commonack_basestation.core.inbox import LATE_ROUNDS

# After a late uplink, the driver is asked to read promptly for this many rounds.
_WATCHFUL_ROUNDS = 64
# The measurements needed for a result. Devices send at random times, so one alone says little.
_FEWEST_SAMPLES = 4


class Lateness:
    """The worst lateness of an uplink. The driver reports each round's end and each late read."""

    def __init__(self) -> None:
        self._closed_at: deque[float] = deque(maxlen=LATE_ROUNDS)
        self._watchful_rounds = self._samples = 0
        self._worst = 0.0

    @property
    def watchful(self) -> bool:
        """Whether the driver should read datagrams as they come, so that their times are right."""
        return self._watchful_rounds > 0

    @property
    def worst(self) -> float | None:
        """In seconds, or None until there are enough measurements."""
        return round(self._worst, 4) if self._samples >= _FEWEST_SAMPLES else None

    def round_closed(self, deadline: float) -> None:
        self._closed_at.appendleft(deadline)
        self._watchful_rounds = max(self._watchful_rounds - 1, 0)

    def note(self, rounds_behind: int, now: float) -> None:
        """Note an uplink that was read at `now`, for the round so many before the open one."""
        if self.watchful and rounds_behind <= len(self._closed_at):
            self._samples += 1
            self._worst = max(self._worst, now - self._closed_at[rounds_behind - 1])
        self._watchful_rounds = _WATCHFUL_ROUNDS
