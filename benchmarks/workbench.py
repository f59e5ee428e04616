"""A sweep on one worker and on two, and a day of sparse traffic stretched to 100 days."""

import random
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.finding import Finding
from benchmarks.processes import usage_of

# Forty points of about 20,000 messages each.
SWEEP = "sweep --scheme ribbon,bloom --uplink erasure --vary uplink.p=0.1:0.5:0.1 --vary max_tx=2:5"
ROUNDS = 400
MESSAGES, DEVICES, DAY = 20_000, 200, 86_400


def run() -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sweep = *SWEEP.split(), "--rounds", ROUNDS, "--workers"
        one, two = (usage_of(*sweep, n, "--out", folder / n).seconds for n in "12")
        detail = f"{one:.1f} s on one worker, and {two:.1f} on two"
        yield Finding("speed of two workers, over one", one / two, detail, at_least=1.7)
        tables = {(folder / n / "results.csv").read_bytes() for n in "12"}
        yield Finding("different tables", len(tables) - 1, at_most=0)

        rng = random.Random(1)
        rows = (f"{rng.uniform(0, DAY):.3f},{rng.randrange(DEVICES)},32" for _ in range(MESSAGES))
        (folder / "day.csv").write_text("\n".join(["time,device,payload_size", *rows]))
        replay = "simulate", "--traffic", folder / "day.csv", "--downlink", "erasure:0.1", "--speed"
        day, stretched = (usage_of(*replay, speed).cpu_seconds for speed in (1, 0.01))
        detail = f"{day:.1f} s of CPU for a day, and {stretched:.1f} for 100"
        yield Finding("CPU time for 100 days, over one", stretched / day, detail, at_most=1.5)
