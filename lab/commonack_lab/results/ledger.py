"""Log records, grouped by the process that wrote them."""

from collections import defaultdict
from collections.abc import Iterable

from commonack.errors import InputError
from commonack.files import log

# The most entries that a ledger holds. An entry is a record, or one message name in a record of
# decoded messages. A message makes a little over two entries, and a round one.
MAX_ENTRIES = 25_000_000


class Process:
    """One station's or agent's records. They may come in any order, and more than once."""

    def __init__(self) -> None:
        self.start: log.StationStarted | log.AgentStarted | None = None
        self.rounds: dict[int, log.RoundClosed] = {}
        # The idle rounds that a simulator passed over, by the round before them.
        self.skipped: dict[int, int] = {}
        self.decoded: dict[int, set[str]] = {}
        self.outcomes: list[log.MessageSettled] = []
        self.incidents: dict[str, int] = {}
        self.late_s = 0.0
        self.radio: log.RadioMeasured | None = None
        self.stopped = False
        # The records seen so far: all those numbered below `_next`, and those in `_beyond`.
        self._next = 0
        self._beyond: set[int] = set()

    @property
    def missing_records(self) -> int:
        """How many record numbers are missing below the highest one seen."""
        return max(self._beyond) + 1 - self._next - len(self._beyond) if self._beyond else 0

    @property
    def lacks_records(self) -> bool:
        return bool(self._beyond)

    @property
    def repairs(self) -> bool:
        return isinstance(self.start, log.AgentStarted) and self.start.confirm is not None

    def has_whole_round(self, round: int) -> bool:
        """Whether the log has this round's record, and the name of every message decoded in it."""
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
            case log.RoundsSkipped():
                self.skipped[record.round] = record.rounds
            case log.MessagesDecoded():
                self.decoded.setdefault(record.round, set()).update(record.messages)
            case log.IncidentsCounted():
                for name, count in record.counts.items():
                    self.incidents[name] = max(count, self.incidents.get(name, 0))
                self.late_s = max(self.late_s, record.late_s or 0)
            case log.RadioMeasured():
                self.radio = record
            case log.Stopped():
                self.stopped = True
            case _:
                self.start = record


class Ledger:
    """The records of any number of logs, with one `Process` for each source."""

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
        """File each record under its process. Raises InputError beyond MAX_ENTRIES."""
        for record in records:
            self.processes[record.source].add(record)
            self._entries += len(record.messages) if type(record) is log.MessagesDecoded else 1
            if self._entries > MAX_ENTRIES:
                raise InputError(
                    "the logs are over the limit of what one summary can hold, about "
                    f"{MAX_ENTRIES // 2_500_000} million messages; report on a shorter run"
                )
