"""The points of the live page's charts."""

from collections import deque

import msgspec

from commonack_basestation.core.closed_round import ClosedRound

MAX_POINTS = 300
# A point covers whole rounds, and about this many seconds if the rounds are short.
_SECONDS = 0.95


class Point(msgspec.Struct, gc=False):
    """Some rounds, which ended at `time`.

    The counts are means for a round, but `delivered` is for a second. The false-positive rate is
    the highest of any round, and the probability of sending the lowest.
    """

    time: float
    received: float
    decoded: float
    k: float
    false_positive_rate: float
    delivered: float
    send_probability: float


class Charts:
    def __init__(self, now: float) -> None:
        self.points: deque[Point] = deque(maxlen=MAX_POINTS)
        self._start(now)

    def observe(self, closed: ClosedRound, delivered: int, now: float) -> None:
        """`delivered` is the number of messages that were handed on since the last round."""
        sums = self._sums
        self._rounds += 1
        sums.received += closed.received
        sums.decoded += len(closed.decoded)
        sums.k += closed.k
        sums.delivered += delivered
        sums.false_positive_rate = max(sums.false_positive_rate, closed.false_positive_rate)
        sums.send_probability = min(sums.send_probability, closed.send_probability)
        if (seconds := now - sums.time) >= _SECONDS:
            sums.received /= self._rounds
            sums.decoded /= self._rounds
            sums.k /= self._rounds
            sums.delivered /= seconds
            sums.time = now
            self.points.append(sums)
            self._start(now)

    def _start(self, now: float) -> None:
        self._rounds, self._sums = 0, Point(now, 0, 0, 0, 0, 0, 1)
