"""The rounds that a device sits out (docs/protocol.md, "Barring" and "Backoff")."""

import random

from commonack.ids import ROUNDS
from commonack.wire.announcement import LIFETIME_ROUNDS, Announcement

# The window for backoff grows by this factor with each transmission, up to so many times.
_BACKOFF_GROWTH, _MOST_GROWTHS = 4, 5


class Pacing:
    """Decides whether a device with an uplink sends it in a round, or sits the round out.

    Attributes:
        announcement: the owner sets it to each fresh announcement.
        pause: the rounds of backoff that are left.
    """

    __slots__ = ("_rng", "announcement", "pause")

    def __init__(self, rng: random.Random) -> None:
        self.announcement: Announcement | None = None
        self.pause = 0
        self._rng = rng

    def back_off(self, transmissions: int) -> None:
        """Start the wait before a message that has had this many transmissions is sent again."""
        window = _BACKOFF_GROWTH ** min(transmissions, _MOST_GROWTHS)
        self.pause = self._rng.randrange(window) if transmissions else 0

    def sits_out(self, round: int) -> bool:
        """Whether to send nothing in this round. Ask once a round, since it counts the wait."""
        if self.pause:
            self.pause -= 1
            return True
        probability = send_probability(self.announcement, round)
        return probability < 1 and self._rng.random() >= probability


def send_probability(announcement: Announcement | None, round: int) -> float:
    """The probability of sending in `round`, for a device whose last announcement is this one."""
    if announcement and (round - announcement.round) % ROUNDS <= LIFETIME_ROUNDS:
        return announcement.probability
    return 1
