"""The CPU time of simulating 100 unlike fleets of 100 devices, against one fleet of 10,000."""

import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.finding import Finding
from benchmarks.processes import usage_of

FLEETS, DEVICES = 100, 10_000
ROUNDS = 600
GOAL = 1.5
# The floor for each load, in new messages a round over all devices. The first is the paper's load.
FLOORS = {100: 1.8, 500: 1.5}
TURNS = 3


def _scenario(fleets: int, arrivals: int) -> str:
    """Fleets whose links lose from 5% to 15%, so that no two have the same prediction."""
    lines = [f"rounds = {ROUNDS}", f"ack_bits = {16 * arrivals}"]
    for number in range(fleets):
        loss = 0.05 + 0.1 * (number + 0.5) / fleets
        lines += [
            f"[fleets.f{number}]",
            f"devices = {DEVICES // fleets}",
            f"arrivals = {arrivals / fleets}",
            f'uplink = "erasure:{loss:.4f}"',
            f'downlink = "erasure:{loss:.4f}"',
        ]
    # The single fleet is an ordinary scenario, with none of a table's costs.
    return "\n".join(line for line in lines if fleets > 1 or not line.startswith("["))


def run() -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as folder:
        for arrivals, floor in FLOORS.items():
            files = [Path(folder, f"{fleets}.toml") for fleets in (FLEETS, 1)]
            for file in files:
                file.write_text(_scenario(int(file.stem), arrivals))
            command = "simulate", "--seed", 1, "--json", "--scenario"
            turns = [[usage_of(*command, file).cpu_seconds for file in files] for _ in range(TURNS)]
            many, one = map(statistics.median, zip(*turns, strict=True))
            detail = f"{many:.2f} s against {one:.2f} s"
            yield Finding(
                f"CPU time, at {arrivals} messages a round",
                many / one,
                detail,
                at_most=floor,
                goal=GOAL,
            )
