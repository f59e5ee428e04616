"""What a log says of one station or agent, apart from its single rounds and messages."""

from bisect import bisect_right

from commonack.files import log
from commonack.ids import ROUNDS


class RecordNumbers:
    """The numbers of a process's records that have been seen, kept as runs."""

    def __init__(self) -> None:
        # Each run's first number, then the one after its last.
        self._edges = [0, 0]

    @property
    def has_gaps(self) -> bool:
        return len(self._edges) > 2

    @property
    def missing(self) -> int:
        """How many are missing below the highest."""
        return sum(self._edges[2::2]) - sum(self._edges[1:-1:2])

    def add(self, number: int) -> bool:
        """Returns whether the number is new."""
        edges = self._edges
        if number == edges[-1]:
            edges[-1] += 1
            return True
        place = bisect_right(edges, number)
        if place % 2:
            return False
        # The number makes a run of its own, which joins any run that it touches.
        edges[place:place] = number, number + 1
        if edges[place + 2 : place + 3] == [number + 1]:
            del edges[place + 1 : place + 3]
        if edges[place - 1] == number:
            del edges[place - 1 : place + 1]
        return True


class Process:
    """One station or agent.

    Attributes:
        first_round, last_round: a station's earliest and latest records of a round.
        rounds: how many rounds it has logged, or passed over as idle.
        sent_in: a round in which an agent has sent, if it has.
    """

    def __init__(self) -> None:
        self.numbers = RecordNumbers()
        self.start: log.StationStarted | log.AgentStarted | None = None
        self.first_round: log.RoundClosed | None = None
        self.last_round: log.RoundClosed | None = None
        self.rounds = 0
        self.has_outcomes = False
        self.sent_in: int | None = None
        self.incidents: dict[str, int] = {}
        self.late_s = 0.0
        self.radio: log.RadioMeasured | None = None
        self.stopped = False

    @property
    def repairs(self) -> bool:
        return isinstance(self.start, log.AgentStarted) and self.start.confirm is not None

    @property
    def span(self) -> int:
        """The rounds from its first to its last, logged or not."""
        first, last = self.first_round, self.last_round
        return (last.round - first.round) % ROUNDS + 1 if first and last else 0

    def add(self, record: log.Record) -> None:
        match record:
            case log.RoundClosed():
                self.rounds += 1
                if self.first_round is None or record.n < self.first_round.n:
                    self.first_round = record
                if self.last_round is None or record.n > self.last_round.n:
                    self.last_round = record
            case log.RoundsSkipped():
                self.rounds += record.rounds
            case log.IncidentsCounted():
                for name, count in record.counts.items():
                    self.incidents[name] = max(count, self.incidents.get(name, 0))
                self.late_s = max(self.late_s, record.late_s or 0)
            case log.RadioMeasured():
                self.radio = record
            case log.Stopped():
                self.stopped = True
            case log.StationStarted() | log.AgentStarted():
                self.start = record
