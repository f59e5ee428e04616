"""Finding the best of many frame lengths, with few evaluations of the failure."""

from bisect import bisect_left
from collections.abc import Callable, Sequence

Failure = Callable[[int], float]
_FIRST_GRID = 24
# Rounding makes the failure ragged, so the search refines several of the best places.
_KEPT = 3


def best_length(lengths: Sequence[int], failure: Failure, near: int | None = None) -> int:
    """The one of the ascending `lengths` with the least failure; the shortest, of equals.

    Given one that it is `near`, the search is quicker, and keeps to that valley.
    """
    tried: set[int]
    if near is None:
        # A geometric grid, since the valley's width is in proportion to its place.
        tried = {round(len(lengths) ** (n / _FIRST_GRID)) - 1 for n in range(_FIRST_GRID + 1)}
    else:
        place, last = lengths.index(near), len(lengths) - 1
        tried = {0, place * 9 // 10, place, min(place * 11 // 10 + 1, last), last}
    while True:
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


def shortest_length(lengths: Sequence[int], failure: Failure, most: float, enough: int) -> int:
    """The shortest with a failure of at most `most`, given one that is `enough`."""
    end = lengths.index(enough)
    return lengths[bisect_left(lengths, True, 0, end, key=lambda bits: failure(bits) <= most)]
