"""Figure 6's markers: whole runs of the simulator under the paper's assumptions."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import NamedTuple

from commonack.errors import RunError
from commonack.options import paper
from commonack.options.definitions import EXPERIMENT_OPTIONS, names_of
from commonack.options.given import Given
from commonack_lab.experiments.sweeping.tasks import Task, run_locally
from commonack_lab.experiments.system import usable_cores
from commonack_lab.results.plotting import ChartPoint
from commonack_lab.results.summary import NO_INTERVAL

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


Simulate = Callable[[Sequence[Marker]], dict[Marker, ChartPoint]]


def worth_simulating(marker: Marker, messages: int) -> bool:
    """Whether a run of this many messages should see enough failures to be worth plotting."""
    return marker.expected * messages >= _FEWEST_FAILURES


def measure_all(
    markers: Sequence[Marker], *, messages: int, seed: int
) -> Iterator[tuple[Marker, ChartPoint]]:
    """Simulate each marker for at most about this many messages, using every core."""
    longest_first = sorted(markers, key=lambda marker: marker.expected)
    tasks = [_task(marker, messages, seed) for marker in longest_first]
    with closing(run_locally(tasks, {}, usable_cores())) as results:
        for index, measured in results:
            if "error" in measured:
                raise RunError(f"cannot simulate a marker: {measured['error']}")
            marker, (low, high) = longest_first[index], measured["failure_ci"] or NO_INTERVAL
            failure = measured["failure_rate"] or 0
            yield marker, ChartPoint(marker.mean_k, failure, low, high, measured["offered"])


def _task(marker: Marker, messages: int, seed: int) -> Task:
    wanted = max(_ENOUGH_FAILURES / marker.expected, _FEWEST_ROUNDS * marker.mean_k)
    options = {
        "preset": "paper",
        "scheme": marker.scheme,
        "ack_bits": marker.bits,
        "downlink": paper.downlink(marker.snr_db),
        "devices": _DEVICES,
        "senders": marker.mean_k / (1 - paper.UPLINK_LOSS),
        "rounds": math.ceil(min(wanted, messages) / marker.mean_k),
        # Each marker has its own seed, so that the markers' sampling errors are not correlated.
        "seed": hash((seed, marker.snr_db, marker.mean_k)),
    }
    return Task(Given.from_arguments(names_of(EXPERIMENT_OPTIONS), options))
