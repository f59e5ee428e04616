"""The store and the output behind the station's core."""

import os
import sqlite3
from contextlib import closing, contextmanager

import pytest

from commonack import InputError
from commonack_basestation import Message
from commonack_basestation.core.message import StalledError
from commonack_basestation.delivery import json_output
from commonack_basestation.delivery.direct_sink import DirectSink
from commonack_basestation.delivery.json_output import open_output
from commonack_basestation.delivery.store.sink import StoreSink
from commonack_basestation.delivery.store.store import open_store
from commonack_basestation.delivery.store.store_file import read_store
from commonack_device.state import open_state
from tests.support import close_round, gap_token, json_lines, new_station, token, uplink


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a store?#%.db"


@contextmanager
def stored_station(path, first_round=100, deliver=lambda messages: None):
    with open_store(path) as store:
        yield new_station(first_round, sink=StoreSink(deliver, store))


def stored(path):
    return [message for page in read_store(path) for message in page]


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(statement)


def test_a_copy_after_a_restart_is_acknowledged_but_not_stored_or_delivered_again(path):
    delivered = []
    for round in (100, 5000):
        with stored_station(path, round, delivered.extend) as station:
            _, ack = close_round(station, uplink(2**64 - 1, 2**64 - 1, round, b"\0\xff"))
            assert token(2**64 - 1, 2**64 - 1, round) in ack
            assert stored(path) == [Message(2**64 - 1, 2**40 - 1, 2**24 - 1, 100, 0, b"\0\xff")]
    assert delivered == stored(path)


def test_a_restarted_station_answers_repair_from_the_store(path):
    with stored_station(path) as station:
        close_round(station, uplink(7, 0, 100), uplink(8, 1, 100))
    with stored_station(path, 5000) as station:
        _, ack = close_round(station, *(uplink(device, 2, 5000, mask=0b10) for device in (7, 8)))
    assert token(7, 2, 5000) in ack
    assert gap_token(8, 2, 5000) in ack


def test_while_the_store_cannot_be_written_nothing_new_is_acknowledged(path, caplog):
    with stored_station(path) as station, closing(sqlite3.connect(path)) as other:
        close_round(station, uplink(7, 0, 100))
        other.execute("BEGIN IMMEDIATE")
        for round in (101, 102):
            asking = uplink(8, 0, round, None) if round == 102 else uplink(8, 0, round)
            closed, ack = close_round(station, uplink(7, 0, round), uplink(9, 0, round), asking)
            assert closed.messages == []
            assert [token(device, 0, round) in ack for device in (7, 8, 9)] == [True, False, False]
        other.rollback()
        assert token(8, 0, 103) in close_round(station, uplink(8, 0, 103))[1]
    assert [message.device for message in stored(path)] == [7, 8]
    assert caplog.text.count("database is locked; nothing new is acknowledged") == 1


def test_a_round_is_stored_whole_or_not_at_all(path):
    with stored_station(path) as station:
        execute(
            path,
            "CREATE TRIGGER fail BEFORE INSERT ON messages WHEN new.device = '00000008'"
            " BEGIN SELECT RAISE(FAIL, 'no room'); END",
        )
        _, ack = close_round(station, uplink(7, 0, 100), uplink(8, 0, 100))
    assert (ack.k, stored(path)) == (0, [])


def test_what_was_stored_but_not_delivered_is_delivered_at_the_next_start(path):
    def crash(messages):
        raise SystemExit

    with pytest.raises(SystemExit), stored_station(path, deliver=crash) as station:
        close_round(station, uplink(7, 0, 100))
    delivered = []
    for _ in range(2):
        with stored_station(path, deliver=delivered.extend) as station:
            close_round(station)
    assert [message.device for message in delivered] == [7]


def test_old_rows_may_be_deleted(path):
    delivered = []
    with stored_station(path, deliver=delivered.extend) as station:
        close_round(station, uplink(7, 0, 100))
        execute(path, "DELETE FROM messages")
        close_round(station, uplink(7, 1, 101))
    assert [message.seq for message in delivered] == [0, 1]


@pytest.fixture
def pipe(tmp_path, monkeypatch):
    """An urgent output, and a function that reads the sequence numbers in its pipe."""
    monkeypatch.setattr(json_output, "PATIENCE_SECONDS", 0.01)
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    with open_output(tmp_path / "pipe", urgent=True) as deliver:
        yield deliver, lambda: [line["seq"] for line in json_lines(os.read(reader, 2**21).decode())]
    os.close(reader)


def burst(round, numbers=range(200)):
    return [uplink(7, number, round, bytes(1200)) for number in numbers]


def test_only_what_a_slow_reader_has_room_for_is_acknowledged(pipe):
    deliver, read = pipe
    sink = DirectSink(deliver)
    station, unacknowledged, seen = (
        new_station(sink=sink, ack_bits=6400),
        range(200),
        [],
    )
    for round in range(100, 200):
        _, ack = close_round(station, *burst(round, unacknowledged))
        acked = [number for number in unacknowledged if token(7, number, round) in ack]
        assert read() == acked
        seen += acked
        if not (unacknowledged := [n for n in unacknowledged if n not in acked]):
            break
    assert seen == list(range(200))
    assert sink.incidents == {"output_stalls": round - 100}
    assert round > 100


def test_with_a_store_a_slow_reader_holds_no_ack_back_and_catches_up(path, pipe):
    deliver, read = pipe
    with stored_station(path, deliver=deliver) as station:
        assert close_round(station, *burst(100))[1].k == 200
        seen = read()
        while len(seen) < 200:
            close_round(station)
            seen += read()
    assert seen == list(range(200))


def test_a_reader_that_has_stopped_is_offered_only_a_few_rows_each_round(path):
    offers, room = [], 0

    def deliver(messages):
        offers.append(len(messages))
        if len(messages) > room:
            raise StalledError(room, "the reader has stopped")

    with stored_station(path, deliver=deliver) as station:
        close_round(station, *burst(100))
        close_round(station)
        room = 200
        for _ in range(3):
            close_round(station)
    assert offers == [200, 16, 16, 184]


def make_state(path):
    with open_state(path):
        pass


def make_later(path):
    with open_store(path):
        execute(path, "PRAGMA user_version = 3")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: path.write_text('{"device": "07"}\n' * 99), "file is not a database"),
        (lambda path: path.write_text("x"), "is not a commonack store"),
        (lambda path: execute(path, "CREATE TABLE messages (text)"), "not a commonack store"),
        (make_state, "not a commonack store"),
        (make_later, "version 3 store; upgrade"),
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
    with stored_station(path) as station:
        close_round(station, uplink(7, 0, 100))
    execute(path, f"UPDATE messages SET {change}")
    with pytest.raises(InputError, match="damaged row"):
        stored(path)
