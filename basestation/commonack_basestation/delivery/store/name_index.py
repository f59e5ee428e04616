"""Finding a stored message by its name: its device, boot and sequence number.

An ordinary index would be written in random order, so that a large store would rewrite a page of
it for every message. This one is written in order, as in a log-structured merge tree:

- The messages are cut by id into parts of 2^PART_BITS.
- The names of the newest messages are in memory, in the temporary table `buffered`. A restart
  reads them again from `messages`.
- Once a part is full, its names are flushed to `commonack_names`, in sorted order: one for each
  new message, in a later transaction that no frame has to wait for.
- `commonack_boots` has each boot's highest flushed sequence number, and the parts of its names.

A new message needs no look-up at all, since its sequence number is nearly always above the highest
that is stored of its boot. An upper bound on that is held in memory.

A name counts only while its row is in `messages`, so users may delete rows.
"""

import logging
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from sqlite3 import Connection

from commonack.files.sqlite.database import Database
from commonack.ids import SEQ_MASK

# A message's device and boot, as the store writes them, and its sequence number.
Name = tuple[str, str, int]

# This is part of the format: a file's parts can't be read with another value.
PART_BITS = 18
# The size of the table of upper bounds. With 100,000 devices, one in twenty shares its slot.
_SLOTS = 2**21
# Indexing reports its progress after this many parts. An ordinary start reads only two.
_PARTS_BETWEEN_REPORTS = 4

_KEY = "part, device, boot, seq, id"
_NAME_COLUMNS = f"""(
    part INTEGER, device TEXT, boot TEXT, seq INTEGER, id INTEGER, PRIMARY KEY ({_KEY})
) WITHOUT ROWID"""
# The prefix keeps these apart from any tables that a user has added to a version 1 file.
TABLES = (
    f"CREATE TABLE commonack_names {_NAME_COLUMNS}",
    """CREATE TABLE commonack_boots (
        device TEXT, boot TEXT, seq INTEGER, first_part INTEGER, last_part INTEGER,
        PRIMARY KEY (device, boot)
    ) WITHOUT ROWID""",
    # The parts that have flushed names. A `complete` one has no buffered names.
    "CREATE TABLE commonack_parts (part INTEGER PRIMARY KEY, complete INTEGER NOT NULL)",
)

# CROSS JOIN fixes the order of the loops, so that every step is a look-up by key.
_NAMED = """n.part = p.part AND n.device = ?1 AND n.boot = ?2 AND n.seq = ?3
    AND m.id = n.id AND m.device = ?1 AND m.boot = ?2 AND m.seq = ?3"""
_BUFFERED_PAYLOAD = f"""SELECT CAST(m.data AS BLOB)
    FROM buffered_parts p CROSS JOIN buffered n CROSS JOIN messages m WHERE {_NAMED}"""
_FLUSHED_PAYLOAD = f"""SELECT CAST(m.data AS BLOB)
    FROM commonack_boots b CROSS JOIN commonack_parts p
    CROSS JOIN commonack_names n CROSS JOIN messages m
    WHERE b.device = ?1 AND b.boot = ?2 AND b.seq >= ?3
    AND p.part BETWEEN b.first_part AND b.last_part AND {_NAMED} ORDER BY p.part DESC LIMIT 1"""
# A row that a user has edited may have a name that no message can have, and that can't be read.
_POSSIBLE = f"device || boot NOT GLOB '*[^0-9a-f]*' AND seq BETWEEN 0 AND {SEQ_MASK}"
_NAMES = f"SELECT device, boot, CAST(seq AS INTEGER) FROM {{}} {_POSSIBLE}"
_IS_UNFLUSHED = """NOT EXISTS (
    SELECT 1 FROM commonack_names n WHERE n.part = m.id >> :bits
    AND n.device = m.device AND n.boot = m.boot AND n.seq = m.seq AND n.id = m.id
)"""

