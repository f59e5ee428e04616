"""The 95% interval of a measured failure rate (docs/results.md, "The interval").

Messages don't fail independently: those of one round share its congestion, and those of one device
share its bursts of loss. So the run is cut into batches, and the spread between them gives the
design effect, which is the number of messages that are worth one independent trial.
"""

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, ndtri, stdtrit

from commonack_lab.results.message_counts import GroupTotals, MessageCounts
from commonack_lab.results.scratch import Totals

# The chance that the truth is below a 95% interval, and that it is above it.
_TAIL = 0.025
# A run is too short for an interval unless its messages were first sent in this many rounds.
FEWEST_ROUNDS = 10
# Between these limits, the batches number the square root of the rounds. A longer run thus has both
# more and longer batches.
_FEWEST_BATCHES, _MOST_BATCHES = 10, 30
# The spread between fewer groups than this says too little to be used.
_FEWEST_GROUPS = 4
# A short run may miss the rare congestion in which most failures happen. Its retransmissions still
# show the correlation, but overstate it, so their design effect is raised to this power. The value
# comes from simulations like those of tests/lab/results/test_intervals.py.
_RETRANSMISSION_POWER = 0.7


def binomial_interval(failures: float, trials: float, tail: float = _TAIL) -> tuple[float, float]:
    """The exact (Clopper-Pearson) interval for independent trials."""
    low = betaincinv(failures, trials - failures + 1, tail) if failures else 0
    high = betaincinv(failures + 1, trials - failures, 1 - tail) if failures < trials else 1
    return float(low), float(high)


def failure_interval(
    counts: MessageCounts, *, bursty_links: bool, tail: float = _TAIL
) -> tuple[float, float] | None:
    """The interval, or None if the run is too short to give one.

    `bursty_links` says that a device's losses come in bursts, which may outlast a batch of rounds,
    so each device is then taken as a group too.
    """
    batches = _batches(counts.by_first_round)
    if len(batches) < _FEWEST_GROUPS:
        return None
    groupings = [batches]
    if bursty_links:
        groupings.append([counts.by_device[device] for device in sorted(counts.by_device)])

    squares = sum(sent**2 * count for sent, count in (counts.acked + counts.gave_up).items())
    effect = 1.0
    for groups in groupings:
        if len(groups) >= _FEWEST_GROUPS:
            totals = [(group.messages, group.failures, group.transmissions) for group in groups]
            sizes, failures, transmissions = np.array(totals, float).T
            # A failure counts as 1, so the failures' sum is also the sum of their squares.
            seen = max(
                _design_effect(sizes, failures, failures.sum()),
                _design_effect(sizes, transmissions, squares) ** _RETRANSMISSION_POWER,
            )
            # Student's t allows for the effect being estimated from so few groups.
            effect = max(effect, seen * (stdtrit(len(groups) - 1, 1 - tail) / ndtri(1 - tail)) ** 2)
    # At worst all the failures that were seen are one event, which limits how low the truth can be.
    failed = counts.offered - counts.succeeded
    low_effect = min(effect, max(failed, 1))
    low, _ = binomial_interval(failed / low_effect, counts.offered / low_effect, tail)
    _, high = binomial_interval(failed / effect, counts.offered / effect, tail)
    return low, high


def _batches(by_first_round: Totals) -> list[GroupTotals]:
    """The totals of each batch, or none if there are too few rounds.

    A batch is a span of whole rounds. Each has about as many messages as the others.
    """
    rounds = messages = earlier = 0
    for _, size, _, _ in by_first_round:
        rounds += 1
        messages += size
    if rounds < FEWEST_ROUNDS:
        return []
    wanted = min(max(math.isqrt(rounds), _FEWEST_BATCHES), _MOST_BATCHES)
    batches: defaultdict[int, GroupTotals] = defaultdict(GroupTotals)
    for _, size, failures, transmissions in by_first_round:
        batch = batches[earlier * wanted // messages]
        batch.messages += size
        batch.failures += failures
        batch.transmissions += transmissions
        earlier += size
    return list(batches.values())


def _design_effect(sizes: NDArray[np.float64], sums: NDArray[np.float64], squares: float) -> float:
    """The variance of some values' mean, as a multiple of what independent values would give.

    It takes the number and the sum of the values in each group, and the sum of all their squares.
    """
    mean = sums.sum() / sizes.sum()
    spread = squares - mean * sums.sum()
    if spread <= 0:
        return 0
    by_group = sums - mean * sizes
    return float(len(sums) / (len(sums) - 1) * (by_group @ by_group) / spread)


def percentiles(
    counts: Iterable[tuple[float, int]], total: int, *percents: int
) -> list[float | None]:
    """For each of the rising `percents`, the least value that so much of `total` doesn't exceed.

    `counts` has each value and how often it occurs, in rising order.
    """
    seen = 0
    found: list[float | None] = []
    for value, count in counts:
        seen += count
        while len(found) < len(percents) and 100 * seen >= percents[len(found)] * total:
            found.append(float(value))
    return found or [None] * len(percents)
