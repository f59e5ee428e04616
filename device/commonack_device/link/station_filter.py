"""Telling an agent's own station from others that share its key and its group. It does no I/O.

A frame doesn't name its station, but each start of a station counts rounds from a random number. So
frames fall into runs of nearby round numbers, and two runs that overlap in time are two stations.
The agent's own is the one that answers its subscription, or failing that the one at the host that
it was given.
"""

from dataclasses import dataclass
from enum import IntEnum

from commonack.errors import DatagramError
from commonack.ids import ROUNDS, SAME_START, distance
from commonack.keys import Mac
from commonack.wire.control import open_announcement
from commonack.wire.frame import open_any_frame
from commonack.wire.kinds import Kind, kind_of

# The most runs that are tracked. The least recently heard is dropped first.
_MOST_RUNS = 16
# A run is live for this many rounds after its last frame.
_LIVE_ROUNDS = 4
# A silent run is remembered for this many seconds or rounds, whichever is longer. That is how long
# another station stays ignored after the agent's own has gone silent. It must expire, since a
# replayed frame could make the true station look like another.
_MEMORY_SECONDS, _MEMORY_ROUNDS = 300, 30
# The frames needed to treat a run as a real station. Fewer may be delayed or replayed strays.
_ESTABLISHED = 3


class StationEvidence(IntEnum):
    """What suggests that a frame is from the agent's own station."""

    NONE = 0
    SAME_HOST = 1
    UNICAST = 2


@dataclass
class _FrameRun:
    """The frames from one start of one station. `round` is that of the last one heard."""

    round: int
    first_heard: float
    last_heard: float = 0
    period: float = 0
    frames: int = 0
    evidence: StationEvidence = StationEvidence.NONE
    host: str = ""

    def overlaps(self, other: "_FrameRun") -> bool:
        return self.last_heard > other.first_heard and other.last_heard > self.first_heard

    def gave_way_to(self, other: "_FrameRun") -> bool:
        """Whether this run ended before `other` began, as if the station had restarted."""
        return self.frames >= _ESTABLISHED and self.last_heard < other.first_heard


class StationFilter:
    """Drops frames from other stations when several are heard at once.

    Without the group key, it can't tell a forged frame from another station's.
    """

    def __init__(self, group_key: Mac | None) -> None:
        self._group_key = group_key
        self._runs: list[_FrameRun] = []

    def admits(self, datagram: bytes, host: str, evidence: StationEvidence, now: float) -> bool:
        """False for another station's datagram. Invalid ones pass, for the owner to count."""
        try:
            if kind_of(datagram) is Kind.ANNOUNCEMENT:
                run = self._run_of(open_announcement(self._group_key, datagram).round)
                return run is None or not self._is_outranked(run)
            header, _ = open_any_frame(self._group_key, datagram)
        except DatagramError:
            return True
        self._runs = [
            run
            for run in self._runs
            if now - run.last_heard < max(_MEMORY_SECONDS, _MEMORY_ROUNDS * run.period)
        ]
        if (run := self._run_of(header.round)) is None:
            self._runs.sort(key=lambda run: run.last_heard, reverse=True)
            run = _FrameRun(header.round, now)
            self._runs = [*self._runs[: _MOST_RUNS - 1], run]
        if not run.frames or distance(header.round, run.round, ROUNDS) > 0:
            run.frames += 1
        run.round, run.last_heard, run.period = header.round, now, header.round_ms / 1000
        run.evidence, run.host = max(run.evidence, evidence), host
        return not self._is_outranked(run)

    def undecided(self, now: float) -> bool:
        """Whether several runs are live, with no evidence to pick out the agent's own station."""
        live = self._live(now)
        evidence = [run.evidence for run in live if not any(map(run.gave_way_to, live))]
        return evidence.count(max(evidence, default=StationEvidence.NONE)) > 1

    def conflict_warning(self, now: float) -> str | None:
        """A warning for the user if several stations are certainly being heard, or else None."""
        runs = [run for run in self._live(now) if run.frames >= _ESTABLISHED]
        hosts = [a.host for a in runs if any(a is not b and a.overlaps(b) for b in runs)]
        if not hosts:
            return None
        count = "two" if len(hosts) == 2 else len(hosts)
        where = " and ".join(sorted(set(hosts)))
        return f"hearing {count} stations with this key, at {where}; give each its own --group"

    def _run_of(self, round: int) -> _FrameRun | None:
        related = (r for r in self._runs if abs(distance(round, r.round, ROUNDS)) < SAME_START)
        return next(related, None)

    def _is_outranked(self, run: _FrameRun) -> bool:
        """Whether a run that was heard at the same time is more likely the agent's own station."""
        return any(other.evidence > run.evidence and other.overlaps(run) for other in self._runs)

    def _live(self, now: float) -> list[_FrameRun]:
        return [run for run in self._runs if now - run.last_heard < _LIVE_ROUNDS * run.period]
