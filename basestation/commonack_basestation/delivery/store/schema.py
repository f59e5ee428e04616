"""The store's tables (docs/store.md), and the migrations of older files."""

import logging
import re
import sqlite3

from commonack.files.sqlite.database import DatabaseFormat
from commonack_basestation.delivery.store import name_index
from commonack_basestation.downlinks import queue

# AUTOINCREMENT never reuses an id, so users may delete rows without upsetting a reader's position.
_MESSAGES = """CREATE TABLE messages (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    device TEXT NOT NULL,
    boot TEXT NOT NULL,
    seq INTEGER NOT NULL,
    round INTEGER NOT NULL,
    time REAL NOT NULL,
    data BLOB NOT NULL
)"""
_READERS = "CREATE TABLE readers (name TEXT PRIMARY KEY, position INTEGER NOT NULL)"
_SKIPPED = """CREATE TABLE IF NOT EXISTS skipped (
    id INTEGER NOT NULL, reader TEXT NOT NULL, PRIMARY KEY (id, reader)
) WITHOUT ROWID"""
# A table of its own leaves `messages` as programs know it. The trigger serves their deletions too.
_RADIO = [
    """CREATE TABLE commonack_radio (
    id INTEGER NOT NULL,
    gateway TEXT NOT NULL,
    rssi REAL,
    snr REAL,
    sf INTEGER,
    frequency INTEGER,
    PRIMARY KEY (id, gateway)
) WITHOUT ROWID""",
    """CREATE TRIGGER commonack_forget_radio AFTER DELETE ON messages
    BEGIN DELETE FROM commonack_radio WHERE id = old.id; END""",
]
_UNIQUE_NAMES = re.compile(r",\s*UNIQUE \(device, boot, seq\)")
_ROWS_BETWEEN_REPORTS = 1_000_000

_logger = logging.getLogger("commonack")


def _from_version_1(connection: sqlite3.Connection, name: str) -> None:
    """Replace the unique index of names by the tables of `NameIndex`, which then fills them.

    SQLite can't drop a constraint, so `messages` is copied. The columns, indexes, triggers and
    views that a user has added are kept.
    """
    _logger.info("%s is being upgraded; it is safe to stop this", name)
    definitions = connection.execute(
        "SELECT sql FROM sqlite_master WHERE tbl_name = 'messages' COLLATE NOCASE"
        " AND sql NOT NULL ORDER BY type != 'table', rowid"
    )
    # A damaged file may lack the table. The next statements then say so.
    table, *added_by_users = [sql for (sql,) in definitions] or [_MESSAGES]
    columns = _UNIQUE_NAMES.sub("", table).partition("(")[2]
    connection.execute(f"CREATE TABLE upgraded_messages ({columns}")
    _copy_messages(connection, name)
    connection.execute("DELETE FROM sqlite_sequence WHERE name = 'upgraded_messages'")
    connection.execute(
        "UPDATE sqlite_sequence SET name = 'upgraded_messages' WHERE name = 'messages'"
    )
    # Some builds of SQLite would write zeros over the whole of the old table.
    [(secure_delete,)] = connection.execute("PRAGMA secure_delete")
    connection.execute("PRAGMA secure_delete = OFF")
    connection.execute("DROP TABLE messages")
    connection.execute(f"PRAGMA secure_delete = {secure_delete}")
    # Without this, a view of `messages` would make the renaming fail.
    connection.execute("PRAGMA legacy_alter_table = ON")
    connection.execute("ALTER TABLE upgraded_messages RENAME TO messages")
    for statement in (*added_by_users, _SKIPPED, *name_index.TABLES):
        connection.execute(statement)


def _copy_messages(connection: sqlite3.Connection, name: str) -> None:
    [(total,)] = connection.execute("SELECT count(*) FROM messages")
    stored = connection.execute("SELECT name FROM pragma_table_info('messages')")
    columns = ", ".join('"' + column.replace('"', '""') + '"' for (column,) in stored)
    for copied in range(0, total, _ROWS_BETWEEN_REPORTS):
        if copied:
            _logger.info("%s: copied %s of %s messages", name, f"{copied:,}", f"{total:,}")
        rest = "WHERE id > (SELECT max(id) FROM upgraded_messages)" if copied else ""
        connection.execute(
            f"INSERT INTO upgraded_messages SELECT {columns} FROM messages {rest}"
            f" ORDER BY id LIMIT {_ROWS_BETWEEN_REPORTS}"
        )


def _from_version_2(connection: sqlite3.Connection, name: str) -> None:
    for statement in (*queue.TABLES, *_RADIO):
        connection.execute(statement)


_TABLES = [_MESSAGES, _READERS, _SKIPPED, *name_index.TABLES, *queue.TABLES, *_RADIO]
_MIGRATIONS = [_from_version_1, _from_version_2]
FORMAT = DatabaseFormat("store", b"CAKs", 3, _TABLES, _MIGRATIONS, reserve=256 * 1024)
