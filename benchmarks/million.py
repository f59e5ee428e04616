"""A station that has heard a million devices, against one that has heard 10,000."""

import statistics
from collections.abc import Iterator

from benchmarks.finding import Finding
from benchmarks.load import measure_station

MILLION = 1_000_000


def run() -> Iterator[Finding]:
    before, (many, megabytes), after = (measure_station(n) for n in (10_000, MILLION, 10_000))
    few = statistics.mean([before[0], after[0]])
    detail = f"{many * 1e6:.3g} µs against {few * 1e6:.3g} µs"
    yield Finding("CPU time a message, over that with 10,000", many / few, detail, at_most=2)
    yield Finding("peak resident MB", megabytes, f"{before[1]:.0f} with 10,000", at_most=400)
