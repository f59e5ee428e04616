"""Predictions for each kind of load: over a whole run, or in the steady state.

Each function takes a load for each of the network's fleets, and gives a tally for each.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from commonack_device.emulation.downlink_model import HISTORY
from commonack_device.emulation.fleet import SYNC_ROUNDS
from commonack_lab.analysis.prediction.links import Floats
from commonack_lab.analysis.prediction.network import (
    UNLIMITED,
    FleetModel,
    Network,
    Senders,
    Stepped,
    Tally,
)
from commonack_lab.analysis.prediction.overload import remedy
from commonack_lab.analysis.prediction.queueing import start_weights

# The network counts as empty once the expected number of messages in flight is this small.
_NEGLIGIBLE = 1e-30
# Two rounds count as alike if their new messages, uplinks and K agree to this relative tolerance.
_TOLERANCE = 1e-6
_MAX_ITERATIONS = 400
# A second steady state is worth a warning if it fails this many times as often.
_WORSE = 1.5
# How many messages each fleet sends for the first time in one round.
Starts = tuple[int, ...]


@dataclass(frozen=True)
class Load:
    """Random traffic: a Poisson number of new messages a round, which queue at a busy device.

    It lasts for so many `rounds`, or else for ever. With `top_up`, `mean` counts new messages and
    retransmissions together. With `exact`, the number of new messages is `mean` in every round.
    """

    mean: float
    devices: int = UNLIMITED
    rounds: int | None = None
    top_up: bool = False
    exact: bool = False

    @property
    def exposure(self) -> float:
        """The share of a device's messages that one vain wait for its first frame takes."""
        return (self.devices / self.mean + SYNC_ROUNDS) / self.rounds if self.rounds else 1

    def senders(self, in_flight: Floats) -> Senders:
        """These uplinks, with the population of senders that this load implies."""
        if self.top_up:
            return Senders(in_flight, UNLIMITED, top_up=True)
        return Senders(
            in_flight, np.full(len(in_flight), self.mean) if self.exact else self.devices
        )


def allow_for_waiting(network: Network, loads: Sequence[Load]) -> None:
    """On channels with memory, correct the states that each fleet's new messages start in.

    See queueing.py for why. A fleet with an `exact` load stays as it is. Raises NoPredictionError.
    """
    if not any(fleet.links.has_memory for fleet in network.fleets):
        return
    steps = steady_state(network, loads, congested=False)
    for fleet, load, (tally, unacked) in zip(network.fleets, loads, steps, strict=True):
        if not fleet.links.has_memory or fleet.deaf_share == 1 or load.exact:
            continue
        if load.top_up:
            rate = tally.started / max(load.devices - tally.uplinks + tally.started, tally.started)
        else:
            rate = load.mean / load.devices
        mean_unacked = np.tensordot(fleet.class_shares, unacked[0], 1)
        shares = fleet.new_shares * start_weights(
            fleet.states, mean_unacked, fleet.max_tx, rate, load.rounds, queues=not load.top_up
        )
        fleet.new_shares = shares / shares.sum()
        # An agent keeps only the latest frames for its idle devices, so a device's first message
        # also waits if the device has lost all of those. queueing.py leaves that out.
        if load.rounds and load.rounds > HISTORY:
            late_firsts = math.exp(-rate * HISTORY) - math.exp(-rate * load.rounds)
            waiting = fleet.states[1].chance_of_run(HISTORY)
            fleet.doubt += waiting * late_firsts / (rate * load.rounds)


class _FleetRun:
    """One fleet in the course of a run."""

    def __init__(self, fleet: FleetModel, load: Load) -> None:
        assert load.rounds is not None
        self.fleet, self.load = fleet, load
        self.rounds_left = load.rounds
        self.in_flight = fleet.empty()
        self.backlog = self.new = 0.0
        self.total, self.last = Tally(), Tally()

    @property
    def is_over(self) -> bool:
        return not (self.rounds_left or self.backlog or self.in_flight.sum() > _NEGLIGIBLE)

    def open_round(self) -> Senders:
        load, busy = self.load, float(self.in_flight.sum())
        if not self.rounds_left:
            self.new = 0
        else:
            self.new = max(load.mean - busy, 0) if load.top_up else load.mean
        self.backlog += self.new * (1 - self.fleet.deaf_share)
        starts = min(self.backlog, max(load.devices - busy, 0))
        self.backlog -= starts
        self.in_flight[0] = starts * self.fleet.new_shares
        return load.senders(self.in_flight)

    def close_round(self, step: Stepped, times: int) -> None:
        """Count the round, which stands for this many."""
        step.tally.never_sent = self.new * self.fleet.deaf_share
        self.total.add(step.tally, times)
        self.last = step.tally
        self.in_flight = self.fleet.carry(self.in_flight, step.unacked)
        self.rounds_left = max(self.rounds_left - times, 0)


