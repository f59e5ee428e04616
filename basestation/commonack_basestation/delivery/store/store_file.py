"""The queries on one store file (docs/files.md, "The store")."""

import logging
import os
import sqlite3
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain
from typing import NamedTuple

import msgspec

from commonack.errors import InputError, RunError
from commonack.files.sqlite.columns import BootColumn, DeviceColumn
from commonack.files.sqlite.database import Database, open_for_reading
from commonack.files.sqlite.writable import WritableDatabase
from commonack.ids import format_boot, format_device, split_number
from commonack_basestation.core.message import Message, MessageKey
from commonack_basestation.delivery.backlog import BacklogEntry
from commonack_basestation.delivery.store.name_index import Name, NameIndex
from commonack_basestation.delivery.store.schema import FORMAT

_COLUMNS = "id, device, boot, seq, round, time, data"
_Row = tuple[int, DeviceColumn, BootColumn, int, int, float, bytes]
_PAGE = 5000
# The most rows in one INSERT. SQLite runs a statement without Python's global lock, so with few and
# large statements the store's thread seldom has to wait for the event loop's.
_ROWS_A_STATEMENT = 512
# Messages are stored only while the file has this many pages to spare, for positions and skips.
_SPARE_PAGES = 8
# Indexing reports its progress after this many parts. An ordinary start reads only two.
_PARTS_BETWEEN_REPORTS = 4

# Whether a reader has skipped a message, by the message's id and the reader's name.
Skips = dict[tuple[int, str], bool]

_logger = logging.getLogger("commonack")


class Age(NamedTuple):
    """What pruning needs to know of a row. `skipped` means that a reader has yet to retry it."""

    id: int
    time: float
    skipped: bool


class _Mark(NamedTuple):
    """What tells one state of a store from a restored or an edited one."""

    version: int
    last_id: int
    # The name of the message with that id, or None once it has been deleted.
    newest: bytes | None

    def continues(self, earlier: "_Mark") -> bool:
        return self in (earlier, earlier._replace(newest=None))


