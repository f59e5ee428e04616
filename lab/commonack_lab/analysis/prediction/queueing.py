"""How waiting at a device biases the channel state that a message starts in.

A device is busier during a burst of losses, so a message that arrives then tends to start after it.
And a device sends nothing before it has heard a frame, so its first message starts after any burst
that it is in when the run begins. This module steps the distribution of one device's queue through
the channels' states, and counts the messages that start in each.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainc

from commonack_lab.analysis.prediction.links import Floats, NoPredictionError, States

# The most rounds of traffic that are followed, and the rounds in which a run's queues then drain.
_ROUNDS, _DRAINING = 1000, 200
# The frames that pass before the first message can be sent.
_LEADING_FRAMES = 2
_LONGEST_QUEUE = 32
# Limits on the number of offsets ("places") from which a trace is followed in parallel.
_FEWEST_PLACES, _MOST_PLACES = 32, 256
# If the modelled queue is both full and empty more than this share of the time, _LONGEST_QUEUE is
# too short to stand for a real queue.
_TOO_OFTEN = 0.05


def start_weights(
    states: tuple[States, States],
    unacked: Floats,
    max_tx: int,
    rate: float,
    rounds: int | None,
    *,
    queues: bool,
) -> Floats:
    """The relative rate at which messages start in each `[uplink state, downlink state]`.

    `unacked` is the chance of going unacknowledged in each pair of states. A device gets `rate`
    messages a round, for so many `rounds` or else for ever; without `queues`, it gets them only
    while idle. Raises NoPredictionError if bursts build a longer backlog than the model can hold.
    """
    recordings = [len(s.order) for s in states if s.order is not None]
    places = 1
    if recordings:
        places = min(max(math.ceil(max(recordings) / _ROUNDS), _FEWEST_PLACES), _MOST_PLACES)
    up_at = _states_at(states[0], np.arange(places))
    down_at = _states_at(states[1], np.random.default_rng(0).permutation(places))
    moves = np.kron(*(np.ones((1, 1)) if s.moves is None else s.moves for s in states))
    shares = np.kron(*(np.ones(1) if s.moves is None else s.shares for s in states))
    arrive = _arrivals(rate) if queues else np.array([[1 - rate, rate], [0, 1]])

    # The chance that the device is sending (`busy`), is not (`free`), or has heard no frame yet
    # (`deaf`), indexed [place, transmission, state of the chains, messages waiting]. Only `busy`
    # has the axis for the transmission.
    busy = np.zeros((places, max_tx, len(shares), len(arrive)))
    free, deaf = np.zeros_like(busy[:, 0]), np.zeros_like(busy[:, 0])
    (deaf if rounds else free)[..., 0] = shares
    starts, visits = np.zeros_like(unacked), np.zeros_like(unacked)
    loaded = min(rounds or _ROUNDS, _ROUNDS)
    for round in range(-_LEADING_FRAMES, loaded + (_DRAINING if rounds else 0)):
        cells = up_at(round)[:, :, None], down_at(round)[:, None, :]
        shape = unacked[cells].shape
        weight = 1.0
        if 0 <= round < loaded:
            free, deaf = free @ arrive, deaf @ arrive
            if queues:
                busy = busy @ arrive
            if rounds and 2 * round >= loaded:
                # The second half of the rounds followed stands for all the later ones of the run.
                weight += (rounds - loaded) / (loaded / 2)
            np.add.at(visits, cells, weight * shares.reshape(shape[1:]))
        busy[:, 0, :, :-1] = free[..., 1:]
        np.add.at(starts, cells, weight * free[..., 1:].sum(axis=-1).reshape(shape))
        free[..., 1:] = 0
        if queues and round == loaded - 1:
            idle, full = free.sum(), busy[..., -2:].sum()
            if min(idle, full) > _TOO_OFTEN * places:
                raise NoPredictionError(
                    "long bursts of loss leave the devices with a backlog that no formula here "
                    "follows; use more devices or a lighter load"
                )
        sending = np.zeros_like(busy)
        sending[:, 1:] = busy[:, :-1] * unacked[cells].reshape(places, 1, -1, 1)
        lost = np.broadcast_to(states[1].losses[0][cells[1]], shape).reshape(places, -1, 1)
        free += busy.sum(axis=1) - sending.sum(axis=1) + deaf * (1 - lost)
        free, busy, deaf = moves.T @ free, moves.T @ sending, moves.T @ (deaf * lost)
    usual = np.full_like(starts, starts.sum() / visits.sum())
    return np.divide(starts, visits, out=usual, where=visits > 0)


def _states_at(states: States, ranks: NDArray[np.intp]) -> Callable[[int], NDArray[np.intp]]:
    """A function from a round to the channel's state numbers, as `[place, state of the chain]`.

    A trace is in one state at each place, whose offset `ranks` sets. Any other channel may be in
    any of its states.
    """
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
