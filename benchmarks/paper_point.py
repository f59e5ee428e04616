"""ribbon's simulated failure at the paper point."""

import json
from collections.abc import Iterator
from contextlib import ExitStack

from benchmarks.finding import Finding
from benchmarks.processes import COMMONACK, python
from commonack_lab import theory
from commonack_lab.results.intervals import binomial_interval

SIMULATE = "simulate --preset paper --scheme ribbon --rounds 10000 --json --seed"


def run() -> Iterator[Finding]:
    with ExitStack() as stack:
        runs = [stack.enter_context(python(*COMMONACK, *SIMULATE.split(), n)) for n in (1, 2)]
        summaries = [json.loads(run.communicate()[0]) for run in runs]
    offered = sum(summary["offered"] for summary in summaries)
    failures = offered - sum(summary["succeeded"] for summary in summaries)
    low, high = binomial_interval(failures, offered)
    detail = f"{low:.3g} to {high:.3g}, from {offered:,} messages at B={summaries[0]['ack_bits']}"
    yield Finding("measured", failures / offered, detail, at_most=0.0013)
    for scheme in ("le", "bound"):
        point = theory.operating_point(scheme, theory.poisson(100), ul=0.1, max_tx=5, snr_db=-5)
        yield Finding(f"{scheme}, by the paper's formulas", point.failure)