class StoreFile:
    """The queries on one store file. They raise RunError if it can't be read or written.

    Attributes:
        first_positions: the readers' positions when the file was opened.
    """

    def __init__(self, database: WritableDatabase) -> None:
        self.database = database
        try:
            self._mark = self._read_mark()
            self.first_positions = self.positions()
            self._index = NameIndex(database)
            parts = list(self._index.incomplete_parts())
            for done, part in enumerate(parts):
                if done and done % _PARTS_BETWEEN_REPORTS == 0:
                    _logger.info("%s: indexed %d%%", database.name, 100 * done // len(parts))
                self._index.load(part)
        except RunError:
            database.close()
            raise

    @property
    def last_id(self) -> int:
        """The highest id that the file had assigned or reserved when it was last written."""
        return self._mark.last_id

    @property
    def was_rewritten(self) -> bool:
        """Whether another program has changed the ids, as a restore through SQLite does."""
        with suppress(RunError):
            return not self._read_mark().continues(self._mark)
        return False

    @property
    def is_as_left(self) -> bool:
        with suppress(RunError):
            return self.database.intact and not self.was_rewritten
        return False

    def continues(self, earlier: "StoreFile") -> bool:
        """Whether this file has the same messages under the same ids as the other had."""
        return self._mark.continues(earlier._mark)

    def add(self, messages: Sequence[Message]) -> tuple[range, list[Message], list[Message]]:
        """Store messages durably, in one transaction. Those already stored are left as they are.

        Returns the new ids, their messages, and the changed copies: the messages that were already
        stored with a different payload.
        """
        with self._transaction(sync=True, spare_pages=_SPARE_PAGES) as connection:
            new, changed = self._sort_out(messages)
            ids = range(self.last_id + 1, self.last_id + 1 + len(new))
            self._insert(connection, ids, new)
        return ids, list(new.values()), changed

    def take_over(
        self,
        pages: Iterable[list[BacklogEntry]],
        last_id: int,
        positions: Mapping[str, int],
        skips: Skips,
    ) -> None:
        """Store another file's rows and readers in one transaction, and use no id to `last_id`."""
        with self._transaction(sync=True) as connection:
            for page in pages:
                ids = {message: id for id, message in page}
                new, _ = self._sort_out(ids)
                self._insert(connection, [ids[message] for message in new.values()], new)
            connection.execute("DELETE FROM sqlite_sequence WHERE name = 'messages'")
            connection.execute("INSERT INTO sqlite_sequence VALUES ('messages', ?)", (last_id,))
            _save_readers(connection, positions, skips)

    def save_readers(self, positions: Mapping[str, int], skips: Skips) -> None:
        # Not synced: after a power cut a reader repeats a few messages, and misses none.
        with self._transaction(sync=False) as connection:
            _save_readers(connection, positions, skips)

    def delete(self, ids: Iterable[int]) -> None:
        with self._transaction(sync=False) as connection:
            connection.executemany("DELETE FROM messages WHERE id = ?", [(id,) for id in ids])

    def tend_index(self, most: int) -> bool:
        """File up to `most` names, or drop those of deleted messages. Returns if more are due."""
        if count := min(self._index.owed, most):
            with self._transaction(sync=False) as connection:
                self._index.file(connection, count)
            self._index.owed -= count
            return self._index.owed > 0
        if (part := self._index.emptied_part()) is not None:
            with self._transaction(sync=False) as connection:
                self._index.drop(connection, part, most)
        return part is not None

    def holds(self, key: MessageKey) -> bool:
        boot, seq = split_number(key[1])
        return self._index.payload((format_device(key[0]), format_boot(boot), seq)) is not None

    def after(self, position: int, most: int) -> list[BacklogEntry]:
        """The messages that follow a position, oldest first."""
        return _entries(self.database, "id > ? AND id <= ?", position, self.last_id, most)

    def skipped_after(self, reader: str, position: int, most: int) -> list[BacklogEntry]:
        which = "id IN (SELECT id FROM skipped WHERE reader = ? AND id > ?)"
        return _entries(self.database, which, reader, position, most)

    def unread(self, position: int, skipped: Collection[int]) -> Iterator[list[BacklogEntry]]:
        """Yield the `skipped` messages and all after a position, in pages, if the file is open."""
        if self.database.closed:
            return
        for id in sorted(id for id in skipped if id <= position):
            yield _entries(self.database, "id = ?", id, 1)
        while page := self.after(position, _PAGE):
            yield page
            position = page[-1].id

    def positions(self) -> dict[str, int]:
        """Each reader's last saved position."""
        rows = self.database.read("SELECT name, CAST(position AS INTEGER) FROM readers")
        return {name: position or 0 for name, position in rows}

    def skips(self) -> Skips:
        query = "SELECT CAST(id AS INTEGER), reader FROM skipped"
        return dict.fromkeys(self.database.read(query), True)

    def ages(self, position: int, most: int) -> list[Age]:
        query = (
            "SELECT id, CAST(time AS REAL), EXISTS (SELECT 1 FROM skipped WHERE id = messages.id)"
            " FROM messages WHERE id > ? ORDER BY id LIMIT ?"
        )
        return list(map(Age._make, self.database.read(query, position, most)))

    @contextmanager
    def _transaction(self, *, sync: bool, spare_pages: int = 0) -> Iterator[sqlite3.Connection]:
        with self.database.transaction(sync=sync, spare_pages=spare_pages) as connection:
            # Only under the write lock is it certain that no restore comes between check and write.
            if not self._read_mark().continues(self._mark):
                raise RunError(f"{self.database.name} was rewritten by another program")
            yield connection
            mark = self._read_mark()
        self._mark = mark

    def _read_mark(self) -> _Mark:
        query = """SELECT user_version, last_id, (
            SELECT CAST(device || boot || seq AS BLOB) FROM messages WHERE id = last_id
        ) FROM pragma_user_version, (SELECT max(
            (SELECT ifnull(max(id), 0) FROM messages),
            (SELECT CAST(total(seq) AS INTEGER) FROM sqlite_sequence WHERE name = 'messages')
        ) AS last_id)"""
        return _Mark(*self.database.read(query)[0])

    def _sort_out(self, messages: Iterable[Message]) -> tuple[dict[Name, Message], list[Message]]:
        """The messages that are not stored yet, by name, and the changed copies."""
        new: dict[Name, Message] = {}
        changed, payload_of = [], self._index.payload
        for message in messages:
            name = format_device(message.device), format_boot(message.boot), message.seq
            stored = new[name].data if name in new else payload_of(name)
            if stored is None:
                new[name] = message
            elif stored != message.data:
                changed.append(message)
        return new, changed

    def _insert(
        self, connection: sqlite3.Connection, ids: Sequence[int], new: Mapping[Name, Message]
    ) -> None:
        pairs = zip(ids, new.items(), strict=True)
        rows = [(id, *name, m.round, m.time, m.data) for id, (name, m) in pairs]
        most = min(
            _ROWS_A_STATEMENT, connection.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER) // 7
        )
        done = 0
        while left := min(len(rows) - done, most):
            # A power of two, so that only a few different statements have to be compiled.
            count = 1 << left.bit_length() - 1
            values = ", ".join(["(?, ?, ?, ?, ?, ?, ?)"] * count)
            flat = list(chain.from_iterable(rows[done : done + count]))
            connection.execute(f"INSERT INTO messages ({_COLUMNS}) VALUES {values}", flat)
            done += count
        if rows:
            self._index.add(connection, ids[0], ids[-1], new)


def read_store(path: str | os.PathLike[str]) -> Iterator[list[Message]]:
    """Yield a store's messages in pages, so as not to hold up a running station.

    Raises InputError.
    """
    with open_for_reading(path, FORMAT) as database:
        position = 0
        try:
            while page := _entries(database, "id > ?", position, _PAGE):
                position = page[-1].id
                yield [entry.message for entry in page]
        except RunError as error:
            raise InputError(str(error)) from None


def _save_readers(
    connection: sqlite3.Connection, positions: Mapping[str, int], skips: Skips
) -> None:
    connection.executemany("REPLACE INTO readers VALUES (?, ?)", positions.items())
    for key, is_skipped in skips.items():
        if is_skipped:
            connection.execute("REPLACE INTO skipped VALUES (?, ?)", key)
        else:
            connection.execute("DELETE FROM skipped WHERE id = ? AND reader = ?", key)


def _entries(database: Database, condition: str, *values: object) -> list[BacklogEntry]:
    """The oldest rows that meet a condition. The last of the `values` limits their number."""
    query = f"SELECT {_COLUMNS} FROM messages WHERE {condition} ORDER BY id LIMIT ?"
    found = database.read(query, *values)
    try:
        rows = msgspec.convert(found, list[_Row], builtin_types=[bytes])
    except msgspec.ValidationError as error:
        ids = f"ids {found[0][0]} to {found[-1][0]}"
        raise RunError(f"{database.name} has a damaged row among {ids}: {error}") from None
    return [BacklogEntry(r[0], Message(int(r[1], 16), int(r[2], 16), *r[3:])) for r in rows]
