"""Telling an agent's own station from others that share its key and its group. It does no I/O.

A frame doesn't name its station, but each start of a station counts rounds from a random number.
So frames fall into runs, and two runs that overlap in time are two stations. The agent's own is
the one that answers its subscription, or failing that the one at the host that it was given.
"""

from dataclasses import dataclass
from enum import IntEnum

from commonack.errors import DatagramError
from commonack.ids import ROUNDS, SAME_START, distance
from commonack.keys import Mac
from commonack.wire.frame import open_any_frame

_MOST_RUNS = 16
# A run is live for this many rounds after its last frame.
_LIVE_ROUNDS = 4
# Another station is ignored for this long after the agent's own has gone silent. It is not for
# good, since a replayed frame could make the true station look like another.
_MEMORY_SECONDS, _MEMORY_ROUNDS = 300, 30
# A run with fewer frames may be a stray one, delayed or replayed.
_ESTABLISHED = 3


class Evidence(IntEnum):
    """What suggests that a frame is from the agent's own station."""

    NONE = 0
    SAME_HOST = 1
    UNICAST = 2


@dataclass
class _Run:
    round: int
    first_heard: float
    last_heard: float = 0
    period: float = 0
    frames: int = 0
    evidence: Evidence = Evidence.NONE
    host: str = ""

    def overlaps(self, other: "_Run") -> bool:
        return self.last_heard > other.first_heard and other.last_heard > self.first_heard

    def gave_way_to(self, other: "_Run") -> bool:
        """Whether it looks like the same station before a restart."""
        return self.frames >= _ESTABLISHED and self.last_heard < other.first_heard


class StationFilter:
    """Without the group's key, it can't tell a forged frame from another station's."""

    def __init__(self, group_key: Mac | None) -> None:
        self._group_key = group_key
        self._runs: list[_Run] = []

    def admits(self, datagram: bytes, host: str, evidence: Evidence, now: float) -> bool:
        """False for another station's frame. Junk passes, for the link's owner to count."""
        try:
            header, _ = open_any_frame(self._group_key, datagram)
        except DatagramError:
            return True
        self._runs = [
            run
            for run in self._runs
            if now - run.last_heard < max(_MEMORY_SECONDS, _MEMORY_ROUNDS * run.period)
        ]
        related = (
            r for r in self._runs if abs(distance(header.round, r.round, ROUNDS)) < SAME_START
        )
        if (run := next(related, None)) is None:
            self._runs.sort(key=lambda run: run.last_heard, reverse=True)
            self._runs[_MOST_RUNS - 1 :] = [run := _Run(header.round, now)]
        run.frames += distance(header.round, run.round, ROUNDS) > 0 or not run.frames
        run.round, run.last_heard, run.period = header.round, now, header.round_ms / 1000
        run.evidence, run.host = max(run.evidence, evidence), host
        return not any(
            other.evidence > run.evidence and other.overlaps(run) for other in self._runs
        )

    def undecided(self, now: float) -> bool:
        """Whether it hears several runs, and can't tell which is its own."""
        live = self._live(now)
        evidence = [run.evidence for run in live if not any(map(run.gave_way_to, live))]
        return evidence.count(max(evidence, default=Evidence.NONE)) > 1

    def complaint(self, now: float) -> str | None:
        """What to tell people, if it surely hears several stations."""
        runs = [run for run in self._live(now) if run.frames >= _ESTABLISHED]
        hosts = [a.host for a in runs if any(a is not b and a.overlaps(b) for b in runs)]
        if not hosts:
            return None
        count, where = "two" if len(hosts) == 2 else len(hosts), " and ".join(sorted(set(hosts)))
        return f"hearing {count} stations with this key, at {where}; give each its own --group"

    def _live(self, now: float) -> list[_Run]:
        return [run for run in self._runs if now - run.last_heard < _LIVE_ROUNDS * run.period]
