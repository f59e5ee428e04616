"""Running the store's handovers and deletions in short slices, so that no round is late."""

import asyncio
from collections.abc import Callable

from commonack_basestation.core.station import Station

_IDLE_SECONDS = 0.25
# Fractions of a round: a slice starts only while _MARGIN is left, and aims to last for _SLICE.
_MARGIN, _SLICE = 0.5, 0.125
# A cap on a slice's target time, even in long rounds, since the socket is not read during a slice.
_LONGEST_SLICE_SECONDS = 0.02
_FEWEST_ROWS, _FIRST_ROWS, _MOST_ROWS = 8, 64, 1000
# The pause between slices, in which the event loop reads the socket and serves the broker.
_PAUSE_SECONDS = 0.001


async def maintain_store(station: Station, work: Callable[[int], bool]) -> None:
    """Call `work` repeatedly, between the station's deadlines, until cancelled.

    `work` takes the most rows to process, and returns whether more work is due at once.
    """
    now, rows = asyncio.get_running_loop().time, _FIRST_ROWS
    aim = min(_SLICE * station.period, _LONGEST_SLICE_SECONDS)
    while True:
        if (left := station.deadline - now()) < _MARGIN * station.period:
            await asyncio.sleep(max(left, 0) + _PAUSE_SECONDS)
            continue
        started = now()
        if work(rows):
            # The disk's speed is unknown, so scale the next slice by how long this one took. It at
            # most doubles.
            fitting = rows * aim / max(now() - started, aim / 2)
            rows = min(max(int(fitting), _FEWEST_ROWS), _MOST_ROWS)
            await asyncio.sleep(_PAUSE_SECONDS)
        else:
            rows = _FIRST_ROWS
            await asyncio.sleep(_IDLE_SECONDS)