_FIRST_BUFFERED = f"(SELECT {_KEY} FROM buffered ORDER BY {_KEY} LIMIT :count)"
# Here and below, SQLite needs the + to use the whole key in a comparison with a subquery.
_FLUSHING = (
    f"INSERT OR IGNORE INTO commonack_names SELECT * FROM {_FIRST_BUFFERED}",
    f"INSERT OR IGNORE INTO commonack_parts SELECT DISTINCT part, 0 FROM {_FIRST_BUFFERED}",
    f"""INSERT INTO commonack_boots SELECT device, boot, seq, part, part FROM {_FIRST_BUFFERED}
    WHERE {_POSSIBLE} ON CONFLICT (device, boot) DO UPDATE SET seq = max(seq, excluded.seq),
    first_part = min(first_part, excluded.first_part),
    last_part = max(last_part, excluded.last_part)""",
    f"""DELETE FROM buffered WHERE ({_KEY}) <= (
        SELECT +part, +device, +boot, +seq, +id FROM buffered
        ORDER BY {_KEY} LIMIT 1 OFFSET :count - 1
    )""",
)
_IS_FLUSHED = "(NOT EXISTS (SELECT 1 FROM buffered n WHERE n.part = p.part))"
_MARKING = (
    f"UPDATE commonack_parts AS p SET complete = 1 WHERE part IN buffered_parts AND {_IS_FLUSHED}",
    f"DELETE FROM buffered_parts AS p WHERE {_IS_FLUSHED}",
)

_EMPTIED_PART = """SELECT part FROM commonack_parts WHERE part NOT IN buffered_parts
    AND NOT EXISTS (SELECT 1 FROM messages WHERE id BETWEEN part << ?1 AND (part + 1 << ?1) - 1)
    LIMIT 1"""
_FIRST_OF_PART = (
    f"(SELECT {_KEY} FROM commonack_names WHERE part = :part ORDER BY {_KEY} LIMIT :most)"
)
_DROPPING = (
    f"""DELETE FROM commonack_boots AS b
    WHERE (device, boot) IN (SELECT +device, +boot FROM {_FIRST_OF_PART})
    AND NOT EXISTS (
        SELECT 1 FROM commonack_parts p CROSS JOIN commonack_names n
        WHERE p.part BETWEEN first_part AND last_part AND p.part != :part
        AND n.part = p.part AND n.device = b.device AND n.boot = b.boot
    )""",
    f"""DELETE FROM commonack_names WHERE part = :part AND (device, boot, seq, id) <= (
        SELECT +device, +boot, +seq, +id FROM {_FIRST_OF_PART}
        ORDER BY device DESC, boot DESC, seq DESC, id DESC LIMIT 1
    )""",
    f"DELETE FROM commonack_parts WHERE part = :part AND NOT EXISTS {_FIRST_OF_PART}",
)

_logger = logging.getLogger("commonack")


