"""An experiment's traffic, as the loads that a prediction takes."""

import copy
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple, Self

from commonack.channels import Channel
from commonack.channels.base import ContentionModel, LinkModel
from commonack.channels.capacity import contention_levels
from commonack_device.traffic.sources import Poisson, RandomTraffic, Replay, TopUp
from commonack_lab.analysis.prediction.limits import check_queued_share
from commonack_lab.analysis.prediction.links import NoPredictionError
from commonack_lab.analysis.prediction.loads import (
    Load,
    allow_for_waiting,
    predict_schedule,
    predict_steady,
)
from commonack_lab.analysis.prediction.network import Network, Tally

# The search groups a traffic file's rounds by load, in buckets that each span this factor.
_ALIKE = 1.25


class _Burst(NamedTuple):
    """The number of new messages in each round of a burst."""

    starts: tuple[int, ...]


# A steady load for each fleet, or a burst of a traffic file.
Sample = tuple[Load, ...] | _Burst


class Thinning(NamedTuple):
    """The loads that stand in for an overloaded uplink, in a plan with barring or backoff.

    Neither option has a formula. But a plan that ignored them would see almost no uplink decoded in
    a burst, and choose a frame that is far too short for the rounds in which the burst drains.

    Attributes:
        most_starts: the channel's peak of throughput. A round with more new messages is a burst.
        draining: the load while a burst drains.
        sustained: the highest load that barring allows steady traffic. Backoff alone sets none.
    """

    most_starts: float
    draining: Load
    sustained: Load | None

    @classmethod
    def of(cls, contention: ContentionModel, *, barring: bool) -> Self:
        reliable, efficient, most = contention_levels(contention)
        throughput = most * (1 - contention.asymptotic_loss(most / contention.slots))
        sustained = Load(efficient, top_up=True) if barring else None
        return cls(throughput, Load(reliable, top_up=True), sustained)


def message_counts(traffic: RandomTraffic | Replay, *channels: Channel) -> Counter[tuple[int, int]]:
    """The relative number of messages for each (device, payload size)."""
    if isinstance(traffic, Replay):
        return Counter((row.device, len(row.payload)) for row in traffic.schedule)
    # If all devices have the same links, the last stands for them all: it has the widest
    # identifier.
    alike = all(isinstance(channel.model, LinkModel | ContentionModel) for channel in channels)
    devices = range(traffic.first_device, traffic.first_device + traffic.devices)
    if alike:
        devices = devices[-1:]
    return Counter((device, traffic.payload_bytes) for device in devices)


class Estimate(NamedTuple):
    """What the search needs of a prediction.

    `failure`, `false_acked` and `uplinks` are for each message, and the others are means over
    uplinks.
    """

    failure: float
    false_acked: float
    uplinks: float
    fp: float
    uplink_loss: float
    k: float

    @classmethod
    def of(cls, tally: Tally) -> Self:
        return cls(
            failure=tally.failure,
            false_acked=tally.per_message(tally.false_acked),
            uplinks=tally.per_message(tally.uplinks),
            fp=tally.per_uplink(tally.fp_sum),
            uplink_loss=tally.per_uplink(tally.uplinks - tally.decoded),
            k=tally.per_uplink(tally.k_sum),
        )

    @classmethod
    def mean_of(cls, tallies: Sequence[Tally], weights: Sequence[int]) -> Self:
        columns = zip(*map(cls.of, tallies), strict=True)
        return cls(*(fmean(column, weights) for column in columns))


