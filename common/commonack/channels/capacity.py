"""How much load a channel with contention takes, and how a receiver can tell its load."""

import math
from bisect import bisect_left
from functools import cache
from typing import NamedTuple

from commonack.channels.base import ContentionModel

# The loads that are searched, in uplinks a slot. No model here decodes more beyond 1.
_LOADS = [step / 100 for step in range(1, 101)]
# The most loss at the low and at the high target. At the low one, fewer than one message in 1000
# loses seven transmissions in a row.
_LOW_TARGET_LOSS, _HIGH_TARGET_LOSS = 0.36, 0.55
# The most copies a slot that `estimate_senders` considers, and the precision of its search.
_MOST_COPIES, _COPIES_STEP = 32, 1e-6


class Levels(NamedTuple):
    """The loads that barring steers a resource between, and its limit, in uplinks a round.

    Attributes:
        low_target: a load at which messages seldom fail, however many have to get through.
        high_target: a load that gives nearly the highest throughput, with more failures.
        most: the load beyond which the resource is overloaded.
    """

    low_target: float
    high_target: float
    most: float


@cache
def contention_levels(model: ContentionModel) -> Levels:
    """The channel's levels. It is overloaded beyond its peak of throughput."""
    losses = {load: model.asymptotic_loss(load) for load in _LOADS}
    peak = max(losses, key=lambda load: load * (1 - losses[load]))
    # The relative spread of a round's load. With few slots, both targets must stay further below
    # the peak, since IRSA loses most of a round that exceeds it.
    spread = 1 / math.sqrt(model.slots)

    def target(most_loss: float, share_of_peak: float) -> float:
        tolerable = max(load for load in _LOADS if losses[load] <= most_loss)
        return model.slots * min(tolerable, share_of_peak * peak)

    low_target = target(_LOW_TARGET_LOSS, max(0.95 - 3.5 * spread, 0.5))
    high_target = target(_HIGH_TARGET_LOSS, max(0.98 - 2.4 * spread, 0.7))
    return Levels(low_target, high_target, model.slots * peak)


def estimate_senders(model: ContentionModel, decoded: int, unresolved_slots: int) -> float:
    """A round's number of senders, from what a receiver sees of it.

    The copies that remain in a slot are taken as Poisson, with the mean at which this many slots
    would hold two or more. If every slot is unresolved, the result is only a lower limit.
    """
    if not unresolved_slots:
        return decoded
    share = min(unresolved_slots, model.slots - 0.5) / model.slots

    def share_unresolved(steps: int) -> float:
        mean = steps * _COPIES_STEP
        return -math.expm1(-mean) - mean * math.exp(-mean)

    steps = range(int(_MOST_COPIES / _COPIES_STEP))
    mean = bisect_left(steps, share, key=share_unresolved) * _COPIES_STEP
    collided = -math.expm1(-mean)
    return decoded + model.slots * mean * collided / model.copies_of_lost(collided)