class NameIndex:
    """The index of one store file, written with that file's `transaction`. Raises RunError."""

    def __init__(
        self, database: Database, transaction: Callable[..., AbstractContextManager[Connection]]
    ) -> None:
        self._database = database
        self._transaction = partial(transaction, sync=False)
        # One name is flushed for each that is added, so that the buffer doesn't grow.
        self._flushes_due = 0
        # Boots that hash to one slot share the highest of their bounds. That costs the others a
        # look-up, but never gives a wrong answer.
        self._bounds = array("i", [-1]) * _SLOTS
        database.read("PRAGMA temp_store = MEMORY")
        with self._transaction() as connection:
            connection.execute(f"CREATE TEMP TABLE buffered {_NAME_COLUMNS}")
            connection.execute("CREATE TEMP TABLE buffered_parts (part INTEGER PRIMARY KEY)")
            self._raise_bounds(connection.execute(_NAMES.format("commonack_boots WHERE")))
        parts = list(self._incomplete_parts())
        for done, part in enumerate(parts):
            if done and done % _PARTS_BETWEEN_REPORTS == 0:
                _logger.info("%s: indexed %d%%", database.name, 100 * done // len(parts))
            self._load(part)

    def payload(self, name: Name) -> bytes | None:
        """The payload of the stored message with this name, or None if there is none."""
        if name[2] > self._bounds[hash(name[:2]) % _SLOTS]:
            return None
        read = self._database.read
        found = read(_BUFFERED_PAYLOAD, *name) or read(_FLUSHED_PAYLOAD, *name)
        return found[0][0] if found else None

    def add(self, connection: Connection, ids: Sequence[int], names: Iterable[Name]) -> None:
        """Index the rows with these ids and names, in the transaction that has inserted them."""
        self._raise_bounds(names)
        self._flushes_due += self._buffer(connection, (ids[0], ids[-1]))

    def maintain(self, most: int) -> bool:
        """Flush up to `most` names, or drop those of deleted rows. Returns if more are due."""
        if count := min(self._flushes_due, most):
            with self._transaction() as connection:
                self._flush(connection, count)
            self._flushes_due -= count
            return self._flushes_due > 0
        for (part,) in self._database.read(_EMPTIED_PART, PART_BITS):
            with self._transaction() as connection:
                for statement in _DROPPING:
                    connection.execute(statement, {"part": part, "most": most})
            return True
        return False

    def _incomplete_parts(self) -> Iterator[int]:
        """The parts with messages whose names may not be flushed, oldest first."""
        complete = set(self._database.read("SELECT part FROM commonack_parts WHERE complete"))
        following = f"SELECT min(id) >> {PART_BITS} FROM messages WHERE id > ?"
        last_id = 0
        while (part := self._database.read(following, last_id)[0][0]) is not None:
            if (part,) not in complete:
                yield part
            last_id = _ids_of(part)[1]

    def _load(self, part: int) -> None:
        """Read a part's unflushed names into memory. Older ones are flushed to make room."""
        with self._transaction() as connection:
            rows = _NAMES.format("messages WHERE id BETWEEN ? AND ? AND")
            self._raise_bounds(connection.execute(rows, _ids_of(part)))
            self._buffer(connection, _ids_of(part), _IS_UNFLUSHED)
            [(held,)] = connection.execute("SELECT count(*) FROM buffered")
            self._flush(connection, max(held - (1 << PART_BITS), 0))

    def _buffer(self, connection: Connection, ids: tuple[int, int], which: str = "1") -> int:
        """Take the names of a range of ids into memory, if they meet `which`. Returns how many."""
        rows = "messages m WHERE id BETWEEN :first AND :last"
        values = {"first": ids[0], "last": ids[1], "bits": PART_BITS}
        connection.execute(
            f"INSERT OR IGNORE INTO buffered_parts SELECT DISTINCT id >> :bits FROM {rows}", values
        )
        names = f"SELECT id >> :bits, device, boot, seq, id FROM {rows} AND {which}"
        return connection.execute(f"INSERT OR IGNORE INTO buffered {names}", values).rowcount

    def _raise_bounds(self, names: Iterable[Name]) -> None:
        bounds = self._bounds
        for device, boot, seq in names:
            if seq > bounds[slot := hash((device, boot)) % _SLOTS]:
                bounds[slot] = seq

    def _flush(self, connection: Connection, most: int) -> None:
        """Flush up to `most` names, of any part but the newest."""
        [(count,)] = connection.execute(
            """SELECT count(*) FROM (
                SELECT 1 FROM buffered WHERE part < (SELECT max(part) FROM buffered_parts) LIMIT ?
            )""",
            (most,),
        )
        for statement in _FLUSHING if count else ():
            connection.execute(statement, {"count": count})
        for statement in _MARKING:
            connection.execute(statement)


def _ids_of(part: int) -> tuple[int, int]:
    """A part's first and last id."""
    return part << PART_BITS, (part + 1 << PART_BITS) - 1
