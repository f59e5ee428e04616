"""The queries on one store file (docs/files.md, "The store")."""

import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import msgspec

from commonack.errors import InputError, RunError
from commonack.files.sqlite.columns import BootColumn, DeviceColumn
from commonack.files.sqlite.database import Database, open_for_reading
from commonack.files.sqlite.writable import WritableDatabase
from commonack.ids import format_boot, format_device, split_number
from commonack_basestation.core.message import Message
from commonack_basestation.delivery.backlog import BacklogEntry
from commonack_basestation.delivery.store.ceilings import Name
from commonack_basestation.delivery.store.name_index import NameIndex
from commonack_basestation.delivery.store.schema import FORMAT

_COLUMNS = "device, boot, seq, round, time, data"
_Row = tuple[int, DeviceColumn, BootColumn, int, int, float, bytes]
_PAGE = 5000
LAST_ID = 2**63 - 1
# Indexing reports its progress after this many parts. An ordinary start reads only two.
_PARTS_BETWEEN_REPORTS = 4

_logger = logging.getLogger("commonack")


class Age(NamedTuple):
    """What pruning needs to know of a row. `skipped` means that a reader has yet to retry it."""

    id: int
    time: float
    skipped: bool


class StoreFile:
    """The queries on one store file. They raise RunError if it can't be read or written."""

    def __init__(self, database: WritableDatabase) -> None:
        self.database = database
        try:
            self.index = NameIndex(database)
            parts = list(self.index.incomplete_parts())
            for done, part in enumerate(parts):
                if done and done % _PARTS_BETWEEN_REPORTS == 0:
                    _logger.info("%s: indexed %d%%", database.name, 100 * done // len(parts))
                self.index.load(part)
        except RunError:
            database.close()
            raise

    def add(self, messages: Sequence[Message]) -> list[Message]:
        """Store messages durably, in one transaction. Those already stored are left as they are.

        Returns the changed copies: the messages that were already stored with a different payload.
        """
        new: dict[Name, tuple[object, ...]] = {}
        changed, payload_of = [], self.index.payload
        with self.database.transaction(sync=True) as connection:
            for message, row in zip(messages, map(_row_of, messages), strict=True):
                name = row[:3]
                stored = new[name][-1] if name in new else payload_of(name)
                if stored is None:
                    new[name] = row
                elif stored != message.data:
                    changed.append(message)
            first_id = self.last_id() + 1
            connection.executemany(
                f"INSERT INTO messages ({_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?)", new.values()
            )
            self.index.add(connection, first_id, LAST_ID)
        return changed

    def holds(self, device: int, number: int) -> bool:
        boot, seq = split_number(number)
        return self.index.payload((format_device(device), format_boot(boot), seq)) is not None

    def after(self, position: int, most: int, up_to: int = LAST_ID) -> list[BacklogEntry]:
        """The messages that follow a position, oldest first."""
        return _entries(self.database, "id > ? AND id <= ? ORDER BY id", position, up_to, most)

    def before(self, position: int, most: int, *, only_skipped: bool) -> list[BacklogEntry]:
        """The messages up to a position, newest first."""
        which = "id IN (SELECT id FROM skipped) AND " * only_skipped
        return _entries(self.database, f"{which}id <= ? ORDER BY id DESC", position, most)

    def last_id(self) -> int:
        """The highest id that this file has ever assigned or reserved."""
        query = "SELECT CAST(max(seq) AS INTEGER) FROM sqlite_sequence WHERE name = 'messages'"
        return self.database.read(query)[0][0] or 0

    def positions(self) -> dict[str, int]:
        """Each reader's last saved position."""
        rows = self.database.read("SELECT name, CAST(position AS INTEGER) FROM readers")
        return {name: position or 0 for name, position in rows}

    def save_position(self, reader: str, position: int, skipped: Iterable[int] = ()) -> None:
        """Save a reader's position, and the ids that it `skipped` on the way there."""
        # Not synced: after a power cut a reader repeats a few messages, and misses none.
        with self.database.transaction(sync=False) as connection:
            connection.execute("REPLACE INTO readers VALUES (?, ?)", (reader, position))
            connection.executemany(
                "REPLACE INTO skipped VALUES (?, ?)", [(id, reader) for id in skipped]
            )

    def skipped_after(self, reader: str, position: int, most: int) -> list[BacklogEntry]:
        which = "id IN (SELECT id FROM skipped WHERE reader = ? AND id > ?) ORDER BY id"
        return _entries(self.database, which, reader, position, most)

    def skips_between(self, first: int, last: int) -> list[tuple[int, str]]:
        query = "SELECT id, reader FROM skipped WHERE id BETWEEN ? AND ?"
        return self.database.read(query, first, last)

    def unskip(self, reader: str, ids: Iterable[int]) -> None:
        with self.database.transaction(sync=False) as connection:
            connection.executemany(
                "DELETE FROM skipped WHERE id = ? AND reader = ?", [(id, reader) for id in ids]
            )

    def reserve(self, last_id: int, positions: Mapping[str, int]) -> None:
        """Keep the ids up to `last_id` free for another file's rows, and set readers' positions."""
        with self.database.transaction(sync=True) as connection:
            connection.execute("DELETE FROM sqlite_sequence WHERE name = 'messages'")
            connection.execute("INSERT INTO sqlite_sequence VALUES ('messages', ?)", (last_id,))
            connection.executemany("REPLACE INTO readers VALUES (?, ?)", positions.items())

    def insert_copied(
        self, entries: Iterable[BacklogEntry], skips: Iterable[tuple[int, str]]
    ) -> None:
        """Insert another file's messages under reserved ids, ignoring any already stored."""
        with self.database.transaction(sync=True) as connection:
            rows = {id: _row_of(message) for id, message in entries}
            connection.executemany(
                f"INSERT OR IGNORE INTO messages (id, {_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?)",
                [(id, *row) for id, row in rows.items() if self.index.payload(row[:3]) is None],
            )
            self.index.add(connection, min(rows, default=1), max(rows, default=0))
            connection.executemany("REPLACE INTO skipped VALUES (?, ?)", skips)

    def ages(self, position: int, most: int) -> list[Age]:
        query = (
            "SELECT id, CAST(time AS REAL), EXISTS (SELECT 1 FROM skipped WHERE id = messages.id)"
            " FROM messages WHERE id > ? ORDER BY id LIMIT ?"
        )
        return list(map(Age._make, self.database.read(query, position, most)))

    def delete(self, ids: Iterable[int]) -> None:
        with self.database.transaction(sync=False) as connection:
            connection.executemany("DELETE FROM messages WHERE id = ?", [(id,) for id in ids])


def read_store(path: str | os.PathLike[str]) -> Iterator[list[Message]]:
    """Yield a store's messages in pages, so as not to hold up a running station.

    Raises InputError.
    """
    with open_for_reading(path, FORMAT) as database:
        position = 0
        try:
            while page := _entries(database, "id > ? ORDER BY id", position, _PAGE):
                position = page[-1].id
                yield [entry.message for entry in page]
        except RunError as error:
            raise InputError(str(error)) from None


def _row_of(m: Message) -> tuple[str, str, int, int, float, bytes]:
    return format_device(m.device), format_boot(m.boot), m.seq, m.round, m.time, m.data


def _entries(database: Database, condition: str, *values: object) -> list[BacklogEntry]:
    """The rows that meet a condition. The last of the `values` limits their number."""
    query = f"SELECT id, {_COLUMNS} FROM messages WHERE {condition} LIMIT ?"
    found = database.read(query, *values)
    try:
        rows = msgspec.convert(found, list[_Row], builtin_types=[bytes])
    except msgspec.ValidationError as error:
        ids = f"ids {found[0][0]} to {found[-1][0]}"
        raise RunError(f"{database.name} has a damaged row among {ids}: {error}") from None
    return [BacklogEntry(r[0], Message(int(r[1], 16), int(r[2], 16), *r[3:])) for r in rows]
