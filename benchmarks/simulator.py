"""The simulator's CPU time against the latest release's, and memory over a longer run."""

import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.finding import Finding
from benchmarks.processes import usage_of
from benchmarks.release import VERSION, released_code

SIMULATE = "simulate", "--preset", "paper", "--seed", 1, "--json"
ROUNDS = 600
TURNS = 5


def run() -> Iterator[Finding]:
    with released_code() as released:
        sides: list[dict[str, str]] = [{}, {"COMMONACK_PURE_PYTHON": "1"}, released]
        turns = [[usage_of(*SIMULATE, **side).cpu_seconds for side in sides] for _ in range(TURNS)]
    today, pure, before = map(statistics.median, zip(*turns, strict=True))
    detail = f"{today:.2f} s against {before:.2f} s"
    yield Finding(f"CPU time, over {VERSION}'s", today / before, detail, at_most=1.05, goal=0.73)
    yield Finding("  without the kernel", pure / before, f"{pure:.2f} s")

    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        peaks = [
            (usage_of(*SIMULATE, "--rounds", n, "--log", log), usage_of("report", "--json", log))
            for n in (ROUNDS, 10 * ROUNDS)
        ]
    for name, short, long in zip(("simulate", "report"), *peaks, strict=True):
        detail = f"{long.megabytes:.0f} MB against {short.megabytes:.0f} MB"
        ratio = long.megabytes / short.megabytes
        yield Finding(
            f"{name}'s memory, for ten times the rounds", ratio, detail, at_most=1.25, goal=1.2
        )
