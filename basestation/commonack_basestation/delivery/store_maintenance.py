"""Long work on the store, in slices that make no round late."""

import asyncio
from collections.abc import Callable

from commonack_basestation.core.station import Station

_IDLE_SECONDS = 0.25
# A slice starts only while this share of a round is left, and aims to take that share.
_MARGIN, _SLICE = 0.5, 0.125
# Uplinks wait in the socket's buffer during a slice, so it is short however long the round is.
_LONGEST_SLICE_SECONDS = 0.02
_FEWEST_ROWS, _FIRST_ROWS, _MOST_ROWS = 8, 64, 1000
# Between two slices, the socket is read and the broker is served.
_PAUSE_SECONDS = 0.001


async def maintain_store(station: Station, work: Callable[[int], bool]) -> None:
    """Keep calling `work` with a number of rows. It returns whether more is due at once."""
    now, rows = asyncio.get_running_loop().time, _FIRST_ROWS
    aim = min(_SLICE * station.period, _LONGEST_SLICE_SECONDS)
    while True:
        if (left := station.deadline - now()) < _MARGIN * station.period:
            await asyncio.sleep(max(left, 0) + _PAUSE_SECONDS)
            continue
        started = now()
        if work(rows):
            # A disk's speed is not known, so each slice is sized by the time of the last.
            fitting = rows * aim / max(now() - started, aim / 2)
            rows = min(max(int(fitting), _FEWEST_ROWS), _MOST_ROWS)
            await asyncio.sleep(_PAUSE_SECONDS)
        else:
            rows = _FIRST_ROWS
            await asyncio.sleep(_IDLE_SECONDS)
