"""Following a station's rounds (docs/protocol.md, "Following a station")."""

from commonack.ids import ROUNDS

# Rounds of silence needed before a device follows a frame whose round number is out of sequence.
SILENCE_FOR_JUMP = 1.5
# The silence needed if that number is up to _RECENT_PAST rounds back: almost surely a replay.
_SILENCE_FOR_REWIND = 8
_RECENT_PAST = 2**24


class RoundClock:
    """A device's estimate of the station's round timing, set by the last frame that it followed.

    `round` is that frame's round, `heard_at` its arrival time, and `period` the round length in
    seconds. Round `round + n` starts at `heard_at + (n - 1) * period`.
    """

    __slots__ = ("heard_at", "period", "round")

    def __init__(self) -> None:
        self.round = 0
        self.heard_at = 0.0
        self.period = 0.0

    @property
    def synchronised(self) -> bool:
        return self.period > 0

    def follow(self, round: int, period: float, now: float) -> bool:
        """Set the clock by an authentic frame. Returns False for a stale one, which is ignored."""
        ahead = (round - self.round) % ROUNDS
        if ahead not in (1, 2) and self.period:
            needed = _SILENCE_FOR_REWIND if -ahead % ROUNDS < _RECENT_PAST else SILENCE_FOR_JUMP
            if now - self.heard_at < needed * self.period:
                return False
        self.round, self.heard_at, self.period = round, now, period
        return True

    def is_current(self, round: int, now: float) -> bool:
        """Whether `round` is that of the last frame, or a later one that has begun by `now`."""
        if not self.synchronised:
            return False
        return (round - self.round) % ROUNDS <= (now - self.heard_at) // self.period + 1
