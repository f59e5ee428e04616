"""The channel states that messages start in, when they wait for one another.

A device is busier in a burst of losses, so a message that arrives then tends to start after it.
This follows one device's queue through the channels' states, and counts the starts in each.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainc

from commonack_lab.prediction.links import Floats, NoPredictionError, States

_ROUNDS = 1000
_LONGEST_QUEUE = 32
# A recording is followed from several places at once.
_FEWEST_PLACES, _MOST_PLACES = 32, 256
# A queue that is full this often, and as often empty, is too short to stand for a real one.
_TOO_OFTEN = 0.05


def start_weights(
    states: tuple[States, States], again: Floats, max_tx: int, rate: float, *, queues: bool
) -> Floats:
    """`[uplink state, downlink state]`: how likely a start is in it, up to a factor.

    `again` is the chance of going unacknowledged in each. A device gets `rate` messages a round;
    unless it `queues`, only while it is idle. Raises NoPredictionError.
    """
    recordings = [len(s.order) for s in states if s.order is not None]
    places = 1
    if recordings:
        places = min(max(-(-max(recordings) // _ROUNDS), _FEWEST_PLACES), _MOST_PLACES)
    up_at = _states_at(states[0], np.arange(places))
    down_at = _states_at(states[1], np.random.default_rng(0).permutation(places))
    moves = np.kron(*(np.ones((1, 1)) if s.moves is None else s.moves for s in states))
    shares = np.kron(*(np.ones(1) if s.moves is None else s.shares for s in states))
    arrive = _arrivals(rate) if queues else np.array([[1 - rate, rate], [0, 1]])

    # [place, transmission, state of the chains, messages waiting]
    busy = np.zeros((places, max_tx, len(shares), len(arrive)))
    free = np.zeros_like(busy[:, 0])
    free[..., 0] = shares
    starts, visits = np.zeros_like(again), np.zeros_like(again)
    for round in range(_ROUNDS):
        cells = up_at(round)[:, :, None], down_at(round)[:, None, :]
        shape = again[cells].shape
        free, busy = free @ arrive, busy @ arrive if queues else busy
        busy[:, 0, :, :-1] = free[..., 1:]
        np.add.at(starts, cells, free[..., 1:].sum(axis=-1).reshape(shape))
        np.add.at(visits, cells, shares.reshape(shape[1:]))
        free[..., 1:] = 0
        idle = free.sum() / places
        sending = np.zeros_like(busy)
        sending[:, 1:] = busy[:, :-1] * again[cells].reshape(places, 1, -1, 1)
        free += busy.sum(axis=1) - sending.sum(axis=1)
        free, busy = moves.T @ free, moves.T @ sending
    if queues and min(idle, (busy[..., -2:].sum() + free[..., -2:].sum()) / places) > _TOO_OFTEN:
        raise NoPredictionError(
            "long bursts of loss leave the devices with a backlog that no formula here follows; "
            "use more devices or a lighter load"
        )
    usual = np.full_like(starts, starts.sum() / visits.sum())
    return np.divide(starts, visits, out=usual, where=visits > 0)


def _states_at(states: States, ranks: NDArray[np.intp]) -> Callable[[int], NDArray[np.intp]]:
    """For a round: `[place, state of the chain]`, as an index into all the states."""
    order = states.order
    if order is None:
        every = np.tile(np.arange(len(states.shares)), (len(ranks), 1))
        return lambda round: every
    offsets = ranks[:, None] * len(order) // len(ranks)
    return lambda round: order[(offsets + round) % len(order)]


def _arrivals(rate: float) -> Floats:
    """`[a, b]`: the chance that a round's arrivals take a queue from a to b messages."""
    lengths = np.arange(_LONGEST_QUEUE + 1)
    needed = lengths - lengths[:, None]
    at_least = np.where(needed > 0, gammainc(np.maximum(needed, 1), rate), 1)
    return -np.diff(at_least, append=0)
