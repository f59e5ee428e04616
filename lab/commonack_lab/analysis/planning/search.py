"""The search for one scheme's best L and B, with few evaluations of their cost."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

from commonack.options.device import MAX_TX_LIMIT
from commonack.sizing import Sizing
from commonack.wire.frame import MAX_SEGMENTS, max_ack_bits, split
from commonack_lab.analysis.planning.costs import Cost, Costs
from commonack_lab.analysis.prediction.links import NoPredictionError

# The values of L that a search for a target tries in turn. A larger L can fail more often, so
# bisecting the whole range would not work.
_LADDER = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 16, 24, 32, 48, 64, 128, MAX_TX_LIMIT)
# From this L on, the best B changes little, so the search for it starts from the previous L's.
# Beyond it, the search for L ends once two values in a row bring no improvement.
_MANY_TX = 6
# The relative fall in the loss that justifies a larger B or L.
_WORTHWHILE = 1e-3
# A fall in the loss smaller than this never justifies a larger B.
_NEGLIGIBLE = 1e-18
# The number of steps in the grid of lengths that a search for B starts from.
_FIRST_GRID = 24
# How many of the best lengths so far the search refines. One is not enough, since rounding gives
# the failure rate many local minima.
_KEPT = 3


def candidate_lengths(sizing: Sizing) -> list[int]:
    """Every B worth trying: each that fits one frame, and then steps of about 1%."""
    one_frame = max_ack_bits(sizing.tag_bytes, sizing.mtu, segments=1)
    most = max_ack_bits(sizing.tag_bytes, sizing.mtu, segments=MAX_SEGMENTS)
    lengths = list(range(8, one_frame + 1, 8))
    if not sizing.scheme.keyed:
        # `concat` and `enum` gain nothing from bits that fit no further identifier, so keep only
        # the shortest length for each capacity.
        shortest = {sizing.scheme.fit(bits, sizing.id_bits): bits for bits in reversed(lengths)}
        lengths = sorted(shortest.values())
    bits = one_frame
    while bits < most:
        bits = min(bits + 8 + bits // 800 * 8, most)
        lengths.append(bits)
    # At a small MTU, two segments can each be too short for what one frame holds.
    return [b for b in lengths if sizing.holds(1, split(b, sizing.tag_bytes, sizing.mtu).bits)]


class Search:
    """Searches one scheme's values of L and B, and caches the cost of each pair.

    If `fewest_transmissions` misses its target, `why_not_larger_l` says why a larger L is no
    remedy.
    """

    def __init__(self, costs: Costs, sizing: Sizing, lengths: list[int]) -> None:
        self.why_not_larger_l = "more transmissions don't help"
        self._fades = costs.fades
        self._lengths = lengths
        one_frame = max_ack_bits(sizing.tag_bytes, sizing.mtu, segments=1)
        self._single = [bits for bits in lengths if bits <= one_frame] or lengths
        self._best: dict[int, int] = {}
        sizing_of = cache(lambda bits: replace(sizing, ack_bits=bits))
        self._cost = cache(lambda max_tx, bits: costs.of(sizing_of(bits), max_tx))

    def best(self, max_tx: int) -> int:
        """The smallest B whose cost is practically the least at this L."""
        least, best_bits = self._least(max_tx)
        tolerated = least * (1 + _WORTHWHILE) + _NEGLIGIBLE
        best = self._cost(max_tx, best_bits)

        def is_close(bits: int) -> bool:
            cost = self._cost(max_tx, bits)
            return cost.loss <= tolerated and cost.wastes_little_beside(best)

        return _shortest_length(self._lengths, is_close, best_bits)

    def shortest(self, max_tx: int, target: float) -> int:
        """The smallest B that meets the target, or else the best."""
        least, bits = self._least(max_tx)
        if least > target:
            return self.best(max_tx)
        return _shortest_length(self._lengths, lambda b: self._loss(max_tx, b) <= target, bits)

    def fewest_transmissions(self, target: float) -> int:
        """The smallest L that can meet the target, or else the best.

        If only fleets with an L of their own miss the target, the others still get what they need.
        """
        tried: dict[int, Cost] = {}
        for max_tx in _LADDER:
            try:
                loss, bits = self._least(max_tx)
            except NoPredictionError:
                if not tried:
                    raise
                self.why_not_larger_l = f"no L above {max(tried)} can be predicted"
                break
            if loss <= target:
                between = range(max(tried, default=0) + 1, max_tx)
                index = bisect_left(between, True, key=lambda tx: self._least(tx)[0] <= target)
                return between.start + index
            tried[max_tx] = self._cost(max_tx, bits)
            losses = [cost.loss for cost in tried.values()]
            shared = [max(cost.shared_loss, target) for cost in tried.values()]
            if max_tx > _MANY_TX and not (_still_falls(losses) or _still_falls(shared)):
                break
        else:
            if shared[-1] == min(shared):
                self.why_not_larger_l = f"L can't exceed {MAX_TX_LIMIT}"
        close = min(shared) * (1 + _WORTHWHILE)
        return next(max_tx for max_tx, loss in zip(tried, shared, strict=True) if loss <= close)

    def _loss(self, max_tx: int, bits: int) -> float:
        return self._cost(max_tx, bits).loss

    def _least(self, max_tx: int) -> tuple[float, int]:
        """The least loss at this L, and the B that gives it.

        Unless the downlink fades, a longer frame is never worse, so that B is the longest.
        """
        loss = partial(self._loss, max_tx)
        if self._fades and max_tx not in self._best:
            fewer = max((tx for tx in self._best if _MANY_TX <= tx < max_tx), default=0)
            near = self._best.get(fewer)
            bits = _best_length(self._single, loss, near if near in self._single else None)
            # The fading model gives each segment its own symbols, so extra segments would always
            # seem free. Try them only if a whole datagram is too short.
            if bits == self._single[-1]:
                bits = _best_length(self._lengths, loss, near)
            self._best[max_tx] = bits
        bits = self._best.get(max_tx, self._lengths[-1])
        return loss(bits), bits


def _still_falls(losses: Sequence[float]) -> bool:
    """Whether one of the last two losses is a worthwhile improvement on those before."""
    return min(losses[-2:]) * (1 + _WORTHWHILE) <= min(losses[:-2])


def _best_length(
    lengths: Sequence[int], failure: Callable[[int], float], near: int | None = None
) -> int:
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


def _shortest_length(lengths: Sequence[int], qualifies: Callable[[int], bool], enough: int) -> int:
    """The shortest length that qualifies. `enough` is one that is known to."""
    return lengths[bisect_left(lengths, True, hi=lengths.index(enough), key=qualifies)]
