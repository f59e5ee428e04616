"""Converting an experiment's traffic into the loads that a prediction takes."""

import math
from collections import Counter, defaultdict
from statistics import fmean

from commonack.channels import Channel
from commonack.channels.base import ContentionModel, LinkModel
from commonack_device.traffic.sources import RandomTraffic, Replay, TopUp, Traffic
from commonack_lab.prediction.loads import (
    Load,
    allow_for_waiting,
    check_queued_share,
    predict_schedule,
    predict_steady,
)
from commonack_lab.prediction.network import Network
from commonack_lab.prediction.tally import Tally

# The search groups a traffic file's rounds by load, in buckets that each span this factor.
_ALIKE = 1.25
# A steady load, or the number of new messages in each round of one burst.
Sample = Load | tuple[int, ...]


def message_counts(traffic: RandomTraffic | Replay, *channels: Channel) -> Counter[tuple[int, int]]:
    """The relative number of messages for each (device, payload size)."""
    if isinstance(traffic, Replay):
        return Counter((row.device, len(row.payload)) for row in traffic.schedule)
    # If all devices have the same links, the last stands for them all: it has the widest
    # identifier.
    alike = all(isinstance(channel.model, LinkModel | ContentionModel) for channel in channels)
    devices = range(traffic.first_device, traffic.first_device + traffic.devices)
    return Counter((device, traffic.payload_bytes) for device in devices[-1 if alike else 0 :])


class Demand:
    """The traffic to plan for, which predicts how a given network would fare under it.

    Random traffic is taken to go on for ever, and a file to be played once.

    Attributes:
        load: the random traffic, or None for a file.
    """

    def __init__(self, traffic: Traffic, round_ms: int) -> None:
        self.load: Load | None = None
        if isinstance(traffic, Replay):
            self._starts, self._queued = _first_rounds(traffic, round_ms / 1000)
            self._samples = _samples(self._starts)
        else:
            self.load = Load(traffic.mean, traffic.devices, top_up=isinstance(traffic, TopUp))
            self._samples = Counter([self.load])

    def estimate(self, network: Network) -> float:
        """A quick estimate of the failure rate, for the search.

        It uses only a file's typical rounds, and ignores queueing at the devices. A variable-length
        frame can grow until it is lost, which a lower B prevents, so such a frame is judged by the
        worse of its steady states.
        """
        congested = network.sizing.hold_fp is not None and not network.contention
        failures = [
            predict_steady(network, sample, congested=congested).failure
            if isinstance(sample, Load)
            else predict_schedule(network, dict(enumerate(sample))).failure
            for sample in self._samples
        ]
        return fmean(failures, list(self._samples.values()))

    def predict(self, network: Network) -> Tally:
        """The full prediction, for the chosen plan. Raises NoPredictionError."""
        if self.load is None:
            if network.has_memory:
                check_queued_share(self._queued)
            return predict_schedule(network, self._starts)
        allow_for_waiting(network, self.load)
        return predict_steady(network, self.load)


def _first_rounds(traffic: Replay, period: float) -> tuple[Counter[int], float]:
    """The new messages in each round, and the share queued behind their device's previous one."""
    starts: Counter[int] = Counter()
    free_from: dict[int, int] = {}
    queued = 0
    for time, device, _ in traffic.generate(period, 0):
        round = max(int(time / period), free_from.get(device, -1))
        queued += round == free_from.get(device)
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
