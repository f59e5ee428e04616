"""A station that has heard a million devices, against one that has heard 10,000."""

import statistics
from collections.abc import Iterator

from benchmarks.finding import Finding
from benchmarks.load import loaded_station, measure_cost
from benchmarks.processes import peak_megabytes

TURNS = 5


def run() -> Iterator[Finding]:
    with loaded_station(1_000_000) as large, loaded_station(10_000) as small:
        turns = [(measure_cost(large), measure_cost(small)) for _ in range(TURNS)]
        megabytes, fewer = peak_megabytes(large.pid), peak_megabytes(small.pid)
    many, few = (statistics.median(costs) for costs in zip(*turns, strict=True))
    what = "CPU time a message, over that with 10,000"
    detail = f"{many * 1e6:.3g} µs against {few * 1e6:.3g} µs"
    yield Finding(what, many / few, detail, at_most=2.1, goal=2)
    yield Finding("peak resident MB", megabytes, f"{fewer:.0f} with 10,000", at_most=400)