class Demand:
    """The traffic to plan for, which predicts how a given network would fare under it.

    Each sequence has an item for each fleet. Random traffic is taken to go on for ever, and a file
    to be played once. With `thinning`, an overload of the uplink is taken as the steady load that
    barring would leave. Raises NoPredictionError for a file beside other traffic.

    Attributes:
        loads: the random traffic, which is empty for a file.
    """

    def __init__(
        self,
        traffics: Sequence[Poisson | TopUp | Replay],
        round_ms: int,
        thinning: Thinning | None = None,
    ) -> None:
        self.loads = tuple(
            Load(traffic.mean, traffic.devices, top_up=isinstance(traffic, TopUp))
            for traffic in traffics
            if not isinstance(traffic, Replay)
        )
        self._thinning = thinning
        self._samples: Counter[Sample] = Counter([self.loads])
        if files := [traffic for traffic in traffics if isinstance(traffic, Replay)]:
            if len(traffics) > 1:
                raise NoPredictionError(
                    "a plan covers a traffic file only if it has no other fleet"
                )
            starts, self._queued = _first_rounds(files[0], round_ms / 1000)
            most = thinning.most_starts if thinning else math.inf
            self._starts = Counter({round: n for round, n in starts.items() if n <= most})
            self._in_bursts = starts.total() - self._starts.total()
            self._samples = _samples(self._starts)
            if thinning and self._in_bursts:
                self._samples[thinning.draining,] = self._in_bursts

    @property
    def has_fixed_senders(self) -> bool:
        """Whether `--senders` sets every round's load, so that retransmissions don't add to it."""
        return bool(self.loads) and all(load.top_up for load in self.loads)

    def with_empty_uplinks(self, each: Sequence[float]) -> Self:
        """This demand, if each message also needs so many empty uplinks acknowledged.

        Only Poisson arrivals grow by them. `--senders` already counts them, and with a traffic file
        they are sent in other rounds than the messages are.
        """
        demand = copy.copy(self)
        if self.loads:
            demand.loads = tuple(
                load if load.top_up else replace(load, mean=load.mean * (1 + empty))
                for load, empty in zip(self.loads, each, strict=True)
            )
            demand._samples = Counter([demand.loads])
        return demand

    def estimate(self, network: Network) -> list[Estimate]:
        """A quick prediction, for the search.

        It uses only a file's typical rounds, and ignores queueing at the devices. A variable-length
        frame can grow until it is lost, which a lower B prevents, so such a frame is judged by the
        worse of its steady states.
        """
        congested = network.sizing.hold_fp is not None and not network.contention
        by_sample = [
            predict_schedule(network, enumerate(zip(sample.starts)))
            if isinstance(sample, _Burst)
            else self._steady(network, sample, congested)[0]
            for sample in self._samples
        ]
        weights = list(self._samples.values())
        return [Estimate.mean_of(tallies, weights) for tallies in zip(*by_sample, strict=True)]

    def predict(self, network: Network) -> tuple[list[Tally], Load | None]:
        """The full prediction for the chosen plan, and any load that stood in for an overload.

        Raises NoPredictionError.
        """
        if self.loads:
            allow_for_waiting(network, self.loads)
            tallies, thinned_to = self._steady(network, self.loads)
            for tally, load in zip(tallies, self.loads, strict=True):
                # A fleet that sends nothing still counts in the total, by all of its messages.
                if not tally.started:
                    tally.never_sent = load.mean
            return tallies, thinned_to
        if network.fleets[0].links.has_memory:
            check_queued_share(self._queued)
        rounds = [(round, (new,)) for round, new in sorted(self._starts.items())]
        [tally] = predict_schedule(network, rounds) if rounds else [Tally()]
        if not (self._thinning and self._in_bursts):
            return [tally], None
        [draining] = predict_steady(network, [self._thinning.draining])
        tally.add(draining, draining.per_message(self._in_bursts))
        return [tally], self._thinning.draining

    def _steady(
        self, network: Network, loads: Sequence[Load], congested: bool = False
    ) -> tuple[list[Tally], Load | None]:
        tallies = predict_steady(network, loads, congested=congested)
        sustained = self._thinning.sustained if self._thinning else None
        uplinks = sum(tally.uplinks for tally in tallies)
        if sustained is None or uplinks <= sustained.mean:
            return tallies, None
        # Barring holds every device back alike, so each fleet keeps its share of the uplinks.
        thinned = [replace(sustained, mean=sustained.mean * t.uplinks / uplinks) for t in tallies]
        return predict_steady(network, thinned), sustained


def _first_rounds(traffic: Replay, period: float) -> tuple[Counter[int], float]:
    """The new messages in each round, and the share queued behind their device's previous one."""
    starts: Counter[int] = Counter()
    free_from: dict[int, int] = {}
    queued = 0
    for time, device, _ in traffic.generate(period, 0):
        round = max(int(time / period), free_from.get(device, -1))
        if round == free_from.get(device):
            queued += 1
        starts[round] += 1
        free_from[device] = round + 1
    return starts, queued / starts.total()


def _samples(starts: Counter[int]) -> Counter[Sample]:
    """Reduce a file's rounds to a few typical ones, weighted by the messages they stand for.

    A round is a burst if it has over twice the mean load of the four rounds around it.
    """
    groups: defaultdict[tuple[int, bool], list[tuple[int, float]]] = defaultdict(list)
    for round, count in starts.items():
        around = fmean(starts[round + step] for step in (-2, -1, 1, 2))
        groups[int(math.log(count, _ALIKE)), count > 2 * around].append((count, around))
    samples: Counter[Sample] = Counter()
    for (_, is_burst), rounds in groups.items():
        counts, arounds = zip(*rounds, strict=True)
        peak, usual = (int(fmean(values, counts) + 0.5) for values in (counts, arounds))
        burst = (usual, usual, peak, usual, usual)
        samples[_Burst(burst) if is_burst else (Load(peak, exact=True),)] += sum(counts)
    return samples
