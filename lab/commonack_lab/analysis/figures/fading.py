"""Figures 6 to 8: failure over the fading downlink, where B trades errors against outage."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from commonack_lab import theory
from commonack_lab.analysis.figures.markers import Marker, Simulate
from commonack_lab.results.plotting import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    Chart,
    ChartAxis,
    ChartSeries,
    curve,
)

_SCHEMES = {"concat": RED, "enum": ORANGE, "bound": GREY, "le": BLUE}
_MARKERS = {"concat": "D", "le": "^"}
_MARKED_LOADS = (25, 50, 100, 150, 200, 250)
_LIMITS = {3: ":", 5: "-", 10: "--"}
_SNRS = (-5, 0, 5)
_CHANNEL = "64 antennas, 2048 symbols"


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

    return [
        curve(label, colour, style, xs, partial(failure, scheme, max_tx))
        for scheme, colour in _SCHEMES.items()
        for max_tx, style in limits.items()
        for label in [f"{scheme}, L = {max_tx}" if len(limits) > 1 else scheme]
    ]


def failure_by_load(simulate: Simulate) -> Chart:
    chart = Chart(
        "fig6-failure-by-load",
        f"Figure 6. Failure at each scheme's best B: uplink loss 0.1, L = 5, {_CHANNEL}",
        ChartAxis("mean_k", "Mean of K, λ", (0, 260)),
        ChartAxis("failure", "Failure", (2e-6, 1.3), "log"),
        legend_columns=6,
    )
    measured = simulate(
        [
            Marker(scheme, snr_db, mean_k, point.bits, point.failure)
            for snr_db in _SNRS
            for scheme in _MARKERS
            for mean_k in _MARKED_LOADS
            for point in [_point(scheme, mean_k, snr_db=snr_db)]
        ]
    )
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
