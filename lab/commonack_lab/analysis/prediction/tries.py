"""How many transmissions a periodic message has time for, in rounds and in its duty cycle.

A device may owe some seconds of its duty cycle, and what one message leaves owing delays the next.
That debt is a Markov chain, which takes one step for each message and starts at 0.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from commonack_device.core.scheduler import MOST_DEBT
from commonack_lab.analysis.prediction.links import Floats

# The chances that a transmission goes unacknowledged, for which a table has a row each.
UNACKED = np.linspace(0, 1, 21)
# The number of debts that the chain tells apart.
_LEVELS = 40
# A run with more messages for each device is as good as endless.
_MOST_MESSAGES = 4096


class Pace(NamedTuple):
    """What limits a device's transmissions. Times are in seconds.

    Attributes:
        cost: the debt that one uplink adds.
        window: the share of a round over which uplinks are spread.
        sits_out: the chance that a transmission is followed by a round spent looking for a frame.
        messages: the number of messages that the device has in the run.
    """

    period: float
    round: float
    cost: float
    window: float
    sits_out: float
    max_tx: int
    messages: float


@lru_cache(maxsize=1024)
def time_for_tries(pace: Pace) -> Floats:
    """The chance that there is time for a transmission, as `[row of UNACKED, what, transmission]`.

    What there is time for is first to send it, and second to hear its frame as well.
    """
    earlier = np.arange(pace.max_tx)
    deadlines = pace.period - np.array([[0], [(1 - pace.window / 2) * pace.round]])
    spacing = 1 + pace.sits_out / np.maximum(UNACKED, max(pace.sits_out, 1e-9))
    by_rounds = np.clip(deadlines / pace.round - earlier * spacing[:, None, None], 0, 1)
    if pace.cost * pace.max_tx <= deadlines.min() - pace.round:
        return np.asarray(by_rounds)

    debts = np.linspace(0, max(MOST_DEBT, pace.cost), _LEVELS)
    slack = max(MOST_DEBT - pace.cost, 0)
    jitter = min(slack, pace.cost)
    # The mean time at which the duty cycle lets each transmission go, as [debt, 1, transmission].
    sent_at = debts[:, None, None] + earlier * pace.cost - slack + (jitter + pace.round) / 2
    by_duty = np.clip((deadlines - sent_at) / math.hypot(jitter, pace.round) + 0.5, 0, 1)
    in_time = np.minimum(by_rounds[:, None], by_duty)

    at_least = in_time[:, :, 0] * UNACKED[:, None, None] ** earlier
    exactly = -np.diff(at_least, prepend=1, append=0)
    left = debts[:, None] + np.arange(pace.max_tx + 1) * pace.cost - pace.period
    # A debt between two levels counts for both, by how near it is.
    apart = np.abs(np.clip(left, 0, debts[-1])[..., None] - debts) / debts[1]
    moves = np.einsum("udn,dne->ude", exactly, np.maximum(1 - apart, 0))
    return np.asarray(np.einsum("ud,udwn->uwn", _mean_state(moves, pace.messages), in_time))


def _mean_state(moves: Floats, steps: float) -> Floats:
    """The share of so many steps that each of these chains spends in each state, from state 0."""
    whole, part = divmod(min(max(steps, 1), _MOST_MESSAGES), 1)
    state = np.zeros_like(moves[:, :1])
    state[..., 0] = 1
    # `span` is the total over as many steps as `moves` takes at once. Both double in each turn.
    span, total, remaining = state, np.zeros_like(state), int(whole)
    while remaining:
        remaining, is_odd = divmod(remaining, 2)
        if is_odd:
            total, state = span + total @ moves, state @ moves
        span, moves = span + span @ moves, moves @ moves
    return np.asarray((total + part * state)[:, 0] / (whole + part))
