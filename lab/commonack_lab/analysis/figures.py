"""The paper's figures, drawn anew from its formulas and from the simulator."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from commonack.errors import RunError
from commonack.options import paper
from commonack.options.definitions import EXPERIMENT_OPTIONS
from commonack.options.given import Given
from commonack_lab import theory
from commonack_lab.experiments.experiment import Progress
from commonack_lab.experiments.sweeping.tasks import Task, run_locally
from commonack_lab.experiments.system import usable_cores
from commonack_lab.results.plotting import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    Chart,
    ChartAxis,
    ChartPoint,
    ChartSeries,
    curve,
)
from commonack_lab.results.summary import NO_INTERVAL

_SCHEMES = {"concat": RED, "enum": ORANGE, "bound": GREY, "le": BLUE}
_MARKERS = {"concat": "D", "le": "^"}
_MARKED_LOADS = (25, 50, 100, 150, 200, 250)
_LIMITS = {3: ":", 5: "-", 10: "--"}
_SNRS = (-5, 0, 5)
_CHANNEL = "64 antennas, 2048 symbols"


# A run is long enough once it is expected to see this many failures.
_ENOUGH_FAILURES = 100
# A marker is left out if its run is expected to see fewer failures than this.
_FEWEST_FAILURES = 3
# The fewest rounds to aim for. K falls as a run drains, so a short run understates the failure.
_FEWEST_ROUNDS = 200
_DEVICES = 2000

_logger = logging.getLogger("commonack")


class Marker(NamedTuple):
    """A simulated point of Figure 6. `expected`, the formula's failure, only sizes its run."""

    scheme: str
    snr_db: int
    mean_k: int
    bits: int
    expected: float


def all_figures(*, messages: int, seed: int, progress: Progress) -> Iterator[Chart]:
    """Figure 6 comes last, since its markers are slow: each simulates up to `messages` messages."""
    yield message_length()
    yield retransmissions()
    yield random_activity()
    yield poisson_retransmissions()
    yield failure_by_snr()
    yield failure_by_length()
    yield failure_by_load(messages, seed, progress)


def message_length() -> Chart:
    chart = Chart(
        "fig1-message-length",
        "Figure 1. Bits to acknowledge K of 2³² devices, without false negatives",
        ChartAxis("k", "Decoded devices, K", (0, 500)),
        ChartAxis("bits", "Message length, B", (0, 16500)),
    )
    sizes = range(2, 501, 2)
    schemes = {"concat": RED, "enum": ORANGE, "hash": PURPLE, "bloom": GREEN, "le": BLUE}
    for fp in (0.01, 0.0001):
        chart.panels[f"false positives {fp}"] = [
            *(
                curve(name, colour, "-", sizes, partial(theory.scheme_bits, name, fp=fp))
                for name, colour in schemes.items()
            ),
            curve("upper bound", GREY, ":", sizes, partial(theory.upper_bound_bits, fp=fp)),
            curve("lower bound", GREY, "--", sizes, partial(theory.lower_bound_bits, fp=fp)),
        ]
    return chart


def random_activity() -> Chart:
    fp = 0.0001
    chart = Chart(
        "fig4-random-activity",
        f"Figure 4. A frame sized for false positives of {fp} at K', under a Poisson K",
        ChartAxis("mean_k", "Mean of K, λ", (0, 260)),
        ChartAxis("probability", "Probability", (1e-10, 2), "log"),
        legend_columns=3,
    )
    loads = range(2, 261, 2)
    means, exceedances = [], []
    for planned, colour in ((50, BLUE), (100, ORANGE), (200, GREEN)):
        frame = _SizedFrame(theory.scheme_bits("bound", planned, fp), fp)
        exact, proposition = f"K' = {planned}, exact", f"K' = {planned}, Proposition"
        means += [
            curve(exact, colour, "-", loads, frame.mean_fp),
            curve(f"{proposition} 1", colour, "--", loads, frame.mean_fp_bound),
        ]
        exceedances += [
            curve(exact, colour, "-", loads, frame.exceedance),
            curve(f"{proposition} 2", colour, "-.", loads, frame.chebyshev_bound),
            curve(f"{proposition} 3", colour, ":", loads, frame.chernoff_bound),
        ]
    chart.panels = {"(a) mean false positives": means, f"(b) chance of exceeding {fp}": exceedances}
    return chart


