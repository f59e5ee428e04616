"""Log records, sorted for a summary. Its memory doesn't grow with the length of the logs."""

import zlib
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgspec

from commonack.files import log
from commonack.files.log import MessagesDecoded, MessageSettled, RoundClosed
from commonack.ids import ROUNDS
from commonack_lab.results.scratch import Scratch


class Ledger:
    """The records of any number of logs, which may come in any order, and more than once.

    Attributes:
        processes: what is known of each source, but for its `rounds` and its `messages`.
        settled: the number of outcomes.
    """

    def __init__(self) -> None:
        self.scratch = Scratch()
        self.processes: defaultdict[str, Process] = defaultdict(Process)
        self.rounds = RoundRecords(self.scratch)
        self.messages = MessageRecords(self.scratch)
        self.settled = 0

    def add(self, records: Iterable[log.Record]) -> None:
        """Raises RunError if there is no room for the temporary file."""
        for record in records:
            process = self.processes[record.source]
            if not process.numbers.add(record.n):
                continue
            if isinstance(record, log.MessageSettled):
                self.messages.add(record)
                self.settled += 1
                process.has_outcomes = True
                if process.sent_in is None:
                    process.sent_in = record.round
            elif isinstance(record, log.MessagesDecoded):
                self.messages.add(record)
                self.rounds.add(record)
            else:
                process.add(record)
                if isinstance(record, log.RoundClosed):
                    self.rounds.add(record)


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


_DECODER = msgspec.msgpack.Decoder(RoundClosed)


class Logged(NamedTuple):
    """The station that logged a round, and whether its log names every message decoded in it."""

    source: str
    is_whole: bool


class RoundRecords:
    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        # `unnamed` counts the round's decoded messages whose names have not been read.
        self._table = scratch.new_table(
            "(round, source, record, unnamed, PRIMARY KEY (round, source)) WITHOUT ROWID"
        )

    def add(self, record: RoundClosed | MessagesDecoded) -> None:
        if isinstance(record, RoundClosed):
            packed, unnamed = msgspec.msgpack.encode(record), record.decoded - record.empty
        else:
            packed, unnamed = None, -len(record.messages)
        self._scratch.write(
            f"""INSERT INTO {self._table} VALUES (?, ?, ?, ?) ON CONFLICT (round, source) DO UPDATE
            SET record = coalesce(excluded.record, record), unnamed = unnamed + excluded.unnamed""",
            *(record.round, record.source, packed, unnamed),
        )

    def find(self, round: int) -> list[Logged]:
        """Round numbers start at random, so only runs with one seed have a round in common."""
        query = f"SELECT source, unnamed = 0 FROM {self._table} WHERE round = ? AND record NOT NULL"
        return list(map(Logged._make, self._scratch.read(query, round)))

    def of_station(self, source: str, first: int, span: int) -> Iterator[RoundClosed]:
        """A station's rounds in order, of the `span` that begin with `first`."""
        query = f"""SELECT record FROM {self._table}
            WHERE round BETWEEN ? AND ? AND source = ? AND record NOT NULL ORDER BY round"""
        # The second range is for round numbers that have wrapped.
        for start in (first, first - ROUNDS):
            for (packed,) in self._scratch.read(query, start, start + span - 1, source):
                yield _DECODER.decode(packed)


# The most entries in memory. An entry is an outcome or a decoded name, so a message makes two.
BATCH_ENTRIES = 2**17
# One bucket outgrows a batch only beyond 60 million messages.
_BUCKETS = 1024


class Decoded(msgspec.Struct, array_like=True, gc=False):
    """Some of the messages that a station decoded in a round."""

    source: str
    round: int
    messages: tuple[str, ...]


class RecordBatch(msgspec.Struct):
    """All the records of some messages."""

    outcomes: list[MessageSettled] = []
    decoded: list[Decoded] = []


class MessageRecords:
    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        self._table = scratch.new_table("(bucket, records)")
        scratch.write(f"CREATE INDEX by_bucket ON {self._table} (bucket)")
        self._held, self._held_entries = RecordBatch(), 0
        self._entries_aside = [0] * _BUCKETS

    def add(self, record: MessageSettled | MessagesDecoded) -> None:
        if isinstance(record, MessageSettled):
            self._held.outcomes.append(record)
            self._held_entries += 1
        else:
            self._held.decoded.append(Decoded(record.source, record.round, (*record.messages,)))
            self._held_entries += len(record.messages)
        if self._held_entries >= BATCH_ENTRIES:
            self._put_aside()

    def batches(self) -> Iterator[RecordBatch]:
        if not any(self._entries_aside):
            yield self._held
            return
        self._put_aside()
        first = entries = 0
        for bucket, size in enumerate(self._entries_aside):
            # Half, because each decoded name now has a record of its own.
            if entries and entries + size > BATCH_ENTRIES // 2:
                yield self._read(first, bucket - 1)
                first, entries = bucket, 0
            entries += size
        yield self._read(first, _BUCKETS - 1)

    def _put_aside(self) -> None:
        buckets: defaultdict[int, RecordBatch] = defaultdict(RecordBatch)
        for outcome in self._held.outcomes:
            buckets[_bucket_of(outcome.message)].outcomes.append(outcome)
        for record in self._held.decoded:
            for name in record.messages:
                buckets[_bucket_of(name)].decoded.append(
                    Decoded(record.source, record.round, (name,))
                )
        for bucket, part in buckets.items():
            packed = zlib.compress(msgspec.msgpack.encode(part), 1)
            self._scratch.write(f"INSERT INTO {self._table} VALUES (?, ?)", bucket, packed)
            self._entries_aside[bucket] += len(part.outcomes) + len(part.decoded)
        self._held, self._held_entries = RecordBatch(), 0

    def _read(self, first: int, last: int) -> RecordBatch:
        batch = RecordBatch()
        query = f"SELECT records FROM {self._table} WHERE bucket BETWEEN ? AND ?"
        for (packed,) in self._scratch.read(query, first, last):
            part = msgspec.msgpack.decode(zlib.decompress(packed), type=RecordBatch)
            batch.outcomes += part.outcomes
            batch.decoded += part.decoded
        return batch


def _bucket_of(message: str) -> int:
    """A thousand successive messages of a device share a bucket, so that they can be compared."""
    boot, _, seq = message.rpartition("-")
    return zlib.crc32((boot + seq[:-3]).encode()) % _BUCKETS
