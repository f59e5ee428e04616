"""The records of some logs, sorted for a summary.

What a log says of its process as a whole is kept in memory. The records of rounds and of messages
go to a scratch database, so the memory doesn't grow with the length of the logs.
"""

import zlib
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from commonack.files import log
from commonack.ids import ROUNDS
from commonack_lab.results.scratch import Scratch

# The most entries in memory. An entry is an outcome or a decoded name, so a message makes two.
BATCH_ENTRIES = 2**17
# One bucket outgrows a batch only beyond 60 million messages.
_BUCKETS = 1024
_ROUND_DECODER = msgspec.msgpack.Decoder(log.RoundClosed)


class Ledger:
    """The records of any number of logs, which may come in any order, and more than once.

    Attributes:
        processes: each station and agent, by the `source` of its records.
        settled: the number of messages' outcomes that have been added.
    """

    def __init__(self) -> None:
        self.scratch = Scratch()
        self.processes: defaultdict[str, ProcessLog] = defaultdict(ProcessLog)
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
    """Which of a process's records have been seen, kept as ranges of their numbers."""

    def __init__(self) -> None:
        # Each range's first number, then the one after its last. The first range starts at 0.
        self._edges = [0, 0]

    @property
    def has_gaps(self) -> bool:
        return len(self._edges) > 2

    @property
    def missing(self) -> int:
        """How many are missing below the highest."""
        gap_starts, gap_ends = self._edges[1:-1:2], self._edges[2::2]
        return sum(gap_ends) - sum(gap_starts)

    def add(self, number: int) -> bool:
        """Returns whether the number is new."""
        edges = self._edges
        if number == edges[-1]:
            edges[-1] += 1
            return True
        place = bisect_right(edges, number)
        is_inside_a_range = place % 2 == 1
        if is_inside_a_range:
            return False
        # The number makes a range of its own, which joins any range that it touches.
        edges[place:place] = number, number + 1
        if edges[place + 2 : place + 3] == [number + 1]:
            del edges[place + 1 : place + 3]
        if edges[place - 1] == number:
            del edges[place - 1 : place + 1]
        return True


@dataclass(eq=False)
class ProcessLog:
    """What the log of a station or an agent says, apart from its single rounds and messages."""

    numbers: RecordNumbers = field(default_factory=RecordNumbers)
    # The first record, which holds the settings.
    start: log.StationStarted | log.AgentStarted | None = None
    # A station's earliest and latest records of a round.
    first_round: log.RoundClosed | None = None
    last_round: log.RoundClosed | None = None
    # How many rounds it has logged, or passed over as idle.
    rounds: int = 0
    has_outcomes: bool = False
    # A round in which an agent has sent, if it has.
    sent_in: int | None = None
    incidents: dict[str, int] = field(default_factory=dict)
    late_s: float = 0.0
    radio: log.RadioMeasured | None = None
    downlinks: log.DownlinksMeasured | None = None
    lorawan: log.LorawanMeasured | None = None
    stopped: bool = False

    @property
    def repairs(self) -> bool:
        return isinstance(self.start, log.AgentStarted) and self.start.confirm is not None

    @property
    def fleet(self) -> log.FleetPart | None:
        return (self.start.fleet or None) if isinstance(self.start, log.AgentStarted) else None

    @property
    def fleet_name(self) -> str | None:
        return self.fleet.name if self.fleet else None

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
            case log.DownlinksMeasured():
                self.downlinks = record
            case log.LorawanMeasured():
                self.lorawan = record
            case log.Stopped():
                self.stopped = True
            case log.StationStarted() | log.AgentStarted():
                self.start = record


class LoggedRound(NamedTuple):
    """The station that logged a round, and whether its log names every message decoded in it."""

    source: str
    is_whole: bool