def predict_run(network: Network, loads: Sequence[Load]) -> list[Tally]:
    """The totals of a run that starts empty, has its rounds of load, and then drains."""
    runs = [_FleetRun(fleet, load) for fleet, load in zip(network.fleets, loads, strict=True)]
    longest, alike = max(fleet.max_tx for fleet in network.fleets), 0
    while not all(run.is_over for run in runs):
        steps = network.step([run.open_round() for run in runs])
        pairs = list(zip(runs, steps, strict=True))
        is_alike = all(_alike(step.tally, run.last) and not run.backlog for run, step in pairs)
        alike = alike + 1 if is_alike else 0
        # L alike rounds in a row mean a steady state, which lasts until some fleet's load ends.
        times = 1
        if alike >= longest:
            times = min((run.rounds_left for run in runs if run.rounds_left), default=1)
        for run, step in pairs:
            run.close_round(step, times)
    return [run.total for run in runs]


def predict_schedule(network: Network, starts: Iterable[tuple[int, Starts]]) -> list[Tally]:
    """The totals of a run. `starts` has, in order, rounds and the messages first sent in them."""
    fleets = network.fleets
    totals = [Tally() for _ in fleets]
    longest, none = max(fleet.max_tx for fleet in fleets), (0,) * len(fleets)
    for episode, times in Counter(_episodes(starts, longest, none)).items():
        flights = [fleet.empty() for fleet in fleets]
        sizes = [np.zeros(fleet.max_tx) for fleet in fleets]
        for new in episode + (none,) * (longest - 1):
            for n, fleet in enumerate(fleets):
                flights[n][0] = new[n] * fleet.new_shares
                sizes[n] = np.append(new[n], sizes[n][:-1])
            if sum(in_flight.sum() for in_flight in flights) > _NEGLIGIBLE:
                steps = network.step(list(map(Senders, flights, sizes)))
                for n, (tally, unacked) in enumerate(steps):
                    totals[n].add(tally, times)
                    flights[n] = fleets[n].carry(flights[n], unacked)
    return list(map(_with_deaf, fleets, totals))


def _episodes(
    starts: Iterable[tuple[int, Starts]], max_tx: int, none: Starts
) -> Iterator[tuple[Starts, ...]]:
    """Split the new messages per round into episodes, wherever the network falls empty.

    Sparse traffic repeats a few distinct episodes, so each need be computed only once.
    """
    episode: list[Starts] = []
    for (round, new), (following, _) in pairwise(chain(starts, [(math.inf, none)])):
        episode.append(new)
        if following - round < max_tx:
            episode += [none] * int(following - round - 1)
        else:
            yield tuple(episode)
            episode = []


def predict_steady(
    network: Network, loads: Sequence[Load], *, congested: bool = False
) -> list[Tally]:
    """The totals of one round in the steady state.

    A network can have two steady states. With `congested`, the iteration starts from every message
    being sent L times, and so finds the worse one.
    """
    tallies = (tally for tally, _ in steady_state(network, loads, congested=congested))
    return list(map(_with_deaf, network.fleets, tallies))


def warn_of_collapse(network: Network, loads: Sequence[Load], *, barring: bool) -> list[str]:
    """A warning, if the network has a second steady state much worse than the predicted one."""
    calm = Tally.of_all(predict_steady(network, loads))
    congested = Tally.of_all(predict_steady(network, loads, congested=True))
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


def steady_state(network: Network, loads: Sequence[Load], *, congested: bool) -> list[Stepped]:
    """Iterate to a steady state, from a first guess that all uplinks are resent, or none."""
    guess = 1 if congested else 0
    steps = [Stepped(Tally(), np.full_like(fleet.empty(), guess)) for fleet in network.fleets]
    for _ in range(_MAX_ITERATIONS):
        senders = []
        for fleet, load, (_, unacked) in zip(network.fleets, loads, steps, strict=True):
            lifetime = fleet.lifetime(unacked)
            transmissions = float(lifetime.sum())
            if load.top_up:
                starts = load.mean / transmissions
            else:
                starts = min(load.mean * (1 - fleet.deaf_share), load.devices / transmissions)
            senders.append(load.senders(starts * lifetime))
        before, steps = steps, network.step(senders)
        if all(_alike(old.tally, new.tally) for old, new in zip(before, steps, strict=True)):
            break
    return steps


def _alike(one: Tally, other: Tally) -> bool:
    pairs = (one.started, other.started), (one.uplinks, other.uplinks), (one.decoded, other.decoded)
    return all(math.isclose(a, b, rel_tol=_TOLERANCE) for a, b in pairs)


def _with_deaf(fleet: FleetModel, tally: Tally) -> Tally:
    """Add to `tally` the messages that are never sent, because their device hears no frame."""
    if fleet.deaf_share == 1:
        return Tally(never_sent=1)
    tally.never_sent = tally.started * fleet.deaf_share / (1 - fleet.deaf_share)
    return tally
