"""Log records, sorted by the process that wrote them."""

from collections import defaultdict
from collections.abc import Iterable

from commonack.errors import InputError
from commonack.files import log

# Records, and names in them. A message makes a little over two, and a round one.
MAX_ENTRIES = 25_000_000


class Process:
    """One station's or agent's records. They may come in any order, and more than once."""

    def __init__(self) -> None:
        self.start: log.StationStarted | log.AgentStarted | None = None
        self.rounds: dict[int, log.RoundClosed] = {}
        self.decoded: dict[int, set[str]] = {}
        self.outcomes: list[log.MessageSettled] = []
        self.incidents: dict[str, int] = {}
        self.stopped = False
        # It has every record numbered below `_next`, and those in `_beyond`.
        self._next = 0
        self._beyond: set[int] = set()

    @property
    def missing_records(self) -> int:
        """The gaps in its numbering."""
        return max(self._beyond) + 1 - self._next - len(self._beyond) if self._beyond else 0

    @property
    def has_gaps(self) -> bool:
        return bool(self._beyond)

    @property
    def repairs(self) -> bool:
        return isinstance(self.start, log.AgentStarted) and self.start.confirm is not None

    def has_whole_round(self, round: int) -> bool:
        closed = self.rounds.get(round)
        return closed is not None and closed.decoded - closed.empty == len(
            self.decoded.get(round, ())
        )

    def add(self, record: log.Record) -> None:
        if record.n < self._next or record.n in self._beyond:
            return
        self._beyond.add(record.n)
        while self._next in self._beyond:
            self._beyond.remove(self._next)
            self._next += 1
        match record:
            case log.MessageSettled():
                self.outcomes.append(record)
            case log.RoundClosed():
                self.rounds[record.round] = record
            case log.MessagesDecoded():
                self.decoded.setdefault(record.round, set()).update(record.messages)
            case log.IncidentsCounted():
                for name, count in record.counts.items():
                    self.incidents[name] = max(count, self.incidents.get(name, 0))
            case log.Stopped():
                self.stopped = True
            case _:
                self.start = record


class Ledger:
    def __init__(self) -> None:
        self.processes: defaultdict[str, Process] = defaultdict(Process)
        self._entries = 0

    @property
    def nearly_full(self) -> bool:
        """Whether a run should end, so as to leave room for its messages in flight."""
        return self._entries > 0.9 * MAX_ENTRIES

    @property
    def settled(self) -> int:
        return sum(len(process.outcomes) for process in self.processes.values())

    def add(self, records: Iterable[log.Record]) -> None:
        """Raises InputError past its limit."""
        for record in records:
            self.processes[record.source].add(record)
            self._entries += len(record.messages) if type(record) is log.MessagesDecoded else 1
            if self._entries > MAX_ENTRIES:
                raise InputError(
                    "the logs are over the limit of what one summary can hold, about "
                    f"{MAX_ENTRIES // 2_500_000} million messages; report on a shorter run"
                )
