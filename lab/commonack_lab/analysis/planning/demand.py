"""An experiment's traffic, as the loads that a prediction takes."""

import copy
import math
from collections import Counter, defaultdict
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple, Self

from commonack.channels import Channel
from commonack.channels.base import ContentionModel, LinkModel
from commonack.channels.capacity import contention_levels
from commonack_device.traffic.sources import Poisson, RandomTraffic, Replay, TopUp
from commonack_lab.analysis.prediction.loads import (
    Load,
    allow_for_waiting,
    check_queued_share,
    predict_schedule,
    predict_steady,
)
from commonack_lab.analysis.prediction.network import Network, Tally

# The search groups a traffic file's rounds by load, in buckets that each span this factor.
_ALIKE = 1.25
# A steady load, or the number of new messages in each round of one burst.
Sample = Load | tuple[int, ...]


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


class Demand:
    """The traffic to plan for, which predicts how a given network would fare under it.

    Random traffic is taken to go on for ever, and a file to be played once. With `thinning`, an
    overload of the uplink is taken as the steady load that barring would leave.

    Attributes:
        load: the random traffic, or None for a file.
    """

    def __init__(
        self, traffic: Poisson | TopUp | Replay, round_ms: int, thinning: Thinning | None = None
    ) -> None:
        self.load: Load | None = None
        self._thinning = thinning
        if isinstance(traffic, Replay):
            starts, self._queued = _first_rounds(traffic, round_ms / 1000)
            most = thinning.most_starts if thinning else math.inf
            self._starts = Counter({round: n for round, n in starts.items() if n <= most})
            self._in_bursts = starts.total() - self._starts.total()
            self._samples = _samples(self._starts)
            if thinning and self._in_bursts:
                self._samples[thinning.draining] = self._in_bursts
        else:
            self.load = Load(traffic.mean, traffic.devices, top_up=isinstance(traffic, TopUp))
            self._samples = Counter([self.load])

    def with_empty_uplinks(self, each: float) -> Self:
        """This demand, if each message also needs so many empty uplinks acknowledged.

        Only Poisson arrivals grow by them. `--senders` already counts them, and with a traffic file
        they are sent in other rounds than the messages are.
        """
        demand = copy.copy(self)
        if self.load and not self.load.top_up:
            demand.load = replace(self.load, mean=self.load.mean * (1 + each))
            demand._samples = Counter([demand.load])
        return demand

    def estimate(self, network: Network) -> Estimate:
        """A quick prediction, for the search.

        It uses only a file's typical rounds, and ignores queueing at the devices. A variable-length
        frame can grow until it is lost, which a lower B prevents, so such a frame is judged by the
        worse of its steady states.
        """
        congested = network.sizing.hold_fp is not None and not network.contention
        estimates = [
            Estimate.of(
                self._steady(network, sample, congested)[0]
                if isinstance(sample, Load)
                else predict_schedule(network, enumerate(sample))
            )
            for sample in self._samples
        ]
        weights = list(self._samples.values())
        return Estimate(*(fmean(column, weights) for column in zip(*estimates, strict=True)))

    def predict(self, network: Network) -> tuple[Tally, Load | None]:
        """The full prediction for the chosen plan, and any load that stood in for an overload.

        Raises NoPredictionError.
        """
        if self.load:
            allow_for_waiting(network, self.load)
            return self._steady(network, self.load)
        if network.has_memory:
            check_queued_share(self._queued)
        tally = predict_schedule(network, sorted(self._starts.items())) if self._starts else Tally()
        if not (self._thinning and self._in_bursts):
            return tally, None
        draining = predict_steady(network, self._thinning.draining)
        tally.add(draining, draining.per_message(self._in_bursts))
        return tally, self._thinning.draining

    def _steady(
        self, network: Network, load: Load, congested: bool = False
    ) -> tuple[Tally, Load | None]:
        tally, thinning = predict_steady(network, load, congested=congested), self._thinning
        if thinning and thinning.sustained and tally.uplinks > thinning.sustained.mean:
            return predict_steady(network, thinning.sustained), thinning.sustained
        return tally, None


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
        samples[burst if is_burst else Load(peak, exact=True)] += sum(counts)
    return samples
