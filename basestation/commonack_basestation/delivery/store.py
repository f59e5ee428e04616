"""`--store`: every delivered message, once, in SQLite (docs/files.md, "The store")."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import msgspec

from commonack.errors import InputError, RunError
from commonack.files.database import Database, Format, open_for_reading, open_for_writing
from commonack.ids import BOOT_BITS, MAX_DEVICE, format_boot, format_device, split_number
from commonack_basestation.core.message import Message

# Identifiers are text, as in --output, because SQLite's integers end at 2^63. AUTOINCREMENT never
# gives an id out again, so users may delete rows without upsetting a reader's position.
FORMAT = Format(
    "store",
    b"CAKs",
    1,
    [
        """CREATE TABLE messages (
            id INTEGER PRIMARY KEY AUTOINCREMENT,
            device TEXT NOT NULL,
            boot TEXT NOT NULL,
            seq INTEGER NOT NULL,
            round INTEGER NOT NULL,
            time REAL NOT NULL,
            data BLOB NOT NULL,
            UNIQUE (device, boot, seq)
        )""",
        "CREATE TABLE readers (name TEXT PRIMARY KEY, position INTEGER NOT NULL)",
    ],
)
_COLUMNS = "device, boot, seq, round, time, data"
_Row = tuple[int, str, str, int, int, float, bytes]
_PAGE = 5000


class Store:
    """Its methods raise RunError if the file fails them."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, messages: Sequence[Message]) -> None:
        """Make them durable, in one transaction. Those that it already has are left as they are."""
        rows = [
            (format_device(m.device), format_boot(m.boot), m.seq, m.round, m.time, m.data)
            for m in messages
        ]
        with self._database.transaction(sync=True) as connection:
            connection.executemany(
                f"INSERT INTO messages ({_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?)"
                " ON CONFLICT (device, boot, seq) DO NOTHING",
                rows,
            )

    def holds(self, device: int, number: int) -> bool:
        boot, seq = split_number(number)
        query = "SELECT 1 FROM messages WHERE device = ? AND boot = ? AND seq = ?"
        return bool(self._database.read(query, format_device(device), format_boot(boot), seq))

    def after(self, position: int, most: int = _PAGE) -> tuple[list[int], list[Message]]:
        """The messages that follow a position, oldest first, and the position of each."""
        query = f"SELECT id, {_COLUMNS} FROM messages WHERE id > ? ORDER BY id LIMIT ?"
        try:
            found = self._database.read(query, position, most)
            rows = msgspec.convert(found, list[_Row], builtin_types=[bytes])
            messages = [Message(int(r[1], 16), int(r[2], 16), *r[3:]) for r in rows]
            if any(not 0 <= m.device <= MAX_DEVICE or m.boot >> BOOT_BITS for m in messages):
                raise ValueError("a device or a boot is out of range")
        except (ValueError, msgspec.ValidationError) as error:
            raise RunError(
                f"{self._database.name} has a damaged row after id {position}: {error}"
            ) from None
        return [row[0] for row in rows], messages

    def position_of(self, reader: str) -> int:
        """How far this reader had come when it last said so; 0 if it never has."""
        query = "SELECT CAST(position AS INTEGER) FROM readers WHERE name = ?"
        return next((row[0] or 0 for row in self._database.read(query, reader)), 0)

    def save_position(self, reader: str, position: int) -> None:
        # Not synced: after a power cut a reader repeats a few messages, and skips none.
        with self._database.transaction(sync=False) as connection:
            connection.execute("REPLACE INTO readers VALUES (?, ?)", (reader, position))


@contextmanager
def open_store(path: str | os.PathLike[str]) -> Iterator[Store]:
    """A station's store, which is made if it is missing. Raises InputError."""
    with open_for_writing(path, FORMAT) as database:
        yield Store(database)


def read_store(path: str | os.PathLike[str]) -> Iterator[list[Message]]:
    """All its messages, a page at a time, so that no station waits. Raises InputError."""
    with open_for_reading(path, FORMAT) as database:
        store, positions = Store(database), [0]
        while positions:
            try:
                positions, messages = store.after(positions[-1])
            except RunError as error:
                raise InputError(str(error)) from None
            yield messages
