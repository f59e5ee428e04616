"""Finding the best of many frame lengths, with few evaluations of the failure."""

from bisect import bisect_left
from collections.abc import Callable, Sequence

Failure = Callable[[int], float]
_FIRST_GRID = 24
# How many of the best lengths so far the search refines. One is not enough, since rounding gives
# the failure rate many local minima.
_KEPT = 3


def best_length(lengths: Sequence[int], failure: Failure, near: int | None = None) -> int:
    """The length with the least failure, out of the ascending `lengths`. Ties go to the shortest.

    With `near`, a length close to the answer, the search is quicker but keeps to that local
    minimum.
    """
    tried: set[int]
    if near is None:
        # A geometric grid, since the dip around the minimum widens in proportion to B.
        tried = {round(len(lengths) ** (n / _FIRST_GRID)) - 1 for n in range(_FIRST_GRID + 1)}
    else:
        place, last = lengths.index(near), len(lengths) - 1
        tried = {0, place * 9 // 10, place, min(place * 11 // 10 + 1, last), last}
    while True:
        # Bisect the intervals on both sides of the best lengths, until none can be split.
        order = sorted(tried)
        ranks = sorted(range(len(order)), key=lambda rank: failure(lengths[order[rank]]))
        between = {
            (order[rank] + neighbour) // 2
            for rank in ranks[: 1 if near else _KEPT]
            for neighbour in order[max(rank - 1, 0) : rank + 2]
        }
        if between <= tried:
            return lengths[order[ranks[0]]]
        tried |= between


def shortest_length(lengths: Sequence[int], qualifies: Callable[[int], bool], enough: int) -> int:
    """The shortest length that qualifies. `enough` is one that is known to."""
    return lengths[bisect_left(lengths, True, 0, lengths.index(enough), key=qualifies)]
