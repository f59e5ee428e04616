"""The common ACK against LoRaWAN in the tuned cell, over five seeds of three hours.

`python -m benchmarks.lora FILE.png` also draws the comparison.
"""

import math
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from statistics import fmean
from typing import Any, NamedTuple

import commonack_lab
from benchmarks.finding import Finding
from commonack.options.definitions import SIMULATE_OPTIONS
from commonack.options.given import Given
from commonack_lab.experiments.from_options import experiments_of
from commonack_lab.experiments.lorawan import simulate_lorawan
from commonack_lab.experiments.system import usable_cores
from commonack_lab.results.plotting import BLUE, GREY, ORANGE, new_figure

CELL: dict[str, Any] = {"preset": "lora-tuned", "rounds": 1440}
SEEDS = range(1, 6)
DEVICES = (100, 250, 500, 1000, 2000, 3000, 4000, 5000, 6000, 7000, 8000)
# The share of messages that must be truly acknowledged for a cell to hold its devices.
HELD = 0.99
# The shares acknowledged in two small, separate models of the same cell.
REFERENCE = {500: 1.0, 1000: 1.0, 2000: 0.999, 3000: 0.999, 4000: 0.998, 5000: 0.993}
LORAWAN_REFERENCE = {250: 0.998, 500: 0.993, 1000: 0.891, 2000: 0.594, 3000: 0.452, 5000: 0.294}
# LoRaWAN's capacity is taken at the best of these margins. Larger ones do worse.
LORAWAN_MARGINS = (0, 0.5, 1, 2)
# The preset's L, and the most that LoRaWAN's NbTrans allows.
MAX_TXS = (8, 15)
# The factor between two numbers of devices that the search for a capacity tries.
_STEP = 1.08


class Figures(NamedTuple):
    """Shares of the messages, the uplinks and energy for each, and the median delay to an ACK."""

    acknowledged: float
    delivered: float
    uplinks: float
    energy_mj: float
    delay_s: float
    silently_lost: float
    predicted: float

    @classmethod
    def of(cls, run: Any, silent_loss: int = 0, predicted: float | None = None) -> "Figures":
        return cls(
            acknowledged=run.succeeded / run.offered,
            delivered=run.delivered / run.offered,
            uplinks=run.uplinks / run.offered,
            energy_mj=run.energy_mj_per_message,
            delay_s=run.delay_p50_s,
            silently_lost=silent_loss / run.offered,
            predicted=math.nan if predicted is None else 1 - predicted,
        )

    def __str__(self) -> str:
        return (
            f"{self.delivered:.3f} delivered, {self.uplinks:.2f} uplinks and "
            f"{self.energy_mj:.0f} mJ each, median delay {self.delay_s:.1f} s"
        )


def common_ack(seed: int, **options: Any) -> Figures:
    summary = commonack_lab.simulate(**CELL, **options, seed=seed)
    assert summary.downlink_duty_cycle
    assert summary.downlink_duty_cycle <= 0.1
    return Figures.of(summary, summary.silent_loss, summary.predicted_failure_rate)


def lorawan(seed: int, **options: Any) -> Figures:
    """What `--lorawan` gives, without the time that the common ACK's side would take."""
    [experiment] = experiments_of(Given.from_arguments(SIMULATE_OPTIONS, CELL | options))
    measured = simulate_lorawan(experiment, seed=seed)
    assert measured
    return Figures.of(measured.total)


@cache
def mean(side: Callable[..., Figures], devices: int, max_tx: int, margin: float) -> Figures:
    simulate = partial(side, devices=devices, max_tx=max_tx, radio=f"lora:margin_db={margin}")
    with ProcessPoolExecutor(usable_cores()) as pool:
        return Figures(*map(fmean, zip(*pool.map(simulate, SEEDS), strict=True)))


def capacity(side: Callable[..., Figures], guess: int, max_tx: int, margin: float) -> float:
    """Where the failure crosses 1%, between two numbers of devices that are a _STEP apart."""

    def excess(devices: int) -> float:
        return math.log((1 - mean(side, devices, max_tx, margin).acknowledged) / (1 - HELD))

    step = _STEP if excess(guess) < 0 else 1 / _STEP
    last, following = guess, round(guess * step)
    while (excess(following) < 0) == (excess(last) < 0):
        last, following = following, round(following * step)
    return last + (following - last) * excess(last) / (excess(last) - excess(following))


def run() -> Iterator[Finding]:
    for devices in DEVICES:
        ours = mean(common_ack, devices, MAX_TXS[0], 0)
        floor = REFERENCE[devices] - 0.015 if devices in REFERENCE else None
        detail = f"{ours}, {ours.silently_lost:.4%} lost silently, predicted {ours.predicted:.4f}"
        yield Finding(f"{devices} devices, common ACK", ours.acknowledged, detail, at_least=floor)
        theirs = mean(lorawan, devices, MAX_TXS[0], 0)
        floor = LORAWAN_REFERENCE[devices] - 0.05 if devices in LORAWAN_REFERENCE else None
        yield Finding(f"{devices} devices, LoRaWAN", theirs.acknowledged, str(theirs), floor)
    for max_tx in MAX_TXS:
        yield from _capacities(max_tx)


def _capacities(max_tx: int) -> Iterator[Finding]:
    is_preset = max_tx == MAX_TXS[0]
    held = capacity(common_ack, 6000, max_tx, 0)
    by_margin = {one: capacity(lorawan, 60 * max_tx, max_tx, one) for one in LORAWAN_MARGINS}
    margin = max(by_margin, key=by_margin.__getitem__)
    yield Finding(
        f"L = {max_tx}, devices held, over LoRaWAN's",
        held / by_margin[margin],
        f"{held:.0f} against {by_margin[margin]:.0f}, whose best margin is {margin} dB",
        at_least=10 if is_preset else None,
    )
    if is_preset:
        plan = commonack_lab.plan(preset="lora-tuned", scheme="ribbon", capacity=True)
        assert plan.capacity
        detail = f"{plan.capacity}, with B = {plan.ack_bits} in rounds of {plan.round_ms} ms"
        yield Finding(
            "  the capacity that plan finds, over that", plan.capacity / held, detail, 0.85, 1.15
        )


def draw(path: str) -> None:
    curves = ("One common ACK", common_ack, BLUE), ("LoRaWAN's own ACKs", lorawan, ORANGE)
    with new_figure(7.5, 3.6) as figure:
        axes = figure.subplots()
        for name, side, colour in curves:
            shares = [100 * mean(side, devices, MAX_TXS[0], 0).acknowledged for devices in DEVICES]
            axes.plot(DEVICES, shares, "o-", color=colour, markersize=4)
            axes.text(DEVICES[5] + 100, shares[5] + 3.5, name, color=colour, fontweight="bold")
        axes.axhline(100 * HELD, color=GREY, linestyle=":", linewidth=1)
        axes.text(DEVICES[-1], 100 * HELD + 1.5, f"{HELD:.0%}", color=GREY, ha="right")
        axes.set(xlim=(0, DEVICES[-1] + 100), ylim=(0, 110), yticks=range(0, 101, 20))
        axes.set(xlabel="Devices, each with a message every ten minutes")
        axes.set(ylabel="Messages truly acknowledged, %")
        axes.set_title("One simulated EU868 gateway, and up to 8 transmissions of a message")
        figure.savefig(path, dpi=120)


if __name__ == "__main__":
    for finding in run():
        print(finding, flush=True)
    draw(sys.argv[1])
