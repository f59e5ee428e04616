"""`--keep` deleting 500,000 old rows under load, beside the same load with nothing to delete."""

import json
import os
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from itertools import pairwise
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from benchmarks.finding import Finding
from benchmarks.processes import COMMONACK, network_options, python
from benchmarks.store import message
from commonack import RootKey, save_key
from commonack_basestation.delivery.store.store import Store

OLD = 500_000
# Further old rows that one reader has not read yet, so `--keep` must not delete them.
UNREAD = 1000
_LOAD = "--devices", 2000, "--arrivals", 100, "--downlink", "erasure:0.1", "--max-tx", 8
_LONGEST_SECONDS = 600


def run() -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _fill(folder / "store")
        seconds, pruning = _serve(folder, ["--keep", "30d"], None)
        left = _count(folder / "store", "time = 0")
        _, plain = _serve(folder, [], seconds)
    rate = f"{OLD / seconds:,.0f} rows a second, beside 1000 new messages"
    yield Finding("seconds to delete them", seconds, rate)
    yield Finding("old rows left for the slow reader", left, at_least=UNREAD, at_most=UNREAD)
    for what, key in (("late frames", "overruns"), ("late uplinks", "late")):
        detail = f"in {pruning['rounds']} rounds; without --keep, {plain.get(key, 0)}"
        yield Finding(what, pruning.get(key, 0), detail, at_most=plain.get(key, 0))
    detail = f"{1000 * pruning['longest']:.0f} ms against {1000 * plain['longest']:.0f} ms"
    yield Finding("longest round, over that without", pruning["longest"] / plain["longest"], detail)


def _fill(path: Path) -> None:
    with closing(Store(path)) as store:
        for first in range(0, OLD + UNREAD, 1000):
            store.file.add([replace(message(n), time=0) for n in range(first, first + 1000)])
        store.file.save_readers({"output": OLD + UNREAD}, {})
        store.file.save_readers({"slow": OLD}, {})


def _count(path: Path, condition: str) -> int:
    with closing(sqlite3.connect(path)) as connection:
        return int(
            connection.execute(f"SELECT count(*) FROM messages WHERE {condition}").fetchone()[0]
        )


def _serve(folder: Path, options: list[str], seconds: float | None) -> tuple[float, dict[str, Any]]:
    """Run a station under load for `seconds` or, if that is None, until the old rows are gone.

    Returns the time taken, and the log's incident counts, number of rounds and longest round.
    """
    (address, group), key, log = network_options(), folder / "key", folder / "log"
    for file in (key, log):
        file.unlink(missing_ok=True)
    save_key(RootKey.generate(), key)
    shared = "--key-file", key, "--group", group
    files = "--store", folder / "store", "--log", log, "--output", os.devnull
    with (
        python(*COMMONACK, "device", *shared, "--station", address, *_LOAD) as device,
        python(*COMMONACK, "basestation", *shared, "--listen", address, *files, *options),
    ):
        started = time.monotonic()
        while (elapsed := time.monotonic() - started) < (seconds or _LONGEST_SECONDS):
            time.sleep(0.5)
            if seconds is None and not _count(folder / "store", f"id = {OLD}"):
                break
        device.terminate()
        device.wait()
    records = [json.loads(line) for line in log.read_text().splitlines()]
    times = [record["time"] for record in records if record["commonack"] == "round"]
    counts = {name: n for record in records for name, n in record.get("counts", {}).items()}
    longest = max(later - earlier for earlier, later in pairwise(times))
    return elapsed, counts | {"rounds": len(times), "longest": longest}
