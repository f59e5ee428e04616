"""A temporary database, which keeps a summary's memory the same however long its logs are."""

import sqlite3
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any

from commonack.errors import RunError


class Scratch:
    """A database that lasts as long as this object. Its methods raise RunError.

    SQLite holds its first two megabytes in memory, and the rest in a file that has no name.
    """

    def __init__(self) -> None:
        self._connection = sqlite3.connect("", isolation_level=None, check_same_thread=False)
        weakref.finalize(self, self._connection.close)
        self._tables = count()
        self.write("PRAGMA journal_mode = OFF")
        # One transaction that never ends, since nothing has to outlast this object.
        self.write("BEGIN")

    def new_table(self, definition: str) -> str:
        """Create a table, and return its name."""
        name = f"table{next(self._tables)}"
        self.write(f"CREATE TABLE {name} {definition}")
        return name

    def write(self, statement: str, *values: object) -> None:
        with _explained():
            self._connection.execute(statement, values)

    def write_each(self, statement: str, rows: Iterable[Sequence[object]]) -> None:
        with _explained():
            self._connection.executemany(statement, rows)

    def read(self, query: str, *values: object) -> Iterator[Any]:
        with _explained():
            # Not `yield from`, which would close the cursor, perhaps after its connection.
            for row in self._connection.execute(query, values):  # noqa: UP028
                yield row


class Totals:
    """A Counter in a scratch database. Its keys are numbers, and each has `width` sums."""

    def __init__(self, scratch: Scratch, width: int = 1) -> None:
        sums = [f"sum{column}" for column in range(width)]
        self._scratch = scratch
        self._table = scratch.new_table(f"(key PRIMARY KEY, {', '.join(sums)}) WITHOUT ROWID")
        self._adding = (
            f"INSERT INTO {self._table} VALUES (?{', ?' * width}) ON CONFLICT (key) DO UPDATE SET "
            + ", ".join(f"{name} = {name} + excluded.{name}" for name in sums)
        )

    def add(self, rows: Iterable[Sequence[float]]) -> None:
        """Each row is a key, and what to add to its sums."""
        self._scratch.write_each(self._adding, sorted(map(tuple, rows)))

    def __iter__(self) -> Iterator[Any]:
        """Each key with its sums, in rising order."""
        return self._scratch.read(f"SELECT * FROM {self._table} ORDER BY key")

    def total(self) -> Any:
        """The first sums of all keys, added up."""
        [(total,)] = self._scratch.read(f"SELECT total(sum0) FROM {self._table}")
        return total

    def __getitem__(self, key: float) -> Any:
        """The key's first sum, or 0."""
        found = self._scratch.read(f"SELECT sum0 FROM {self._table} WHERE key = ?", key)
        return sum(total for (total,) in found)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise RunError(
            f"the summary needs a temporary file: {error}; set TMPDIR to a folder with room"
        ) from None
