"""The records about messages, handed back in batches that fit in memory.

A summary joins the two sides' records of each message. So a long run's records are put aside in
buckets by the message's name, and each batch is a few whole buckets.
"""

import zlib
from collections import defaultdict
from collections.abc import Iterator

import msgspec

from commonack.files.log import MessagesDecoded, MessageSettled
from commonack_lab.results.ledger.scratch import Scratch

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
