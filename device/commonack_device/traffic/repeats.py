"""Telling a new message from a repeat of one, by its frame counter (docs/traffic.md, "Repeats").

A log has a row for every copy of a frame: one for each gateway that heard it, and one for each
retry. All copies have the same device, counter and payload. So may a new message after a restart,
but that comes later, or after the device has sent something else.
"""

import re
from collections.abc import Sequence

from commonack.files.columns import Candidate, Fit, Need, Sample, bare, mostly
from commonack_device.traffic.sources import Arrival

# Gateways' reports of one transmission are at most this many seconds apart.
_COPY_SECONDS = 2
# The time within which a device is taken to retry. A restart brings the counter back to 0 or 1,
# so there the time is short.
_RETRY_SECONDS, _FIRST_RETRY_SECONDS = 3600, 120
# Data frames write a column of integers as 7.0.
_COUNT = re.compile(r"([0-9]{1,20})([.,]0+)?")
_FRAME_COUNTERS = ("fcnt", "fcntup", "framecounter", "frameup")
_SEQUENCE_NUMBERS = ("seq", "seq_no", "seq_num", "seq_number", "sequence", "sequence_number")


def _fit(sample: Sample, column: Candidate) -> Fit:
    values = sample[column.name]
    if not COUNTER.knows(column.name) or not mostly(_COUNT.fullmatch, values):
        return Fit.NO
    # A server may number its own records too, so the frame's counter is the better one.
    if bare(column.name) in _FRAME_COUNTERS:
        return Fit.PLAIN
    return Fit.POSSIBLE if len(set(values)) > 1 else Fit.NO


COUNTER: Need = Need(
    ("frame_counter",),
    dict.fromkeys((*_FRAME_COUNTERS, *_SEQUENCE_NUMBERS), "frame_counter"),
    required=False,
    fit=_fit,
)


def without_repeats(arrivals: Sequence[Arrival], counters: Sequence[str]) -> list[Arrival]:
    """The first copy of each message. The arrivals are in order of time, each with its counter."""
    numbers = {
        text: int(match[1]) for text in set(counters) if (match := _COUNT.fullmatch(text.strip()))
    }
    kept = []
    # Each device's latest message: its counter and payload, and the time of its first copy.
    latest: dict[int, tuple[tuple[int | None, bytes], float]] = {}
    # When each frame was last heard, in two generations, so that old frames are forgotten.
    heard: dict[tuple[int, tuple[int | None, bytes]], float] = {}
    earlier, renewed = heard, 0.0
    for arrival, text in zip(arrivals, counters, strict=True):
        time, device, payload = arrival
        counter = numbers.get(text)
        if time - renewed > _COPY_SECONDS:
            earlier, heard, renewed = heard, {}, time
        frame = counter, payload
        key = device, frame
        last = heard.get(key, earlier.get(key))
        heard[key] = time
        if counter is None:
            # With no counter, only an equal time shows a repeat, as when two pages overlap.
            is_repeat = last == time
        elif (previous := latest.get(device)) and previous[0] == frame:
            limit = _RETRY_SECONDS if counter > 1 else _FIRST_RETRY_SECONDS
            is_repeat = time - previous[1] <= limit
        else:
            is_repeat = last is not None and time - last <= _COPY_SECONDS
        if not is_repeat:
            latest[device] = frame, time
            kept.append(arrival)
    return kept
