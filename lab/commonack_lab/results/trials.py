"""A trial: the messages sent under one set of station settings."""

from collections.abc import Iterator
from itertools import accumulate

from commonack.files import log
from commonack.files.channel_option import has_memory
from commonack.ids import ROUNDS
from commonack.plugins import get_scheme
from commonack.sizing import Sizing
from commonack_lab.results.ledger import Ledger
from commonack_lab.results.ledger.process import Process
from commonack_lab.results.message_counts import MessageCounts


class TrialTimeline:
    """The rounds of some stations, one station after another. A round's place counts from 0."""

    def __init__(self, ledger: Ledger, stations: list[Process]) -> None:
        self._ledger = ledger
        firsts = [
            (station.first_round, station.span) for station in stations if station.first_round
        ]
        firsts.sort(key=lambda first: first[0].time)
        *places, self.length = accumulate((span for _, span in firsts), initial=0)
        # Each station's first round and its place, by the station's source.
        self._starts = {
            first.source: (first.round, place)
            for (first, _), place in zip(firsts, places, strict=True)
        }

    def __iter__(self) -> Iterator[tuple[int, log.RoundClosed]]:
        """The records of the rounds in order, each with its place."""
        for source, (first, place) in self._starts.items():
            for closed in self._ledger.rounds.of_station(source, first, self._span_of(source)):
                yield place + (closed.round - first) % ROUNDS, closed

    def place_of(self, round: int) -> int | None:
        for source, _ in self._ledger.rounds.find(round):
            if source in self._starts:
                first, place = self._starts[source]
                return place + (round - first) % ROUNDS
        return None

    def _span_of(self, source: str) -> int:
        return self._ledger.processes[source].span


class Trial:
    """The processes under one set of station settings, and the `counts` of their messages.

    A trial has several stations if one was restarted.
    """

    def __init__(
        self, ledger: Ledger, settings: log.StationStarted, stations: list[Process]
    ) -> None:
        self.settings = settings
        self.stations = stations
        self.agents: set[Process] = set()
        self.timeline = TrialTimeline(ledger, stations)
        starts = (process.start for process in ledger.processes.values())
        downlinks = {start.downlink for start in starts if isinstance(start, log.AgentStarted)}
        self.counts = MessageCounts(
            ledger.scratch,
            self.timeline.place_of,
            max(settings.round_ms, 1) / 1000,
            with_queued=any(map(has_memory, [settings.uplink, *downlinks])),
        )

    @property
    def rounds(self) -> Iterator[log.RoundClosed]:
        return (closed for _, closed in self.timeline)

    @property
    def agent_settings(self) -> list[log.AgentStarted]:
        """The first records of those agents whose logs have one."""
        return [agent.start for agent in self.agents if isinstance(agent.start, log.AgentStarted)]

    def sizing(self, id_bits: int) -> Sizing:
        """The size of the station's frames. Raises InputError for an unknown scheme."""
        s = self.settings
        scheme = get_scheme(s.scheme)
        return Sizing(scheme, s.ack_bits, s.max_fp, s.hold_fp, id_bits, s.tag_bytes, s.mtu)
