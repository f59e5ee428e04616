"""Figures 3 and 5: failure over erasure channels."""

import math
from functools import partial

import numpy as np

from commonack_lab import theory
from commonack_lab.results.plotting import BLUE, GREEN, GREY, ORANGE, Chart, ChartAxis, curve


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
