"""Opening an older store, starting from those that the releases wrote."""

import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest
from msgspec.structs import replace

from commonack import InputError
from commonack_basestation import Message
from commonack_basestation.core.values import Batch
from commonack_basestation.delivery.store import name_index, schema
from commonack_basestation.delivery.store.store import Store
from commonack_basestation.delivery.store.store_file import read_store
from commonack_basestation.downlinks.message import new_message
from tests.support import ROOT

SMALL_STEPS = {schema: ("_ROWS_BETWEEN_REPORTS", 300), name_index: ("PART_BITS", 6)}
# Kills itself when it is about to log for the n-th time. The payloads are large enough that SQLite
# writes to the WAL before the commit, as it does with a large file.
KILLED = """
import logging, os, signal, sys
from commonack_basestation.core.values import Batch
from commonack_basestation.delivery.store import name_index, schema, store
schema._ROWS_BETWEEN_REPORTS, name_index.PART_BITS = 300, 6
lines = iter(range(int(sys.argv[2]), -1, -1))
logger = logging.getLogger("commonack")
logger.setLevel("INFO")
logger.addFilter(lambda record: next(lines) or os.kill(os.getpid(), signal.SIGKILL))
store.Store(sys.argv[1]).close()
"""


def sql(path, script):
    with closing(sqlite3.connect(path)) as connection, connection:
        *earlier, last = script.split(";;")
        for statement in earlier:
            connection.execute(statement)
        return connection.execute(last).fetchall()


def stored(path):
    return [message for page in read_store(path) for message in page]


@pytest.fixture
def path(tmp_path, monkeypatch):
    for module, setting in SMALL_STEPS.items():
        monkeypatch.setattr(module, *setting)
    path = shutil.copy(ROOT / "tests/release/files/0.1.0/stopped.db", tmp_path / "db")
    sql(
        path,
        """WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < 999)
        INSERT INTO messages
        SELECT NULL, printf('%08x', i % 7), '00000000aa', i / 7, i, i, randomblob(4000) FROM n""",
    )
    return path


def check_upgraded(path, messages):
    with closing(Store(path)) as store:
        altered = replace(messages[0], data=b"altered")
        assert store.keep(Batch([*messages, altered]))[0].changed == [altered]
    assert stored(path) == messages
    assert sql(path, "PRAGMA user_version") == [(3,)]
    assert sql(path, "PRAGMA integrity_check") == [("ok",)]


def test_reading_leaves_the_version_alone(path):
    assert len(stored(path)) > 1000
    assert sql(path, "PRAGMA user_version") == [(1,)]


def test_rows_ids_and_positions_are_kept_and_progress_is_shown(path, caplog):
    caplog.set_level("INFO")
    everything = "SELECT * FROM messages", "SELECT * FROM readers", "SELECT * FROM sqlite_sequence"
    sql(path, "DELETE FROM messages WHERE id % 10 = 0 OR id > 990")
    before = [sql(path, query) for query in everything]
    check_upgraded(path, stored(path))
    assert [sql(path, query) for query in everything] == before
    assert "copied 600 of 891 messages" in caplog.text
    assert "indexed 50%" in caplog.text


def test_ids_go_on_rising_in_a_store_that_was_emptied(path):
    [(last,)] = sql(path, "SELECT max(id) FROM messages")
    sql(path, "DELETE FROM messages")
    with closing(Store(path)) as store:
        store.file.add([Message(1, 2, 3, 4, 5, b"")])
    assert sql(path, "SELECT id FROM messages") == [(last + 1,)]


def test_what_a_user_has_added_is_kept(path):
    sql(
        path,
        """ALTER TABLE messages ADD COLUMN "my (note)" TEXT DEFAULT 'new';;
        ALTER TABLE messages ADD COLUMN size AS (length(data));;
        UPDATE messages SET "my (note)" = 'read' WHERE id = 500;;
        CREATE INDEX by_time ON messages (time);;
        CREATE VIEW notes AS SELECT "my (note)", size FROM messages WHERE id = 500 OR seq = 9999;;
        CREATE TABLE seen (id);;
        CREATE TRIGGER see AFTER INSERT ON Messages BEGIN INSERT INTO seen VALUES (new.seq); END""",
    )
    with closing(Store(path)) as store:
        store.file.add([Message(1, 2, 9999, 4, 5, b"ab")])
    assert sql(path, "SELECT * FROM notes") == [("read", 4000), ("new", 2)]
    assert sql(path, "SELECT * FROM seen") == [(9999,)]
    assert sql(path, "SELECT name FROM pragma_index_list('messages')") == [("by_time",)]


def test_a_users_table_with_a_name_of_ours_is_named_and_nothing_changes(path):
    messages = stored(path)
    sql(path, "CREATE TABLE commonack_parts (mine)")
    with pytest.raises(InputError, match="commonack_parts already exists"), closing(Store(path)):
        pass
    assert (stored(path), sql(path, "PRAGMA user_version")) == (messages, [(1,)])


@pytest.mark.slow
@pytest.mark.parametrize(("lines", "version"), [(0, 1), (3, 1), (4, 3), (6, 3)])
def test_it_survives_a_kill(path, lines, version):
    messages = stored(path)
    killed = subprocess.run([sys.executable, "-c", KILLED, path, str(lines)], capture_output=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert (stored(path), sql(path, "PRAGMA user_version")) == (messages, [(version,)])
    check_upgraded(path, messages)


# Kills itself before the n-th of the statements that add the tables of version 3, or after all.
KILLED_IN_VERSION_3 = """
import os, signal, sys
from commonack_basestation.delivery.store import store
from commonack_basestation.downlinks import queue
def statements(all, most):
    yield from all[:most]
    os.kill(os.getpid(), signal.SIGKILL)
queue.TABLES = statements(queue.TABLES, int(sys.argv[2]))
store.Store(sys.argv[1])
"""


@pytest.mark.slow
@pytest.mark.parametrize("statements", [0, 2, 99])
@pytest.mark.parametrize(("release", "version"), [("0.1.0", 1), ("0.2.0", 2)])
def test_either_releases_store_survives_a_kill_while_it_gets_its_queue(
    tmp_path, release, version, statements
):
    path = shutil.copytree(ROOT / "tests/release/files" / release, tmp_path / "f") / "killed.db"
    messages = stored(path)
    command = [sys.executable, "-c", KILLED_IN_VERSION_3, path, str(statements)]
    killed = subprocess.run(command, capture_output=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert (stored(path), sql(path, "PRAGMA user_version")) == (messages, [(version,)])
    readers = sql(path, "SELECT * FROM readers")
    check_upgraded(path, messages)
    assert sql(path, "SELECT * FROM readers") == readers
    with closing(Store(path)) as store:
        queued = store.file.downlinks.add(new_message(7, b"new", now=1))
        assert store.file.downlinks.messages() == [queued]
