"""The common ACK against individual ACKs in the reference LoRa cell, over five seeds.

`python -m benchmarks.lora FILE.png` also draws the comparison.
"""

import json
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from statistics import fmean

from benchmarks.finding import Finding
from benchmarks.individual_acks import Figures, IndividualAcks
from benchmarks.processes import COMMONACK, python
from commonack.lora.cell import parse_cell
from commonack.lora.regions import REGIONS
from commonack_lab.experiments.system import usable_cores
from commonack_lab.results.plotting import BLUE, GREY, ORANGE, add_legend, new_figure

DEVICES = (20, 50, 100, 200, 500, 1000, 2000)
SEEDS = range(1, 6)
TARGETS = {500: 0.97, 1000: 0.88}
# Confirmed messages whose ACK is heard, in the complete-network-example of ns-3's lorawan 0.3.0.
NS3 = {100: 0.748, 200: 0.431, 500: 0.191, 1000: 0.099}


def _simulate(devices: int, seed: int) -> Figures:
    options = "--preset", "lora", "--devices", devices, "--seed", seed, "--json"
    with python(*COMMONACK, "simulate", *options) as process:
        summary = json.loads(process.communicate()[0])
    assert summary["downlink_duty_cycle"] <= 0.1
    return Figures(
        summary["succeeded"] / summary["offered"],
        summary["delivered"] / summary["offered"],
        summary["energy_mj_per_message"],
        summary["delay_p50_s"],
    )


@cache
def common_ack(devices: int) -> Figures:
    with ThreadPoolExecutor(usable_cores()) as pool:
        return _mean(list(pool.map(lambda seed: _simulate(devices, seed), SEEDS)))


@cache
def individual_acks(devices: int) -> Figures:
    cell = parse_cell("lora", REGIONS["eu868"])
    runs = (
        IndividualAcks(cell, devices, period=600, payload_bytes=23, max_tx=8, seed=seed)
        for seed in SEEDS
    )
    return _mean([one.run(6 * 3600) for one in runs])


def _mean(runs: list[Figures]) -> Figures:
    return Figures(*map(fmean, zip(*runs, strict=True)))


def run() -> Iterator[Finding]:
    for devices in DEVICES:
        for name, measure in (("common ACK", common_ack), ("individual ACKs", individual_acks)):
            acknowledged, delivered, energy, delay = measure(devices)
            detail = f"{delivered:.3f} delivered, {energy:.0f} mJ each, median delay {delay:.1f} s"
            target = TARGETS.get(devices) if measure is common_ack else None
            yield Finding(f"{devices} devices, {name}", acknowledged, detail, at_least=target)


def draw(path: str) -> None:
    panels = {
        "acknowledged": "Share truly acknowledged",
        "delivered": "Share delivered",
        "energy_mj": "mJ for each message delivered",
    }
    curves = (
        ("common ACK", common_ack, BLUE),
        ("individual ACKs, at each device's SF", individual_acks, ORANGE),
    )
    with new_figure(10, 3.4) as figure:
        for axes, (field, label) in zip(figure.subplots(1, 3), panels.items(), strict=True):
            for name, measure, colour in curves:
                values = [getattr(measure(devices), field) for devices in DEVICES]
                axes.plot(DEVICES, values, "o-", color=colour, label=name)
            axes.set(xscale="log", xlabel="Devices", title=label)
            axes.set_ylim(0, None if field == "energy_mj" else 1.05)
            axes.set_xticks(DEVICES, map(str, DEVICES), fontsize="small")
            axes.minorticks_off()
        label = "LoRaWAN in ns-3, with its defaults"
        figure.axes[0].plot(list(NS3), list(NS3.values()), "s--", color=GREY, label=label)
        add_legend(figure)
        figure.savefig(path, dpi=110)


if __name__ == "__main__":
    print(*run(), sep="\n")
    draw(sys.argv[1])
