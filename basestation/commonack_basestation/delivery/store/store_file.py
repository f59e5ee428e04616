"""The queries on one store file (docs/store.md)."""

import logging
import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, groupby
from sqlite3 import Connection
from typing import NamedTuple

import msgspec

from commonack.errors import InputError, RunError
from commonack.files.sqlite.database import BootColumn, Database, DeviceColumn, open_for_reading
from commonack.files.sqlite.writable import WritableDatabase
from commonack.ids import format_boot, format_device, split_number
from commonack.wire.reception import Reception, best_first
from commonack_basestation.core.values import Message, MessageKey
from commonack_basestation.delivery.backlog import BacklogEntry
from commonack_basestation.delivery.store.name_index import Name, NameIndex
from commonack_basestation.delivery.store.schema import FORMAT
from commonack_basestation.downlinks.queue import DownlinkQueue

_COLUMNS = "id, device, boot, seq, round, time, data"
_Row = tuple[int, DeviceColumn, BootColumn, int, int, float, bytes]
_PAGE = 5000
# The most rows in one INSERT. SQLite runs a statement without Python's global lock, so with few and
# large statements the store's thread seldom has to wait for the event loop's.
_ROWS_A_STATEMENT = 128
# Messages are stored only while the file has this many pages to spare, for positions and skips.
_SPARE_PAGES = 8

# Whether a reader has skipped a message, by the message's id and the reader's name.
Skips = dict[tuple[int, str], bool]

_logger = logging.getLogger("commonack")


class FileMark(NamedTuple):
    """A fingerprint of a store's state, which changes if the file is restored or edited."""

    version: int
    last_id: int
    # The name of the message with that id, or None once it has been deleted.
    newest: bytes | None

    def continues(self, earlier: "FileMark") -> bool:
        return self in (earlier, earlier._replace(newest=None))


class StoreFile:
    """The queries on one store file. They raise RunError if it can't be read or written."""

    def __init__(self, database: WritableDatabase) -> None:
        self.database = database
        self.mark = self._read_mark()
        self.index = NameIndex(database, self.transaction)
        self.downlinks = DownlinkQueue(database, self.transaction)

    @property
    def last_id(self) -> int:
        """The highest id that the file had assigned or reserved when it was last written."""
        return self.mark.last_id

    @property
    def was_rewritten(self) -> bool:
        """Whether another program has changed the ids, as a restore through SQLite does."""
        with suppress(RunError):
            return not self._read_mark().continues(self.mark)
        return False

    @property
    def is_as_left(self) -> bool:
        with suppress(RunError):
            return self.database.intact and not self.was_rewritten
        return False

    def add(self, messages: Sequence[Message]) -> tuple[range, list[Message], list[Message]]:
        """Store messages durably, in one transaction. Those already stored are left as they are.

        Returns the new ids, their messages, and the changed copies: the messages that were already
        stored with a different payload.
        """
        with self.transaction(sync=True, spare_pages=_SPARE_PAGES) as connection:
            new, changed = self._find_new(messages)
            ids = range(self.last_id + 1, self.last_id + 1 + len(new))
            self._insert(connection, ids, new)
        return ids, list(new.values()), changed

    def take_over(
        self, old: "StoreFile", after: int, positions: Mapping[str, int], skips: Skips
    ) -> None:
        """Store the readers, and another file's skipped rows and those `after` an id, in one step.

        The other file's ids are shifted past this one's, and none of them is used again.
        """
        shift = self.last_id
        with self.transaction(sync=True) as connection:
            for page in old._unread(after, {id for (id, _), is_set in skips.items() if is_set}):
                ids = {message: id + shift for id, message in page}
                new, _ = self._find_new(ids)
                self._insert(connection, [ids[message] for message in new.values()], new)
            connection.execute("DELETE FROM sqlite_sequence WHERE name = 'messages'")
            last_id = old.last_id + shift
            connection.execute("INSERT INTO sqlite_sequence VALUES ('messages', ?)", (last_id,))
            shifted = {(id + shift, reader): is_set for (id, reader), is_set in skips.items()}
            _save_readers(connection, positions, shifted)

    def save_readers(self, positions: Mapping[str, int], skips: Skips) -> None:
        # Not synced: after a power cut a reader repeats a few messages, and misses none.
        with self.transaction(sync=False) as connection:
            _save_readers(connection, positions, skips)

    def holds(self, key: MessageKey) -> bool:
        boot, seq = split_number(key[1])
        return self.index.payload((format_device(key[0]), format_boot(boot), seq)) is not None

    def after(self, position: int, most: int) -> list[BacklogEntry]:
        """The messages that follow a position, oldest first."""
        return _entries(self.database, "id > ? AND id <= ?", position, self.last_id, most)

    def skipped_after(self, reader: str, position: int, most: int) -> list[BacklogEntry]:
        which = "id IN (SELECT id FROM skipped WHERE reader = ? AND id > ?)"
        return _entries(self.database, which, reader, position, most)

    def positions(self) -> dict[str, int]:
        """Each reader's last saved position."""
        rows = self.database.read("SELECT name, CAST(position AS INTEGER) FROM readers")
        return {name: position or 0 for name, position in rows}

    def skips(self) -> Skips:
        query = "SELECT CAST(id AS INTEGER), reader FROM skipped"
        return dict.fromkeys(self.database.read(query), True)

    @contextmanager
    def transaction(self, *, sync: bool, spare_pages: int = 0) -> Iterator[Connection]:
        with self.database.transaction(sync=sync, spare_pages=spare_pages) as connection:
            # Only under the write lock is it certain that no restore comes between check and write.
            if not self._read_mark().continues(self.mark):
                raise RunError(f"{self.database.name} was rewritten by another program")
            yield connection
            mark = self._read_mark()
        self.mark = mark

    def _unread(self, position: int, skipped: Collection[int]) -> Iterator[list[BacklogEntry]]:
        """Yield the `skipped` messages and all after a position, as far as they can be read."""
        try:
            for id in sorted(id for id in skipped if id <= position):
                yield _entries(self.database, "id = ?", id, 1)
            while page := self.after(position, _PAGE):
                yield page
                position = page[-1].id
        except RunError as error:
            _logger.error("%s; readers will lack the old file's remaining messages", error)

    def _read_mark(self) -> FileMark:
        query = """SELECT user_version, last_id, (
            SELECT CAST(device || boot || seq AS BLOB) FROM messages WHERE id = last_id
        ) FROM pragma_user_version, (SELECT max(
            (SELECT ifnull(max(id), 0) FROM messages),
            (SELECT CAST(total(seq) AS INTEGER) FROM sqlite_sequence WHERE name = 'messages')
        ) AS last_id)"""
        return FileMark(*self.database.read(query)[0])

    def _find_new(self, messages: Iterable[Message]) -> tuple[dict[Name, Message], list[Message]]:
        """The messages that are not stored yet, by name, and the changed copies."""
        new: dict[Name, Message] = {}
        changed, payload_of = [], self.index.payload
        for message in messages:
            name = format_device(message.device), format_boot(message.boot), message.seq
            stored = new[name].data if name in new else payload_of(name)
            if stored is None:
                new[name] = message
            elif stored != message.data:
                changed.append(message)
        return new, changed

    def _insert(self, connection: Connection, ids: Sequence[int], new: dict[Name, Message]) -> None:
        pairs = zip(ids, new.items(), strict=True)
        rows = [(id, *name, m.round, m.time, m.data) for id, (name, m) in pairs]
        for first in range(0, len(rows), _ROWS_A_STATEMENT):
            some = rows[first : first + _ROWS_A_STATEMENT]
            values = ", ".join(["(?, ?, ?, ?, ?, ?, ?)"] * len(some))
            statement = f"INSERT INTO messages ({_COLUMNS}) VALUES {values}"
            connection.execute(statement, list(chain.from_iterable(some)))
        receptions = [
            (id, *msgspec.structs.astuple(reception))
            for id, message in zip(ids, new.values(), strict=True)
            for reception in message.radio
        ]
        if receptions:
            connection.executemany(
                "REPLACE INTO commonack_radio VALUES (?, ?, ?, ?, ?, ?)", receptions
            )
        if rows:
            self.index.add(connection, ids, new)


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


