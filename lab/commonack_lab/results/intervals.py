"""The 95% interval of a measured failure rate (docs/results.md, "The interval").

Messages don't fail independently: those of one round share its congestion, and those of one device
share its bursts of loss. So the run is cut into batches, and the spread between them gives the
design effect, which is the number of messages that are worth one independent trial.
"""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, ndtri, stdtrit

from commonack.files.log import MessageSettled
from commonack.ids import device_of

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


def binomial_interval(failures: float, trials: float) -> tuple[float, float]:
    """The exact (Clopper-Pearson) 95% interval for independent trials."""
    low = betaincinv(failures, trials - failures + 1, 0.025) if failures else 0
    high = betaincinv(failures + 1, trials - failures, 0.975) if failures < trials else 1
    return float(low), float(high)


def failure_interval(
    outcomes: Sequence[MessageSettled], failed: Sequence[bool], *, bursty_links: bool
) -> tuple[float, float] | None:
    """The interval, or None if the run is too short to give one.

    `failed` has an entry for each outcome. `bursty_links` says that a device's losses come in
    bursts, which may outlast a batch of rounds, so each device is then taken as a group too.
    """
    is_sent = [outcome.first_round is not None for outcome in outcomes]
    sent = [outcome for outcome in outcomes if outcome.first_round is not None]
    batches = _batches([outcome.first_round or 0 for outcome in sent])
    if batches is None:
        return None
    groupings = [batches]
    if bursty_links:
        groupings.append(_numbered([device_of(outcome.message) for outcome in sent]))

    failures = np.array(failed, float)[is_sent]
    transmissions = np.array([outcome.transmissions for outcome in sent], float)
    effect = 1.0
    for groups in groupings:
        if (size := int(groups.max()) + 1) >= _FEWEST_GROUPS:
            seen = max(
                _design_effect(failures, groups),
                _design_effect(transmissions, groups) ** _RETRANSMISSION_POWER,
            )
            # Student's t allows for the effect being estimated from so few groups.
            effect = max(effect, seen * (stdtrit(size - 1, 0.975) / ndtri(0.975)) ** 2)
    # At worst all the failures that were seen are one event, which limits how low the truth can be.
    count, low_effect = sum(failed), min(effect, max(sum(failed), 1))
    low, _ = binomial_interval(count / low_effect, len(failed) / low_effect)
    _, high = binomial_interval(count / effect, len(failed) / effect)
    return low, high


def _batches(first_rounds: list[int]) -> NDArray[np.intp] | None:
    """Each message's batch, or None if there are too few.

    A batch is a span of whole rounds. Each has about as many messages as the others.
    """
    sizes = Counter(first_rounds)
    if len(sizes) < FEWEST_ROUNDS:
        return None
    wanted = min(max(math.isqrt(len(sizes)), _FEWEST_BATCHES), _MOST_BATCHES)
    batch_of, earlier = {}, 0
    for round in sorted(sizes):
        batch_of[round] = earlier * wanted // len(first_rounds)
        earlier += sizes[round]
    batches = _numbered([batch_of[round] for round in first_rounds])
    return batches if batches.max() + 1 >= _FEWEST_GROUPS else None


def _numbered(labels: list[int]) -> NDArray[np.intp]:
    """The labels as numbers from 0, with none left out."""
    return np.unique(np.array(labels, np.uint64), return_inverse=True)[1]


def _design_effect(values: NDArray[np.float64], groups: NDArray[np.intp]) -> float:
    """The variance of the values' mean, as a multiple of what independent values would give.

    The values are whole numbers. Summing them before dividing makes the result the same in any
    order of the log's records.
    """
    if values.min() == values.max():
        return 0
    mean = values.mean()
    by_group = np.bincount(groups, values) - mean * np.bincount(groups)
    between = len(by_group) / (len(by_group) - 1) * (by_group @ by_group)
    return float(between / (values @ values - mean * values.sum()))
