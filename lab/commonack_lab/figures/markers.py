"""Figure 6's markers: whole runs of the simulator under the paper's assumptions."""

import math
import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from commonack_basestation.config import StationConfig
from commonack_device.config import DeviceConfig
from commonack_device.traffic.sources import TopUp
from commonack_lab import paper
from commonack_lab.figures.chart import Point
from commonack_lab.results.ledger import Ledger
from commonack_lab.results.summary import NO_INTERVAL, summarize
from commonack_lab.running.cpus import usable_cores
from commonack_lab.running.experiment import Experiment
from commonack_lab.running.simulator import simulate

# A run is long enough once it is expected to see this many failures.
_ENOUGH_FAILURES = 100
# A marker is left out if its run is expected to see fewer failures than this.
_FEWEST_FAILURES = 3
# The fewest rounds to aim for. K falls as a run drains, so a short run understates the failure.
_FEWEST_ROUNDS = 200
_DEVICES = 2000


class Marker(NamedTuple):
    """A point to simulate. `expected` is the formula's failure rate, used only to size the run."""

    scheme: str
    snr_db: int
    mean_k: int
    bits: int
    expected: float


Simulate = Callable[[Sequence[Marker]], dict[Marker, Point]]


def worth_simulating(marker: Marker, messages: int) -> bool:
    """Whether a run of this many messages should see enough failures to be worth plotting."""
    return marker.expected * messages >= _FEWEST_FAILURES


def measure_all(
    markers: Sequence[Marker], *, messages: int, seed: int
) -> Iterator[tuple[Marker, Point]]:
    """Simulate each marker for at most about this many messages, using every core."""
    if not markers:
        return
    # The workers ignore Ctrl-C. This process handles it, and terminates them.
    quiet = signal.signal, (signal.SIGINT, signal.SIG_IGN)
    with multiprocessing.get_context("spawn").Pool(
        min(usable_cores(), len(markers)), *quiet
    ) as pool:
        longest_first = sorted(markers, key=lambda marker: marker.expected)
        yield from pool.imap_unordered(partial(_measure, messages, seed), longest_first)


def _measure(messages: int, seed: int, marker: Marker) -> tuple[Marker, Point]:
    assumptions: dict[str, Any] = {"max_fp": paper.MAX_FP, "airtime": paper.AIRTIME}
    station = StationConfig(
        scheme=marker.scheme, ack_bits=marker.bits, uplink=paper.UPLINK, **assumptions
    )
    device = DeviceConfig(
        max_tx=paper.MAX_TX, downlink=paper.downlink(marker.snr_db), **assumptions
    )
    wanted = max(_ENOUGH_FAILURES / marker.expected, _FEWEST_ROUNDS * marker.mean_k)
    traffic = TopUp(
        devices=_DEVICES,
        senders=marker.mean_k / (1 - paper.UPLINK_LOSS),
        rounds=math.ceil(min(wanted, messages) / marker.mean_k),
    )
    ledger = Ledger()
    # Each marker has its own seed, so that the markers' sampling errors are not correlated.
    own_seed = hash((seed, marker.snr_db, marker.mean_k))
    simulate(Experiment(station, device, traffic), ledger.add, seed=own_seed)
    [(summary, *_)] = summarize(ledger)
    low, high = summary.failure_ci or NO_INTERVAL
    return marker, Point(marker.mean_k, summary.failure_rate or 0, low, high, summary.offered)
