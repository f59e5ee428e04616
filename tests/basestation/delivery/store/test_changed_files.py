"""Readers and rows while the file at the store's path is moved, deleted, replaced or restored."""

import random
import shutil
import sqlite3
from contextlib import closing

import pytest

from commonack import RunError
from commonack_basestation import Message
from commonack_basestation.core.values import Batch
from commonack_basestation.delivery.store.store import Store
from commonack_basestation.delivery.store.store_file import read_store
from tests.operation.rig import restore, sql
from tests.support import ROOT

READERS = "output", "mqtt"
VERSION_1 = ROOT / "tests/release/files/0.1.0/stopped.db"


@pytest.fixture
def path(memory_folder):
    return memory_folder / "m.db"


@pytest.fixture
def store(path):
    with closing(Store(path, READERS)) as store:
        yield store


def add(store, seqs, device=7):
    """Returns how many are safe."""
    return store.keep(Batch([Message(device, 0, seq, 0, 0, b"") for seq in seqs]))[0].taken


def seqs_in(path):
    return [message.seq for page in read_store(path) for message in page]


def take(store, reader, most=10**6):
    page = store.read(reader, most)
    store.advance(reader, page.end)
    return [message.seq for message in page.messages]


def other_store(path, seqs):
    with closing(Store(other := path.with_name("other.db"), READERS)) as store:
        add(store, seqs, device=8)
    return other


def backup_of(path):
    sql(path, "VACUUM INTO ?", str(backup := path.with_name("backup.db")))
    return backup


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow
def test_whatever_is_moved_or_deleted_each_reader_gets_each_message_once_and_in_order(
    store, path, seed
):
    rng, files, count = random.Random(seed), [path], 0
    seen = {name: [] for name in READERS}
    for step in range(150):
        seqs = range(count, count := count + rng.randrange(8))
        assert add(store, seqs) == len(seqs)
        if (chance := rng.random()) < 0.05:
            files.append(path.rename(path.with_name(f"old{step}.db")))
        elif chance < 0.15:
            path.with_name(path.name + rng.choice(["", "", "-wal", "-shm", "-lock"])).unlink()
        for pace, name in zip((9, 3), READERS, strict=True):
            seen[name] += take(store, name, rng.randrange(1, pace))
    store.maintain()
    for name in READERS:
        assert seen[name] + take(store, name) == list(range(count))
    assert {seq for file in files for seq in seqs_in(file)} == set(range(count))


def test_after_a_move_the_new_file_starts_with_what_a_reader_lacks(store, path):
    add(store, range(100))
    sql(path, "INSERT INTO readers VALUES ('billing', 5)")
    assert (len(take(store, "output")), len(take(store, "mqtt", 10))) == (100, 10)
    old = path.rename(path.with_name("old.db"))
    add(store, [100])
    assert (seqs_in(old), seqs_in(path)) == (list(range(100)), list(range(10, 101)))
    assert (take(store, "output"), take(store, "mqtt", 2)) == ([100], [10, 11])
    assert store.file.positions() == {"output": 101, "mqtt": 12, "billing": 5}


def test_a_deleted_file_is_put_back_with_all_that_a_user_has_added(store, path):
    add(store, range(5))
    sql(path, "CREATE TABLE notes AS SELECT 'mine'")
    path.unlink()
    store.maintain()
    assert (seqs_in(path), sql(path, "SELECT * FROM notes")) == (list(range(5)), [("mine",)])
    assert list(path.parent.glob("*.db")) == [path]


def test_another_store_under_the_name_keeps_its_rows_and_the_readers_lose_none(store, path):
    add(store, range(10))
    in_flight = store.read("mqtt", 3)
    other_store(path, range(1000, 1005)).replace(path)
    store.maintain()
    store.advance("mqtt", in_flight.end)
    assert take(store, "mqtt") == [*range(1000, 1005), *range(10)]
    assert seqs_in(path.with_name("m.1.db")) == list(range(10))


