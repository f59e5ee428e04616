"""One station and 100,000 devices, with three sizes of receive buffer."""

import json
import math
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from benchmarks.finding import Finding
from benchmarks.processes import COMMONACK, cpu_seconds, peak_megabytes, python

RUN = (
    "run --devices 100000 --arrivals 10000 --rounds 30 --round-ms 1000 --ack-bits 160000 "
    "--uplink erasure:0.1 --downlink erasure:0.05 --max-tx 5 --json"
)
# The small receive buffers to request. Linux doubles a request, after capping it at
# net.core.rmem_max.
SMALL = {"as with an rmem_max of 208 KiB": 208 * 1024, "208 KiB in all": 208 * 1024 // 2}


def run() -> Iterator[Finding]:
    yield from _run()
    for name, request in SMALL.items():
        print(f"  A buffer {name}:")
        yield from _run("--receive-buffer", request)


def _run(*options: object) -> Iterator[Finding]:
    usage: dict[int, tuple[float, float]] = {}
    with python(*COMMONACK, *RUN.split(), *options) as run:
        while run.poll() is None:
            # A process may end between two reads.
            with suppress(OSError, IndexError):
                for child in Path(f"/proc/{run.pid}/task/{run.pid}/children").read_text().split():
                    usage[int(child)] = peak_megabytes(int(child)), cpu_seconds(int(child))
            time.sleep(0.2)
        assert run.stdout is not None
        summary = json.loads(run.stdout.read())
    # The station starts first.
    (station_mb, station_cpu), *agents = usage.values()
    fleet_mb, fleet_cpu = map(sum, zip(*agents, strict=True))

    yield Finding("late", summary["late"], at_most=0)
    # A small buffer may drop uplinks, provided that the user is told what to raise.
    warned = options and any("net.core.rmem_max" in text for text in summary["warnings"])
    detail = f"of {summary['uplinks']:,} uplinks" + (", with the warning" if warned else "")
    yield Finding("kernel drops", summary["kernel_drops"], detail, at_most=None if warned else 0)
    failures = summary["offered"] - summary["succeeded"]
    expected = summary["predicted_failure_rate"] * summary["offered"]
    detail = f"{failures} of {summary['offered']:,} failed, against {expected:.1f}"
    off = abs(failures - expected) / math.sqrt(expected)
    yield Finding(
        "standard deviations from the prediction", off, detail, at_most=None if warned else 3
    )
    detail = f"{len(agents)} agents have {fleet_mb:.0f}"
    yield Finding("the station's peak resident MB", station_mb, detail, at_most=250)
    detail = f"the agents take {fleet_cpu / summary['uplinks'] * 1e6:.0f}; {summary['incidents']}"
    yield Finding("its CPU µs an uplink", station_cpu / summary["uplinks"] * 1e6, detail)
