"""The messages a second that a station with a store holds, beside the latest release."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from benchmarks.finding import Finding
from benchmarks.load import ROUND_SECONDS, LoadedStation, loaded_station, overruns
from benchmarks.release import VERSION, released_code
from commonack.net.addresses import LOOPBACK, free_port

DEVICES = 20_000
ROUNDS = 50
# The load starts at this many uplinks a round, and rises by this factor.
FIRST, STEP = 460, 1.15
# The machine has slow spells, so a side is at its limit only once it fails this often at one load.
TRIES = 5
# Enough for every uplink of the highest load to be acknowledged, in five frames.
ACK_BITS = 48_000


def run() -> Iterator[Finding]:
    # A temporary folder may be in memory, where a sync costs nothing.
    with tempfile.TemporaryDirectory(dir=".") as folder, ExitStack() as stack:
        sides = {}
        for name, variables in (("today", {}), (VERSION, stack.enter_context(released_code()))):
            port = free_port()
            options = "--store", Path(folder, name), "--metrics", f"{LOOPBACK}:{port}"
            station = loaded_station(DEVICES, *options, "--ack-bits", ACK_BITS, **variables)
            sides[name] = stack.enter_context(station), port
        held, count = dict.fromkeys(sides, 0.0), FIRST
        while sides:
            for name, (station_now, port) in list(sides.items()):
                if any(_holds(station_now, port, count) for _ in range(TRIES)):
                    held[name] = count / ROUND_SECONDS
                else:
                    del sides[name]
            count = round(count * STEP)
    detail = f"{held['today']:,.0f} against {held[VERSION]:,.0f}"
    ratio = held["today"] / max(held[VERSION], FIRST / STEP / ROUND_SECONDS)
    yield Finding(f"messages a second, over {VERSION}'s", ratio, detail, at_least=3, goal=4)


def _holds(station: LoadedStation, port: int, count: int) -> bool:
    """Whether every message is acknowledged in its own round and delivered, with no frame late."""
    delivered, late = station.delivered(), overruns(port)
    acknowledged, lag = station.send_rounds(ROUNDS, count)
    # A station whose frames are all over a quarter of a round late falls behind steadily.
    is_on_time = overruns(port) == late and lag < ROUND_SECONDS / 4
    is_whole = acknowledged == station.delivered() - delivered == ROUNDS * count
    return is_on_time and is_whole
