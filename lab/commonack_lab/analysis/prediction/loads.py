"""Predictions for each kind of load: over a whole run, or in the steady state."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from commonack_lab.analysis.prediction.links import Floats, NoPredictionError
from commonack_lab.analysis.prediction.network import UNLIMITED, Network, Tally
from commonack_lab.analysis.prediction.overload import remedy

# The network counts as empty once the expected number of messages in flight is this small.
_NEGLIGIBLE = 1e-30
# Two rounds count as alike if their new messages, uplinks and K agree to this relative tolerance.
_TOLERANCE = 1e-6
_MAX_ITERATIONS = 400
# A second steady state is worth a warning if it fails this many times as often.
_WORSE = 1.5
# The largest share of messages that may queue behind their device's previous one. On a channel with
# memory, messages from a file are assumed to start in a random state. A queued one doesn't, which
# shifts the failure rate by about the share that are queued.
_MAX_QUEUED = 0.05


@dataclass(frozen=True)
class Load:
    """Random traffic: a Poisson number of new messages a round, which queue at a busy device.

    With `top_up`, `mean` counts new messages and retransmissions together. With `exact`, the number
    of new messages is `mean` in every round.
    """

    mean: float
    devices: int = UNLIMITED
    top_up: bool = False
    exact: bool = False

    def step(self, network: Network, in_flight: Floats) -> tuple[Tally, Floats]:
        """Call `Network.step` with the population of senders that this load implies."""
        if self.top_up:
            return network.step(in_flight, UNLIMITED, top_up=True)
        if self.exact:
            return network.step(in_flight, np.full(network.max_tx, self.mean))
        return network.step(in_flight, self.devices)


def allow_for_waiting(network: Network, load: Load) -> None:
    """On channels with memory, correct the states that the network's new messages start in.

    See queueing.py for why. Raises NoPredictionError.
    """
    if network.has_memory and network.deaf_share < 1:
        tally, unacked = _steady_state(network, load, network.empty())
        if load.top_up:
            rate = tally.started / max(load.devices - tally.uplinks + tally.started, tally.started)
        else:
            rate = load.mean / load.devices
        network.allow_for_waiting(unacked, rate, queues=not load.top_up)


def check_queued_share(share: float) -> None:
    """Raise NoPredictionError if too many messages queue behind their device's previous one.

    This is for channels with memory, when the traffic is not a `Load` and so `allow_for_waiting`
    can't correct for queueing.
    """
    if share > _MAX_QUEUED:
        raise NoPredictionError(
            f"{share:.0%} of the messages follow straight on their device's last, and no formula "
            "says how such traffic meets bursts of loss"
        )


def predict_run(network: Network, load: Load, rounds: int) -> Tally:
    """The totals of a run that starts empty, has `rounds` rounds of load, and then drains."""
    total, last = Tally(), Tally()
    in_flight, backlog, alike = network.empty(), 0.0, 0
    hearing = 1 - network.deaf_share
    while rounds or backlog or in_flight.sum() > _NEGLIGIBLE:
        busy = float(in_flight.sum())
        if not rounds:
            new = 0.0
        elif load.top_up:
            new = max(load.mean - busy, 0)
        else:
            new = load.mean
        backlog += new * hearing
        starts = min(backlog, max(load.devices - busy, 0))
        backlog -= starts
        in_flight[0] = starts * network.new_shares
        tally, unacked = load.step(network, in_flight)
        tally.never_sent = new * network.deaf_share
        in_flight = network.carry(in_flight, unacked)
        # L alike rounds in a row mean a steady state, so this one stands for all that follow.
        alike = alike + 1 if _alike(tally, last) and not backlog else 0
        times = rounds if rounds and alike >= network.max_tx else 1
        total.add(tally, times)
        rounds, last = max(rounds - times, 0), tally
    return total


def predict_schedule(network: Network, starts: Iterable[tuple[int, int]]) -> Tally:
    """The totals of a run. `starts` has, in order, rounds and the messages first sent in them."""
    total = Tally()
    for episode, times in Counter(_episodes(starts, network.max_tx)).items():
        in_flight, sizes = network.empty(), np.zeros(network.max_tx)
        draining = (0,) * (network.max_tx - 1)
        for new in episode + draining:
            in_flight[0] = new * network.new_shares
            sizes = np.append(new, sizes[:-1])
            if in_flight.sum() > _NEGLIGIBLE:
                tally, unacked = network.step(in_flight, sizes)
                total.add(tally, times)
                in_flight = network.carry(in_flight, unacked)
    return _with_deaf(network, total)


def _episodes(starts: Iterable[tuple[int, int]], max_tx: int) -> Iterator[tuple[int, ...]]:
    """Split the new messages per round into episodes, wherever the network falls empty.

    Sparse traffic repeats a few distinct episodes, so each need be computed only once.
    """
    episode: list[int] = []
    for (round, new), (following, _) in pairwise(chain(starts, [(math.inf, 0)])):
        episode.append(new)
        if following - round < max_tx:
            episode += [0] * int(following - round - 1)
        else:
            yield tuple(episode)
            episode = []


def predict_steady(network: Network, load: Load, *, congested: bool = False) -> Tally:
    """The totals of one round in the steady state.

    A network can have two steady states. With `congested`, the iteration starts from every message
    being sent L times, and so finds the worse one.
    """
    first_guess = np.full_like(network.empty(), 1 if congested else 0)
    tally, _ = _steady_state(network, load, first_guess)
    return _with_deaf(network, tally)


def warn_of_collapse(network: Network, load: Load, *, barring: bool) -> list[str]:
    """A warning, if the network has a second steady state much worse than the predicted one."""
    calm = predict_steady(network, load)
    congested = predict_steady(network, load, congested=True)
    if congested.uplinks < 1.1 * calm.uplinks or congested.failure < _WORSE * calm.failure:
        return []
    # Barring doesn't notice a frame that has grown until it is lost, since that is no overload.
    barring_helps = congested.failed_in_overload > 0
    if barring and barring_helps:
        return []
    warning = (
        "a burst or an outage can leave retransmissions swamping the network for good, with a "
        f"failure of {congested.failure:.3g}"
    )
    return [f"{warning}; {remedy(backoff_helps=False)}" if barring_helps else warning]


def _steady_state(network: Network, load: Load, unacked: Floats) -> tuple[Tally, Floats]:
    """Iterate to a steady state, from a first guess at the retransmission probabilities `unacked`.

    Returns one round's totals, and those probabilities, in that state.
    """
    last = Tally()
    for _ in range(_MAX_ITERATIONS):
        lifetime = network.lifetime(unacked)
        transmissions = float(lifetime.sum())
        if load.top_up:
            starts = load.mean / transmissions
        else:
            starts = min(load.mean * (1 - network.deaf_share), load.devices / transmissions)
        tally, unacked = load.step(network, starts * lifetime)
        if _alike(tally, last):
            break
        last = tally
    return tally, unacked


def _alike(one: Tally, other: Tally) -> bool:
    pairs = (one.started, other.started), (one.uplinks, other.uplinks), (one.decoded, other.decoded)
    return all(math.isclose(a, b, rel_tol=_TOLERANCE) for a, b in pairs)


def _with_deaf(network: Network, tally: Tally) -> Tally:
    """Add to `tally` the messages that are never sent, because their device hears no frame."""
    if network.deaf_share == 1:
        return Tally(never_sent=1)
    tally.never_sent = tally.started * network.deaf_share / (1 - network.deaf_share)
    return tally
