"""Following a station's rounds (docs/protocol.md, "Following a station")."""

from commonack.ids import ROUNDS, distance

# Rounds of silence after which a device follows a frame that doesn't continue what it has heard.
SILENCE_FOR_JUMP = 1.5
# The same for a frame from the recent past, which is almost surely a replay.
_SILENCE_FOR_REWIND = 8
_RECENT_PAST = 2**24


class RoundClock:
    """The last frame followed: its `round`, when it was heard, and the `period` in seconds.

    Round `round + n` starts at `heard_at + (n - 1) * period`.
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
        """Set the clock by an authentic frame. Returns False, and doesn't, for a stale one."""
        ahead = distance(round, self.round, ROUNDS)
        if self.synchronised and ahead not in (1, 2):
            needed = _SILENCE_FOR_REWIND if -_RECENT_PAST < ahead <= 0 else SILENCE_FOR_JUMP
            if now - self.heard_at < needed * self.period:
                return False
        self.round, self.heard_at, self.period = round, now, period
        return True
