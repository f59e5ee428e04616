"""The index of names, with parts of eight ids so that a few messages fill many."""

import sqlite3
from contextlib import closing

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from commonack.ids import join_number
from commonack_basestation import Message
from commonack_basestation.core.values import Batch
from commonack_basestation.delivery.store import name_index
from commonack_basestation.delivery.store.store import Store


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(name_index, "PART_BITS", 3)
    monkeypatch.setattr(name_index, "_SLOTS", 4)
    monkeypatch.setattr("commonack_basestation.delivery.store.store._STEP_ROWS", (1, 1))


def sql(path, statement, *values):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement, values).fetchall()


def message(device, boot, seq, data=b"x"):
    return Message(device, boot, seq, 0, 0, data)


def name_of(message):
    return message.device, message.boot, message.seq


def in_turns(count, first=0):
    return [message(n % 5, 1, n // 5) for n in range(first, first + count)]


def holds(store, device, boot, seq):
    return store.file.holds((device, join_number(boot, seq)))


def finish_maintenance(store):
    while store.maintain():
        pass
    assert not store.incidents


def add(store, messages):
    """Returns the changed copies."""
    _, _, changed = store.file.add(messages)
    store.maintain()
    return changed


def open_store(path):
    return closing(Store(path))


NAMES = [(device, boot, seq) for device in range(3) for boot in range(2) for seq in range(9)]
BATCHES = st.lists(st.tuples(st.sampled_from(NAMES), st.sampled_from([b"", b"b"])), max_size=20)
DELETIONS = st.tuples(st.integers(0, 60), st.integers(0, 30))
STEPS = st.one_of(BATCHES, BATCHES, DELETIONS, st.sampled_from(["tidy", "unlink", "read"]))


@settings(max_examples=150, deadline=None, suppress_health_check=list(HealthCheck))
@given(runs=st.lists(st.lists(STEPS, max_size=10), max_size=4))
def test_the_store_behaves_as_with_a_unique_index(tmp_path_factory, runs):
    path, expected = tmp_path_factory.mktemp("store") / "db", {}
    for steps in runs:
        with open_store(path) as store:
            for step in steps:
                if isinstance(step, list):
                    batch = [message(*name, data) for name, data in step]
                    changed = [
                        m for m in batch if expected.setdefault(name_of(m), m.data) != m.data
                    ]
                    assert add(store, batch) == changed
                elif isinstance(step, tuple):
                    which = "FROM messages WHERE id BETWEEN ?1 AND ?1 + ?2"
                    for device, boot, seq in sql(path, f"SELECT device, boot, seq {which}", *step):
                        del expected[int(device, 16), int(boot, 16), seq]
                    sql(path, f"DELETE {which}", *step)
                elif step == "read":
                    assert {name for name in NAMES if holds(store, *name)} == expected.keys()
                else:
                    if step == "unlink":
                        path.unlink()
                    finish_maintenance(store)
            assert {name for name in NAMES if holds(store, *name)} == expected.keys()
        assert sql(path, "SELECT count(*) FROM messages") == [(len(expected),)]


def test_memory_holds_only_a_parts_worth_of_names(tmp_path):
    for run in range(3):
        with open_store(tmp_path / "db") as store:
            for first in range(run * 99, run * 99 + 99, 3):
                add(store, in_turns(3, first))
                [(held,)] = store.file.database.read("SELECT count(*) FROM buffered")
                assert held <= 8 + 3
    assert sql(tmp_path / "db", "SELECT count(*) FROM commonack_names") == [(297 - held,)]


def test_the_names_of_deleted_messages_go_too(tmp_path):
    with open_store(path := tmp_path / "db") as store:
        for boot in range(20):
            add(store, [message(7, boot, seq) for seq in range(5)])
        sql(path, "DELETE FROM messages WHERE id != 42 AND id < 88")
        finish_maintenance(store)
        assert sql(path, "SELECT DISTINCT part FROM commonack_names") == [(42 // 8,), (88 // 8,)]
        boots = [int(boot, 16) for (boot,) in sql(path, "SELECT boot FROM commonack_boots")]
        assert boots == [7, 8, 9, 17, 18]
        assert holds(store, 7, 8, 1)


@pytest.mark.parametrize("table", ["messages", "commonack_names"])
def test_a_write_that_fails_leaves_no_trace_in_the_index(tmp_path, table):
    with open_store(path := tmp_path / "db") as store:
        add(store, in_turns(12))
        sql(path, f"CREATE TRIGGER t AFTER INSERT ON {table} BEGIN SELECT RAISE(ABORT, 'no'); END")
        taken = store.keep(Batch(in_turns(12, 12)))[0].taken
        store.maintain()
        assert (taken, store.incidents["store_errors"] > 0) == (12 * (table != "messages"), True)
        sql(path, "DROP TRIGGER t")
        held = [holds(store, *name_of(m)) for m in in_turns(24)]
        assert held == [True] * 12 + [bool(taken)] * 12
        assert add(store, in_turns(24)) == []
    assert sql(path, "SELECT count(*) FROM messages") == [(24,)]


@pytest.mark.parametrize("change", ["device = CAST(x'ff' AS TEXT)", "seq = 'x'", "seq = 1e99"])
def test_an_edited_row_does_not_stop_the_index(tmp_path, change):
    with open_store(path := tmp_path / "db") as store:
        add(store, in_turns(3))
    sql(path, f"UPDATE messages SET {change} WHERE id = 2")
    for _ in range(2):
        with open_store(path) as store:
            for one in in_turns(30, 3):
                add(store, [one])
    assert sql(path, "SELECT count(*) FROM messages") == [(33,)]
