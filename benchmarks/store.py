"""A store of five million messages against an empty one, its restart and its migration."""

import os
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from benchmarks.finding import Finding
from commonack_basestation import Message
from commonack_basestation.delivery.store.store import Store

ROWS, DEVICES, K = 5_000_000, 100_000, 1000
# The large store takes this many turns, each beside a new empty store. Together they cover two
# parts of the index, and many checkpoints.
TURNS, ROUNDS = 27, 20
PAYLOAD = os.urandom(32)
_VERSION_1 = f"""
    PRAGMA application_id = {int.from_bytes(b"CAKs")};
    PRAGMA user_version = 1;
    PRAGMA cache_size = -500000;
    CREATE TABLE messages (
        id INTEGER PRIMARY KEY AUTOINCREMENT, device TEXT NOT NULL, boot TEXT NOT NULL,
        seq INTEGER NOT NULL, round INTEGER NOT NULL, time REAL NOT NULL, data BLOB NOT NULL,
        UNIQUE (device, boot, seq)
    );
    CREATE TABLE readers (name TEXT PRIMARY KEY, position INTEGER NOT NULL);
    INSERT INTO readers VALUES ('output', {ROWS});
"""


def message(n: int) -> Message:
    """The n-th message. Devices take turns, in a scattered order."""
    seq, turn = divmod(n, DEVICES)
    return Message(
        turn * 2654435761 % 2**32, turn * 40503 + 1, seq, n // K, 1.8e9 + n / 1e4, PAYLOAD
    )


def run() -> Iterator[Finding]:
    # A temporary folder may be in memory, where nothing counts as written.
    with tempfile.TemporaryDirectory(dir=".") as name:
        path = Path(name, "large")
        _fill(path)
        yield Finding("seconds to migrate it from version 1", _seconds_to_open(path))
        large, empty = [0.0, 0.0], [0.0, 0.0]
        with closing(Store(path)) as store:
            for turn in range(TURNS):
                _store_rounds(store, ROWS + turn * ROUNDS * K, large)
                with closing(Store(Path(name, f"empty{turn}"))) as new:
                    _store_rounds(new, 0, empty)
        count = TURNS * ROUNDS
        detail = f"{1e3 * large[0] / count:.3g} ms against {1e3 * empty[0] / count:.3g} ms"
        what = "time a round, over an empty store's"
        yield Finding(what, large[0] / empty[0], detail, at_most=2.4, goal=2)
        detail = f"{large[1] / count / K:.0f} bytes a message against {empty[1] / count / K:.0f}"
        yield Finding("bytes written, likewise", large[1] / empty[1], detail, at_most=2)
        yield Finding("seconds to restart", _seconds_to_open(path), at_most=5)
        with closing(Store(path)) as store:
            last, started = store.file.last_id, time.perf_counter()
            store.file.add([message(n) for n in range(0, last, last // K)])
            detail = f"of {K}, oldest to newest, in {1e3 * (time.perf_counter() - started):.0f} ms"
            yield Finding("copies stored again", store.file.last_id - last, detail, at_most=0)


def _fill(path: Path) -> None:
    messages = map(message, range(ROWS))
    rows = ((f"{m.device:08x}", f"{m.boot:010x}", m.seq, m.round, m.time, m.data) for m in messages)
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.executescript(_VERSION_1)
        connection.executemany("INSERT INTO messages VALUES (NULL, ?, ?, ?, ?, ?, ?)", rows)


def _seconds_to_open(path: Path) -> float:
    started = time.perf_counter()
    with closing(Store(path)):
        return time.perf_counter() - started


def _store_rounds(store: Store, first: int, totals: list[float]) -> None:
    """Store ROUNDS rounds and checkpoint them. Adds the seconds and the bytes to `totals`."""
    rounds = [[message(first + r * K + n) for n in range(K)] for r in range(ROUNDS)]
    started, written = time.perf_counter(), _bytes_written()
    for messages in rounds:
        store.file.add(messages)
        store.maintain()
    store.file.database.checkpoint(wait=False)
    totals[0] += time.perf_counter() - started
    totals[1] += _bytes_written() - written


def _bytes_written() -> int:
    return int(Path("/proc/self/io").read_text().partition("wchar:")[2].split()[0])
