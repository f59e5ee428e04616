"""--keep, on a real store with a made-up clock."""

import sqlite3
from contextlib import closing

import pytest

from commonack import InputError
from commonack.options.station import parse_duration
from commonack_basestation import Message, serve
from commonack_basestation.delivery.store import pruner
from commonack_basestation.delivery.store.pruner import Pruner
from commonack_basestation.delivery.store.store import Store
from tests.operation.rig import PATIENT, sql, stored
from tests.support import KEY, wait_until

DAY = 86400


class Clocks:
    """In place of the time module."""

    def __init__(self):
        self.elapsed, self.offset = 0, 1000 * DAY

    def monotonic(self):
        return self.elapsed

    def time(self):
        return self.elapsed + self.offset


@pytest.fixture
def clocks(monkeypatch):
    monkeypatch.setattr(pruner, "time", clocks := Clocks())
    return clocks


@pytest.fixture
def store(memory_folder):
    with closing(Store(memory_folder / "m.db")) as store:
        yield store.file


def add(store, clocks, *ages):
    """Rows of these ages in days, which the output has had."""
    first = store.last_id
    times = enumerate((clocks.time() - age * DAY for age in ages), first + 1)
    store.add([Message(7, 0, seq, 0, time, b"") for seq, time in times])
    store.save_readers({"output": first + len(ages)}, {})


def left_by(pruner, store):
    while pruner.step(store, 3):
        pass
    return [entry.id for entry in store.after(0, 1000)]


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("30d", 30 * DAY), (" 1H 30m", 5400), ("1.5 w", 10.5 * DAY), ("1s", 1), ("2D", 2 * DAY)],
)
def test_a_duration_is_read(text, seconds):
    assert parse_duration(text, "keep") == seconds


@pytest.mark.parametrize("text", ["", "30", "1M", "1mo", "-1d", "0d", "1,5d", "d", "1y", "5ms"])
def test_a_doubtful_duration_is_refused(text):
    with pytest.raises(InputError, match=r"keep: .*(write it like 30d|at least 1s)"):
        parse_duration(text, "keep")


async def test_keep_needs_a_store():
    with pytest.raises(InputError, match="keep: applies only with --store"):
        async with serve(KEY, print, keep="1d"):
            pass


def test_rows_are_deleted_as_they_come_of_age(store, clocks):
    add(store, clocks, *range(40, 20, -1))
    pruner = Pruner(30.5 * DAY, ())
    assert left_by(pruner, store) == list(range(11, 21))
    clocks.elapsed += 0.6 * DAY
    assert (left_by(pruner, store), pruner.deleted) == (list(range(12, 21)), 11)


def test_no_row_is_deleted_that_any_reader_lacks(store, clocks, caplog):
    add(store, clocks, *[9] * 20)
    store.save_readers({"mqtt": 15}, {(id, "mqtt"): True for id in (2, 3, 4, 5)})
    store.save_readers({"billing": 10}, {})
    pruner = Pruner(DAY, ())
    assert left_by(pruner, store) == [2, 3, 4, 5, *range(11, 21)]
    assert caplog.text.count("the reader 'billing' has not had") == 1
    store.save_readers({"billing": 20}, {})
    assert left_by(pruner, store) == [2, 3, 4, 5, *range(16, 21)]
    store.save_readers({}, {(3, "mqtt"): False})
    clocks.elapsed += DAY
    assert left_by(pruner, store) == [2, 4, 5, *range(16, 21)]


def test_rows_out_of_order_hold_up_no_others(store, clocks):
    add(store, clocks, *[-3650] * 5, 9, *[0] * 5, 9, 9)
    assert left_by(Pruner(DAY, ()), store) == [*range(1, 6), *range(7, 12)]


@pytest.mark.parametrize("steps", [[3650], [-3650, 3650], [31, -31]])
def test_a_step_of_the_wall_clock_deletes_nothing_early_and_keeps_nothing_for_good(
    store, clocks, steps
):
    pruner = Pruner(30 * DAY, ())
    add(store, clocks, 0)
    for step in steps:
        clocks.offset += step * DAY
        pruner.step(store, 3)
        add(store, clocks, 0)
    clocks.elapsed += 29 * DAY
    # A row that was stamped ten years early can't be told from an old one once the step is over.
    assert {1, len(steps) + 1} <= set(left_by(pruner, store))
    clocks.elapsed += 33 * DAY
    assert left_by(pruner, store) == []


def test_a_station_prunes_under_load_and_stops_at_a_readers_position(site, tmp_path):
    site.station("--store", path := tmp_path / "m.db").stop()
    with closing(sqlite3.connect(path)) as connection, connection:
        rows = ((f"{n * 2654435761 % 2**32:08x}", b"old %d" % n) for n in range(1, 20_001))
        connection.executemany("INSERT INTO messages VALUES (NULL, ?, '00', 0, 0, 0, ?)", rows)
        connection.execute("REPLACE INTO readers VALUES ('output', 20000), ('billing', 19990)")
    sensor = site.sensor(*PATIENT)
    station = site.station("--store", path, "--keep", "30d")
    sensor.deliver("a", "b")
    station.await_message("the reader 'billing' has not had")
    assert stored(path) == [*(f"old {n}" for n in range(19_991, 20_001)), "a", "b"]
    sql(path, "DELETE FROM readers WHERE name = 'billing'")
    wait_until(lambda: stored(path) == ["a", "b"])
    assert station.metric("messages_pruned_total") == 20_000
