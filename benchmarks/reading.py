"""Reading files of a million rows, against a tenth of that and against the latest release."""

import json
import os
import random
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path

from benchmarks.finding import Finding
from benchmarks.release import VERSION, released_code

ROWS = 1_000_000
DEVICES = 1000
_START = 1_767_225_600
# Prints the CPU time and the growth of the peak resident size that one reading takes.
_READ = """
import sys, time
from commonack_device.traffic.traffic_file import read_traffic
from commonack.files.channel_option import open_channel
def peak():
    return int(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
model, path = sys.argv[1:]
before, started = peak(), time.process_time()
open_channel("uplink", f"{model}:{path}", "frame") if model else read_traffic(path)
print(time.process_time() - started, peak() - before)
"""


def _date(row: int) -> str:
    return datetime.fromtimestamp(_START + row, UTC).isoformat()


def _event(row: int, rng: random.Random) -> str:
    device = {"devEui": f"70b3d57ed0{row % DEVICES:06x}"}
    return json.dumps(
        {"time": _date(row), "deviceInfo": device, "fCnt": row // DEVICES, "data": "AQIDBA=="}
    )


# Each kind of file: its channel model if it has one, its header, and a function that makes a row.
_FILES: dict[str, tuple[str, str, Callable[[int, random.Random], str]]] = {
    "plain traffic": (
        "",
        "time,device,payload",
        lambda row, rng: f"{row / 10},{rng.randrange(DEVICES)},{rng.random():.4f}",
    ),
    "dates and counters": (
        "",
        "timestamp,dev_eui,fcnt,rssi,payload_hex",
        lambda row, rng: (
            f"{_date(row)},70b3d57ed0{row % DEVICES:06x},{row // DEVICES},-90,"
            + rng.randbytes(12).hex()
        ),
    ),
    "ChirpStack's events": ("", "", _event),
    "wrapped events": ("", "", lambda row, rng: f'{{"id":{row},"body":{_event(row, rng)}}}'),
    "other JSON": (
        "",
        "",
        lambda row, rng: json.dumps(
            {"meta": {"time": (_START + row) * 1000}, "node": row % DEVICES, "payload": "21.5"}
        ),
    ),
    "a trace": (
        "trace",
        "round,device,received",
        lambda row, rng: f"{row // DEVICES},{row % DEVICES},{rng.randrange(2)}",
    ),
    "links": ("per-device", "device,loss", lambda row, rng: f"{row},{rng.random():.3f}"),
}


def _usage(model: str, path: Path, **variables: str) -> list[float]:
    """The CPU time and the memory that reading a file takes, in a process of its own."""
    command = [sys.executable, "-c", _READ, model, str(path)]
    return list(map(float, subprocess.check_output(command, env=os.environ | variables).split()))


def run() -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as folder, released_code() as release:
        small, large = Path(folder, "small"), Path(folder, "large")
        for name, (model, header, make_row) in _FILES.items():
            for path, rows in ((small, ROWS // 10), (large, ROWS)):
                rng = random.Random(1)
                path.write_text("\n".join([header, *(make_row(row, rng) for row in range(rows))]))
            usages = _usage(model, large), _usage(model, large, **release), _usage(model, small)
            for what, (now, then, tenth) in zip(
                ("CPU", "memory"), zip(*usages, strict=True), strict=True
            ):
                yield Finding(f"{name}: {what}, over {VERSION}", now / then, at_most=1.25)
                yield Finding(f"{name}: {what} a row, over a tenth", now / tenth / 10, at_most=2)
