"""Figures 1 and 4: frame length and false positives, for a fixed and for a random K."""

from functools import partial
from typing import NamedTuple

from commonack_lab import theory
from commonack_lab.results.plotting import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    Chart,
    ChartAxis,
    curve,
)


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
        frame = _Frame(theory.scheme_bits("bound", planned, fp), fp)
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


class _Frame(NamedTuple):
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
