"""A value for each round of a run, boiled down to as many points as a plot can show."""

import math

# A longer run is drawn as this many spans of rounds, each with its mean and its extremes.
MOST_POINTS = 400


class RoundSeries:
    """The values at the places from `first` up to `end`. A span without any is NaN.

    Attributes:
        width: the rounds in each span.
    """

    def __init__(self, first: int, end: int) -> None:
        self.width = max(-((first - end) // MOST_POINTS), 1)
        points = -((first - end) // self.width)
        self.lows, self.highs = [math.nan] * points, [math.nan] * points
        self._sums, self._lengths = [0.0] * points, [0] * points
        self._first, self._rounds = first, end - first

    @property
    def means(self) -> list[float]:
        pairs = zip(self._sums, self._lengths, strict=True)
        return [total / length if length else math.nan for total, length in pairs]

    def add(self, first: int, end: int, value: float) -> None:
        """Give the places from `first` up to `end` this value."""
        at, end = max(first - self._first, 0), min(end - self._first, self._rounds)
        while at < end:
            point = at // self.width
            length = min(end, (point + 1) * self.width) - at
            # Any comparison with NaN is false, so the first value replaces it.
            self.lows[point] = min(value, self.lows[point])
            self.highs[point] = max(value, self.highs[point])
            self._sums[point] += value * length
            self._lengths[point] += length
            at += length
