"""An alarm at every device of the tuned LoRa cell in one second, on top of their readings."""

import base64
import json
import math
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import commonack_lab
from benchmarks.finding import Finding
from commonack_lab.experiments.system import usable_cores

# What docs/bursts.md advises for a cell at half of its capacity.
ADVISED: dict[str, Any] = {"max_tx": 100, "max_fp": 0.0001}
# Each case's devices, hours, seeds and options.
CASES: list[tuple[int, int, int, dict[str, Any]]] = [
    (3000, 1, 1, {}),
    (3000, 1, 1, {"barring": True}),
    (3000, 1, 5, ADVISED),
    (3000, 4, 1, {"backoff": True, "max_tx": 12}),
    (5000, 4, 1, ADVISED),
    (5000, 4, 1, {"backoff": True, "max_tx": 12}),
]
_SCRIPT = Path(__file__).parent.parent / "examples/alarm_traffic.py"
# Readings are judged in spans of so many seconds. A span is normal if the time within which 95% of
# its readings are delivered is at most twice that of the readings long before the alarm.
_SPAN = 300


class Recovery(NamedTuple):
    """The share of the alarms delivered, and times in seconds. What never happens is infinite.

    Attributes:
        usual_s: the time within which 95% of the first readings are delivered.
        normal_s: from the alarm until the readings' delays are normal, and stay so.
    """

    delivered: float
    median_s: float
    nearly_all_s: float
    usual_s: float
    normal_s: float
    warnings: list[str]


def recovery(devices: int, hours: int, seed: int, options: dict[str, Any]) -> Recovery:
    with tempfile.TemporaryDirectory() as folder:
        traffic, output = Path(folder, "alarm.csv"), Path(folder, "messages")
        arguments = map(str, (devices, hours, seed))
        traffic.write_bytes(subprocess.check_output([sys.executable, _SCRIPT, *arguments]))
        summary = commonack_lab.simulate(
            preset="lora-tuned", traffic=traffic, output=output, seed=seed, **options
        )
        messages = map(json.loads, output.read_text().splitlines())
        delivered_at = {
            (int(m["device"], 16), base64.b64decode(m["data"])): m["time"] for m in messages
        }
        rows = [line.split(",") for line in traffic.read_text().splitlines()[1:]]
    alarms, alarm_at = [], math.inf
    readings: defaultdict[int, list[float]] = defaultdict(list)
    for time, device, payload in rows:
        delay = delivered_at.get((int(device), payload.encode()), math.inf) - float(time)
        if payload.startswith("alarm"):
            alarms.append(delay)
            alarm_at = min(alarm_at, float(time))
        else:
            readings[int(float(time) // _SPAN)].append(delay)
    usual = _within(readings[0] + readings[1], 0.95)
    slow = [span for span, delays in readings.items() if _within(delays, 0.95) > 2 * usual]
    normal_at = math.inf if max(readings) in slow else _SPAN * (max(slow, default=-1) + 1)
    return Recovery(
        delivered=sum(delay < math.inf for delay in alarms) / devices,
        median_s=_within(alarms, 0.5),
        nearly_all_s=_within(alarms, 0.99),
        usual_s=usual,
        normal_s=max(normal_at - alarm_at, 0),
        warnings=summary.warnings,
    )


def _within(delays: list[float], share: float) -> float:
    return sorted(delays)[math.ceil(share * len(delays)) - 1]


def run() -> Iterator[Finding]:
    with ProcessPoolExecutor(usable_cores()) as pool:
        runs = [
            (devices, options, pool.submit(recovery, devices, hours, seed, options))
            for devices, hours, seeds, options in CASES
            for seed in range(1, seeds + 1)
        ]
        for devices, options, future in runs:
            one = future.result()
            flags = " ".join(f"{name}={value}" for name, value in options.items())
            detail = (
                f"half in {one.median_s / 60:.1f} min and 99% in {one.nearly_all_s / 60:.1f}; "
                f"readings in {one.usual_s:.0f} s, and again after {one.normal_s / 60:.0f} min"
            )
            floor = 0.99 if (devices, options) == (3000, ADVISED) else None
            yield Finding(f"{devices} devices {flags}", one.delivered, detail, at_least=floor)