@pytest.mark.parametrize("restored", ["older", "larger", "as large", "version 1"])
def test_messages_that_follow_a_restore_reach_the_readers(store, path, restored, caplog):
    add(store, range(5))
    if restored == "older":
        backup = backup_of(path)
    elif restored == "version 1":
        backup = shutil.copy(VERSION_1, path.with_name("backup.db"))
    else:
        backup = other_store(path, range(1000, 1020 if restored == "larger" else 1010))
    add(store, range(5, 10))
    take(store, "output"), take(store, "mqtt", 7)
    restore(backup, path)
    assert add(store, [10, 11]) == 2
    assert [take(store, name)[-2:] for name in READERS] == [[10, 11]] * 2
    assert sql(path, "SELECT min(id) > 10 FROM messages WHERE seq IN (10, 11)") == [(1,)]
    assert store.losses == 1
    assert "was restored or rewritten by another program" in caplog.text
    assert "mqtt may lack the last 3" in caplog.text


def test_a_position_beyond_the_last_id_makes_no_reader_pass_over_new_messages(path):
    Store(path, READERS).close()
    sql(path, "UPDATE readers SET position = 1000")
    with closing(Store(path, READERS)) as store:
        add(store, [1])
        assert take(store, "mqtt") == [1]


@pytest.mark.parametrize("moment", ["before the commit", "after it"])
@pytest.mark.parametrize("change", ["moved", "deleted", "restored"])
def test_a_change_during_a_commit_loses_nothing(store, path, monkeypatch, moment, change):
    backup, real_add = backup_of(path), store.file.add
    changes = {
        "moved": lambda: path.rename(path.with_name("old.db")),
        "deleted": path.unlink,
        "restored": lambda: restore(backup, path),
    }

    def add_and_change(messages):
        monkeypatch.undo()
        if moment == "before the commit":
            changes[change]()
            return real_add(messages)
        result = real_add(messages)
        changes[change]()
        return result

    add(store, [0])
    monkeypatch.setattr(store.file, "add", add_and_change)
    assert add(store, [1]) == 1
    assert seqs_in(path)[-1] == take(store, "mqtt")[-1] == 1


def test_a_row_that_only_a_deleted_file_has_confirms_no_message(store, path, monkeypatch):
    def fail():
        raise RunError("no room")

    def delete_and_add(messages, real_add=store.file.add):
        path.unlink()
        return real_add(messages)

    monkeypatch.setattr(store.file, "add", delete_and_add)
    monkeypatch.setattr(store.file.database, "put_back", fail)
    question = Batch(questions=[(7, 0)])
    assert (add(store, [0]), list(store.keep(question)[0].held)) == (0, [])
    monkeypatch.undo()
    store.maintain()
    assert store.keep(question)[0].held == [(7, 0)]


def test_a_skip_that_cannot_be_saved_is_saved_later_and_repeats_nothing(store, path):
    add(store, range(6))
    take(store, "output")
    sql(path, "CREATE TRIGGER t BEFORE INSERT ON skipped BEGIN SELECT RAISE(FAIL, 'full'); END")
    store.advance("mqtt", store.read("mqtt", 3).end, skipped=[2])
    assert (take(store, "mqtt", 1), store.file.positions()["mqtt"]) == ([3], 0)
    path.rename(path.with_name("old.db"))
    store.maintain()
    assert take(store, "mqtt") == [4, 5]
    assert [entry.message.seq for entry in store.read_skipped("mqtt", 9, 0)] == [1]


def test_a_damaged_store_can_be_moved_out_of_the_way(store, path, caplog):
    add(store, range(3))
    sql(path, "UPDATE messages SET device = 'door' WHERE id = 2")
    path.rename(path.with_name("old.db"))
    assert (add(store, [3]), take(store, "mqtt")) == (1, [3])
    assert "readers will lack the old file's remaining messages" in caplog.text


def test_a_stop_names_the_wal_that_a_moved_file_still_needs(path):
    store = Store(path, READERS)
    with closing(sqlite3.connect(path, isolation_level=None)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT count(*) FROM messages").fetchall()
        add(store, [1])
        old = path.rename(path.with_name("old.db"))
        with pytest.raises(RunError, match=r"m\.db-wal has the latest .* They belong together"):
            store.close()
    path.with_name("m.db-wal").rename(f"{old}-wal")
    assert seqs_in(old) == [1]


def test_a_synced_transaction_asks_sqlite_to_wait_for_the_disk(store):
    with store.file.database.transaction(sync=True) as connection:
        assert connection.execute("PRAGMA synchronous").fetchall() == [(2,)]