class RoundRecords:
    """The stations' records of their rounds."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        # `unnamed` counts the round's decoded messages whose names have not been read.
        self._table = scratch.new_table(
            "(round, source, record, unnamed, PRIMARY KEY (round, source)) WITHOUT ROWID"
        )

    def add(self, record: log.RoundClosed | log.MessagesDecoded) -> None:
        if isinstance(record, log.RoundClosed):
            packed, unnamed = msgspec.msgpack.encode(record), record.decoded - record.empty
        else:
            packed, unnamed = None, -len(record.messages)
        self._scratch.write(
            f"""INSERT INTO {self._table} VALUES (?, ?, ?, ?) ON CONFLICT (round, source) DO UPDATE
            SET record = coalesce(excluded.record, record), unnamed = unnamed + excluded.unnamed""",
            record.round,
            record.source,
            packed,
            unnamed,
        )

    def find(self, round: int) -> list[LoggedRound]:
        """The stations that logged this round.

        Round numbers start at random, so there are several only among runs with the same seed.
        """
        query = f"SELECT source, unnamed = 0 FROM {self._table} WHERE round = ? AND record NOT NULL"
        return [LoggedRound(*row) for row in self._scratch.read(query, round)]

    def of_station(self, source: str, first: int, span: int) -> Iterator[log.RoundClosed]:
        """A station's rounds in order, of the `span` that begin with `first`."""
        query = f"""SELECT record FROM {self._table}
            WHERE round BETWEEN ? AND ? AND source = ? AND record NOT NULL ORDER BY round"""
        # The second range is for round numbers that have wrapped.
        for start in (first, first - ROUNDS):
            for (packed,) in self._scratch.read(query, start, start + span - 1, source):
                yield _ROUND_DECODER.decode(packed)


class DecodedNames(msgspec.Struct, array_like=True, gc=False):
    """Some of the messages that a station decoded in a round."""

    source: str
    round: int
    messages: tuple[str, ...]


class RecordBatch(msgspec.Struct):
    """All the records of some messages."""

    outcomes: list[log.MessageSettled] = []
    decoded: list[DecodedNames] = []


class MessageRecords:
    """The records about messages, handed back in batches that fit in memory.

    A summary joins the two sides' records of each message. So a long run's records are written out
    in buckets, by the message's name, and each batch is a few whole buckets.
    """

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch
        self._table = scratch.new_table("(bucket, records)")
        scratch.write(f"CREATE INDEX by_bucket ON {self._table} (bucket)")
        self._held = RecordBatch()
        self._held_entries = 0
        self._bucket_entries = [0] * _BUCKETS

    def add(self, record: log.MessageSettled | log.MessagesDecoded) -> None:
        if isinstance(record, log.MessageSettled):
            self._held.outcomes.append(record)
            self._held_entries += 1
        else:
            self._held.decoded.append(
                DecodedNames(record.source, record.round, tuple(record.messages))
            )
            self._held_entries += len(record.messages)
        if self._held_entries >= BATCH_ENTRIES:
            self._write_out()

    def batches(self) -> Iterator[RecordBatch]:
        if not any(self._bucket_entries):
            yield self._held
            return
        self._write_out()
        first = entries = 0
        for bucket, size in enumerate(self._bucket_entries):
            # Only half as many fit, since each decoded name was written as a record of its own.
            if entries and entries + size > BATCH_ENTRIES // 2:
                yield self._read(first, bucket - 1)
                first, entries = bucket, 0
            entries += size
        yield self._read(first, _BUCKETS - 1)

    def _write_out(self) -> None:
        buckets: defaultdict[int, RecordBatch] = defaultdict(RecordBatch)
        for outcome in self._held.outcomes:
            buckets[_bucket_of(outcome.message)].outcomes.append(outcome)
        for record in self._held.decoded:
            for name in record.messages:
                buckets[_bucket_of(name)].decoded.append(
                    DecodedNames(record.source, record.round, (name,))
                )
        for bucket, part in buckets.items():
            packed = zlib.compress(msgspec.msgpack.encode(part), 1)
            self._scratch.write(f"INSERT INTO {self._table} VALUES (?, ?)", bucket, packed)
            self._bucket_entries[bucket] += len(part.outcomes) + len(part.decoded)
        self._held = RecordBatch()
        self._held_entries = 0

    def _read(self, first: int, last: int) -> RecordBatch:
        batch = RecordBatch()
        query = f"SELECT records FROM {self._table} WHERE bucket BETWEEN ? AND ?"
        for (packed,) in self._scratch.read(query, first, last):
            part = msgspec.msgpack.decode(zlib.decompress(packed), type=RecordBatch)
            batch.outcomes += part.outcomes
            batch.decoded += part.decoded
        return batch


def _bucket_of(message: str) -> int:
    """A thousand successive messages of a device share a bucket, as `count_queued` needs."""
    device_and_boot, _, seq = message.rpartition("-")
    return zlib.crc32((device_and_boot + seq[:-3]).encode()) % _BUCKETS
