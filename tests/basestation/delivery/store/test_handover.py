"""Readers and rows while one store file hands over to the next, step by step."""

import random

import pytest

from commonack import InputError
from commonack_basestation import Message
from commonack_basestation.delivery.backlog import RenumberedError
from commonack_basestation.delivery.store.backlog import StoreBacklog
from commonack_basestation.delivery.store.store import open_store
from commonack_basestation.delivery.store.store_file import read_store
from tests.operation.rig import sql


@pytest.fixture
def path(memory_folder):
    return memory_folder / "m.db"


def messages(seqs, device=7):
    return [Message(device, 0, seq, 0, 0, b"") for seq in seqs]


def seqs_in(path):
    return [message.seq for page in read_store(path) for message in page]


def take(reader, most):
    if entries := reader.peek(most):
        reader.advance(entries[-1].id)
    return [entry.message.seq for entry in entries]


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow
def test_whatever_is_moved_or_deleted_each_reader_gets_each_message_once_and_in_order(path, seed):
    rng, files, count = random.Random(seed), [path], 0
    with open_store(path) as store:
        readers = {StoreBacklog(store, name): [] for name in ("output", "mqtt")}
        for step in range(150):
            store.add(messages(range(count, count := count + rng.randrange(8))))
            for pace, (reader, seen) in zip((9, 3), readers.items(), strict=True):
                seen += take(reader, rng.randrange(pace))
            if (chance := rng.random()) < 0.05:
                files.append(path.rename(path.with_name(f"{step}.db")))
            elif chance < 0.1:
                path.unlink()
            store.hand_over(rng.randrange(1, 12))
        store.reopen_if_moved()
        while store.hand_over(50):
            pass
        for reader, seen in readers.items():
            assert seen + take(reader, count) == list(range(count))
    assert {seq for file in files for seq in seqs_in(file)} == set(range(count))


def test_a_reader_that_is_up_to_date_does_not_wait_for_anothers_backlog(path):
    with open_store(path) as store:
        output, mqtt = StoreBacklog(store, "output"), StoreBacklog(store, "mqtt")
        store.add(messages(range(100)))
        assert (len(take(output, 100)), len(take(mqtt, 10))) == (100, 10)
        path.rename(old := path.with_name("old.db"))
        store.add(messages([100]))
        assert (take(output, 9), take(mqtt, 9)) == ([100], [])
        with pytest.raises(InputError, match="in use"), open_store(old):
            pass
    # The stop has finished the handover, so the next start needs only the new file.
    assert (seqs_in(old), seqs_in(path)) == (list(range(100)), list(range(10, 101)))


def test_another_store_under_the_name_keeps_its_rows_and_its_readers_lose_none(path):
    with open_store(other := path.with_name("other.db")) as store:
        store.add(messages(range(1000, 1005), device=8))
    with open_store(path) as store:
        reader = StoreBacklog(store, "mqtt")
        store.add(messages(range(10)))
        in_flight = reader.peek(3)
        other.replace(path)
        with pytest.raises(RenumberedError):
            reader.advance(in_flight[-1].id)
        while store.hand_over(4):
            pass
        assert take(reader, 99) == [*range(1000, 1005), *range(10)]


def test_a_skip_that_cannot_be_saved_is_saved_later_and_repeats_nothing(path):
    with open_store(path) as store:
        reader = StoreBacklog(store, "mqtt")
        store.add(messages(range(6)))
        sql(path, "CREATE TRIGGER t BEFORE INSERT ON skipped BEGIN SELECT RAISE(FAIL, 'full'); END")
        reader.advance(3, skipped=[2])
        assert (take(reader, 1), store.file.positions()) == ([3], {"mqtt": 0})
        path.rename(path.with_name("old.db"))
        store.reopen_if_moved()
        while store.hand_over(4):
            pass
        assert take(reader, 9) == [4, 5]
        assert [entry.message.seq for entry in reader.peek_skipped(9, 0)] == [1]


def test_a_synced_transaction_asks_sqlite_to_wait_for_the_disk(path):
    with open_store(path) as store, store.file.database.transaction(sync=True) as connection:
        assert connection.execute("PRAGMA synchronous").fetchall() == [(2,)]
