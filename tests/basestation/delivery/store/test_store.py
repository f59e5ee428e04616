"""The store behind the station's core."""

import sqlite3
from contextlib import closing, contextmanager
from functools import partial

import pytest

from commonack import InputError
from commonack_basestation import Message
from commonack_basestation.delivery.store.store import Store
from commonack_basestation.delivery.store.store_file import read_store
from commonack_device.state import open_state
from tests.support import close_round, gap_token, keeping_in, new_station, token, uplink


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a store?#%.db"


def open_store(path):
    return closing(Store(path))


@contextmanager
def stored_station(path, first_round=100):
    """Yields a function that plays a round of the given uplinks."""
    with open_store(path) as store:
        yield partial(close_round, new_station(first_round, has_store=True), keep=keeping_in(store))


def stored(path):
    return [message for page in read_store(path) for message in page]


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(statement)


def test_a_copy_after_a_restart_is_acknowledged_but_not_stored_again(path):
    for round in (100, 5000):
        with stored_station(path, round) as play:
            _, ack = play(uplink(2**64 - 1, 2**64 - 1, round, b"\0\xff"))
            assert token(2**64 - 1, 2**64 - 1, round) in ack
            assert stored(path) == [Message(2**64 - 1, 2**40 - 1, 2**24 - 1, 100, 0, b"\0\xff")]


def test_a_restarted_station_answers_repair_from_the_store(path):
    with stored_station(path) as play:
        play(uplink(7, 0, 100), uplink(8, 1, 100))
    with stored_station(path, 5000) as play:
        _, ack = play(*(uplink(device, 2, 5000, mask=0b10) for device in (7, 8)))
    assert token(7, 2, 5000) in ack
    assert gap_token(8, 2, 5000) in ack


def test_while_the_store_cannot_be_written_nothing_new_is_acknowledged(path, caplog):
    with stored_station(path) as play, closing(sqlite3.connect(path)) as other:
        play(uplink(7, 0, 100))
        other.execute("BEGIN IMMEDIATE")
        for round in (101, 102):
            asking = uplink(8, 0, round, None) if round == 102 else uplink(8, 0, round)
            closed, ack = play(uplink(7, 0, round), uplink(9, 0, round), asking)
            assert closed.messages == []
            assert [token(device, 0, round) in ack for device in (7, 8, 9)] == [True, False, False]
        other.rollback()
        assert token(8, 0, 103) in play(uplink(8, 0, 103))[1]
    assert [message.device for message in stored(path)] == [7, 8]
    assert caplog.text.count("database is locked; nothing new is acknowledged") == 1


def test_a_round_is_stored_whole_or_not_at_all(path):
    with stored_station(path) as play:
        execute(
            path,
            "CREATE TRIGGER fail BEFORE INSERT ON messages WHEN new.device = '00000008'"
            " BEGIN SELECT RAISE(FAIL, 'no room'); END",
        )
        _, ack = play(uplink(7, 0, 100), uplink(8, 0, 100))
    assert (ack.k, stored(path)) == (0, [])


def make_state(path):
    with open_state(path):
        pass


def make_later(path):
    with open_store(path):
        execute(path, "PRAGMA user_version = 4")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: path.write_text('{"device": "07"}\n' * 99), "file is not a database"),
        (lambda path: path.write_text("x"), "is not a commonack store"),
        (lambda path: execute(path, "CREATE TABLE messages (text)"), "not a commonack store"),
        (make_state, "not a commonack store"),
        (make_later, "version 4 store; upgrade"),
    ],
    ids=["text", "one byte", "foreign", "state", "later"],
)
def test_another_file_is_refused_and_left_as_it_was(path, make, cause):
    make(path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=cause), open_store(path):
        pass
    with pytest.raises(InputError, match=cause):
        stored(path)
    assert path.read_bytes() == before


def test_a_second_writer_is_refused_under_any_name(path, tmp_path):
    (tmp_path / "link").symlink_to(path)
    with open_store(path), pytest.raises(InputError, match="in use"), open_store(tmp_path / "link"):
        pass


@pytest.mark.parametrize("change", ["device = 'door'", "boot = '-1'", "seq = 'x'", "data = 5"])
def test_a_damaged_row_is_named(path, change):
    with stored_station(path) as play:
        play(uplink(7, 0, 100))
    execute(path, f"UPDATE messages SET {change}")
    with pytest.raises(InputError, match="damaged row"):
        stored(path)
