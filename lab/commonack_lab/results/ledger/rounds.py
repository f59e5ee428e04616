"""The stations' records of their rounds, kept in a scratch database."""

from collections.abc import Iterator
from typing import NamedTuple

import msgspec

from commonack.files.log import MessagesDecoded, RoundClosed
from commonack.ids import ROUNDS
from commonack_lab.results.ledger.scratch import Scratch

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