def _save_readers(connection: Connection, positions: Mapping[str, int], skips: Skips) -> None:
    connection.executemany("REPLACE INTO readers VALUES (?, ?)", positions.items())
    for key, is_skipped in skips.items():
        if is_skipped:
            connection.execute("REPLACE INTO skipped VALUES (?, ?)", key)
        else:
            connection.execute("DELETE FROM skipped WHERE id = ? AND reader = ?", key)


def _entries(database: Database, condition: str, *values: object) -> list[BacklogEntry]:
    """The oldest rows that meet a condition. The last of the `values` limits their number."""
    query = f"SELECT {_COLUMNS} FROM messages WHERE {condition} ORDER BY id LIMIT ?"
    # A file that was overwritten or restored is closed, and has nothing for its readers.
    found = [] if database.closed else database.read(query, *values)
    try:
        rows = msgspec.convert(found, list[_Row], builtin_types=[bytes])
    except msgspec.ValidationError as error:
        ids = f"ids {found[0][0]} to {found[-1][0]}"
        raise RunError(f"{database.name} has a damaged row among {ids}: {error}") from None
    radio = _receptions(database, [row[0] for row in rows]) if rows else {}
    return [
        BacklogEntry(r[0], Message(int(r[1], 16), int(r[2], 16), *r[3:], radio.get(r[0], ())))
        for r in rows
    ]


def _receptions(database: Database, ids: list[int]) -> dict[int, tuple[Reception, ...]]:
    """These messages' receptions, by id. A row that a user has spoilt never holds a message up."""
    # Versions 1 and 2 lack the table.
    if not database.read("SELECT 1 FROM sqlite_master WHERE name = 'commonack_radio'"):
        return {}
    query = """SELECT id, gateway, rssi, snr, sf, frequency FROM commonack_radio
        WHERE id BETWEEN ? AND ?"""
    by_id: defaultdict[int, list[Reception]] = defaultdict(list)
    # Consecutive ids differ from their places by the same amount, and are read in one query.
    for _, run in groupby(enumerate(ids), key=lambda pair: pair[1] - pair[0]):
        span = [id for _, id in run]
        for id, gateway, *values in database.read(query, span[0], span[-1]):
            with suppress(ValueError, TypeError):
                by_id[id].append(Reception.of(int(gateway, 16), *values))
    return {id: best_first(receptions) for id, receptions in by_id.items()}