class _SizedFrame(NamedTuple):
    """Figure 4's curves for a frame of `bits` bits that was sized for false positives of `fp`.

    Each method takes the mean of a Poisson K, which is also its variance.
    """

    bits: float
    fp: float

    def mean_fp(self, mean: float) -> float:
        return theory.error_rates("bound", theory.poisson(mean), self.bits).fp

    def mean_fp_bound(self, mean: float) -> float:
        return theory.mean_fp_bound(self.bits, mean, mean)

    def exceedance(self, mean: float) -> float:
        return theory.exceedance_probability(self.bits, self.fp, theory.poisson(mean))

    def chebyshev_bound(self, mean: float) -> float:
        return theory.chebyshev_bound(self.bits, self.fp, mean, mean)

    def chernoff_bound(self, mean: float) -> float:
        return theory.chernoff_bound(self.bits, self.fp, mean)


def _over_downlink(ul: float, fp: float, max_tx: float, dl: float) -> float:
    return theory.failure_probability(ul=ul, dl=dl, fp=fp, max_tx=max_tx)


def retransmissions() -> Chart:
    chart = Chart(
        "fig3-retransmissions",
        "Figure 3. Failure with L transmissions and a fixed K",
        ChartAxis("downlink_loss", "Downlink loss", (1e-4, 0.9), "log"),
        ChartAxis("failure", "Failure", (3e-7, 1), "log"),
        legend_columns=2,
    )
    losses = np.geomspace(1e-4, 0.9, 60).tolist()
    limits = {"L = 3": (3, "-."), "L = 5": (5, "-"), "no limit on L": (math.inf, "--")}
    for ul in (0.1, 0.01):
        chart.panels[f"uplink loss {ul}"] = [
            curve(
                f"false positives {fp}, {name}",
                colour,
                style,
                losses,
                partial(_over_downlink, ul, fp, max_tx),
            )
            for fp, colour in ((0.01, ORANGE), (0.0001, BLUE))
            for name, (max_tx, style) in limits.items()
        ]
    return chart


def _at_target(ul: float, mean_k: int | None, target: float) -> float:
    """The failure rate when Proposition 1 chooses B for a mean ε_fp of `target`.

    If `mean_k` is None, K is fixed, and ε_fp is exactly `target`.
    """
    fp = target
    if mean_k:
        bits = theory.bits_for_mean_fp(target, theory.Moments(mean_k, mean_k))
        fp = theory.error_rates("bound", theory.poisson(mean_k), bits).fp
    return theory.failure_probability(ul=ul, dl=0.01, fp=fp, max_tx=5)


def poisson_retransmissions() -> Chart:
    chart = Chart(
        "fig5-poisson-retransmissions",
        "Figure 5. Failure with B from Proposition 1, L = 5 and a downlink loss of 0.01",
        ChartAxis("target_fp", "Target for the mean false positives", (1e-5, 0.1), "log"),
        ChartAxis("failure", "Failure", (1e-9, 0.03), "log"),
    )
    targets = np.geomspace(1e-5, 0.1, 60).tolist()
    loads = {10: GREEN, 100: ORANGE, 1000: BLUE}
    for ul in (0.1, 0.01):
        chart.panels[f"uplink loss {ul}"] = [
            *(
                curve(
                    f"Poisson K, mean {mean}", colour, "-", targets, partial(_at_target, ul, mean)
                )
                for mean, colour in loads.items()
            ),
            curve("fixed K", GREY, "--", targets, partial(_at_target, ul, None)),
        ]
    return chart


def _point(
    scheme: str,
    mean_k: float = 100,
    *,
    snr_db: float = -5,
    ul: float = 0.1,
    max_tx: int = 5,
    bits: int | None = None,
) -> theory.OperatingPoint:
    """The operating point for these settings, which default to the paper's central setting."""
    k = theory.poisson(mean_k)
    return theory.operating_point(scheme, k, ul=ul, max_tx=max_tx, snr_db=snr_db, bits=bits)


def _curves(
    xs: Sequence[float], varied: str, limits: Mapping[int, str], **fixed: float
) -> list[ChartSeries]:
    """Failure for each scheme and L, as the argument of `_point` named `varied` runs over `xs`."""

    def failure(scheme: str, max_tx: int, x: float) -> float:
        arguments: dict[str, Any] = {**fixed, varied: x}
        return _point(scheme, max_tx=max_tx, **arguments).failure

    curves = []
    for (scheme, colour), (max_tx, style) in product(_SCHEMES.items(), limits.items()):
        label = f"{scheme}, L = {max_tx}" if len(limits) > 1 else scheme
        curves.append(curve(label, colour, style, xs, partial(failure, scheme, max_tx)))
    return curves


def failure_by_load(messages: int, seed: int, progress: Progress) -> Chart:
    chart = Chart(
        "fig6-failure-by-load",
        f"Figure 6. Failure at each scheme's best B: uplink loss 0.1, L = 5, {_CHANNEL}",
        ChartAxis("mean_k", "Mean of K, λ", (0, 260)),
        ChartAxis("failure", "Failure", (2e-6, 1.3), "log"),
        legend_columns=6,
    )
    markers = []
    for snr_db, scheme, mean_k in product(_SNRS, _MARKERS, _MARKED_LOADS):
        point = _point(scheme, mean_k, snr_db=snr_db)
        markers.append(Marker(scheme, snr_db, mean_k, point.bits, point.failure))
    measured = _measure(markers, messages, seed, progress)
    for snr_db in _SNRS:
        panel = _curves(range(5, 261, 5), "mean_k", {5: "-"}, snr_db=snr_db)
        for scheme, shape in _MARKERS.items():
            points = [p for m, p in measured.items() if (m.scheme, m.snr_db) == (scheme, snr_db)]
            panel.append(
                ChartSeries(f"{scheme}, simulated", _SCHEMES[scheme], shape, sorted(points))
            )
        chart.panels[f"mean SNR {snr_db} dB"] = panel
    return chart


def failure_by_snr() -> Chart:
    chart = Chart(
        "fig7-failure-by-snr",
        f"Figure 7. Failure at each scheme's best B: K of mean 100, {_CHANNEL}",
        ChartAxis("snr_db", "Mean SNR, dB", (-10, 10)),
        ChartAxis("failure", "Failure", (1e-21, 3), "log"),
    )
    for letter, ul in (("a", 0.1), ("b", 0.01)):
        panel = _curves([half / 2 for half in range(-20, 21)], "snr_db", _LIMITS, ul=ul)
        chart.panels[f"({letter}) uplink loss {ul}"] = panel
    return chart


def failure_by_length() -> Chart:
    return Chart(
        "fig8-failure-by-length",
        "Figure 8. Failure by frame length",
        ChartAxis("bits", "Message length, B", (0, 1100)),
        ChartAxis("failure", "Failure", (4e-4, 1.3), "log"),
        {
            f"K of mean 100, uplink loss 0.1, mean SNR -5 dB, {_CHANNEL}": _curves(
                range(8, 1101, 8), "bits", _LIMITS
            )
        },
    )


def _measure(
    markers: Sequence[Marker], messages: int, seed: int, progress: Progress
) -> dict[Marker, ChartPoint]:
    """Simulate each marker for at most about this many messages, using every core."""
    reachable = [marker for marker in markers if marker.expected * messages >= _FEWEST_FAILURES]
    if left_out := len(markers) - len(reachable):
        _logger.info("leaving out %d markers whose failures need more --messages", left_out)
    longest_first = sorted(reachable, key=lambda marker: marker.expected)
    tasks = [_task(marker, messages, seed) for marker in longest_first]
    points = {}
    with (
        progress("Figure 6", len(tasks), "markers simulated") as update,
        closing(run_locally(tasks, {}, usable_cores())) as results,
    ):
        for index, measured in results:
            if "error" in measured:
                raise RunError(f"cannot simulate a marker: {measured['error']}")
            marker = longest_first[index]
            failure = measured["failure_rate"] or 0
            low, high = measured["failure_ci"] or NO_INTERVAL
            points[marker] = ChartPoint(marker.mean_k, failure, low, high, measured["offered"])
            update(len(points))
    return points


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
    return Task(Given.from_arguments(EXPERIMENT_OPTIONS, options))
