"""What an operator may do to the store of a running station."""

import re
import shutil
import sqlite3
import stat
from contextlib import closing

import pytest

from tests.operation.rig import PATIENT, needs_broker, numbered, restore, sql, stored, texts_in
from tests.support import ROOT, commonack, json_lines, wait_until

ANY_PORT = "--listen", "127.0.0.1:0"
DONE = "finished with the old file"


@pytest.fixture
def store(tmp_path):
    (tmp_path / "data").mkdir(0o700)
    return tmp_path / "data/m.db"


@pytest.fixture
def running(site, store):
    """A station and a sensor that has had 40 lines acknowledged."""
    station = site.station("--store", store)
    sensor = site.sensor("--devices", 10, "--repair", *PATIENT)
    sensor.deliver(*numbered("before", 40))
    return station, sensor


def files_of(store):
    return list(store.parent.glob(f"{store.name}*"))


def move_alone(store):
    return store.rename(store.with_name("old.db"))


def move_with_side_files(store):
    (archive := store.parent / "archive").mkdir()
    for file in files_of(store):
        file.rename(archive / file.name)
    return archive / store.name


def move_folder(store):
    return store.parent.rename(store.parent.with_name("old")) / store.name


def move_and_create(store):
    moved = move_alone(store)
    store.touch()
    return moved


@pytest.mark.parametrize("move", [move_alone, move_with_side_files, move_folder, move_and_create])
def test_after_a_move_every_acked_message_is_in_one_of_the_files(running, store, move, tmp_path):
    station, sensor = running
    wait_until(lambda: sql(store, "SELECT position FROM readers") == [(40,)])
    moved = move(store)
    after = sensor.deliver(*numbered("after", 40))
    assert station.problems() == ""
    station.kill()
    # The moved file is whole without any side file.
    shutil.copy(moved, tmp_path / "alone.db")
    assert sorted(stored(tmp_path / "alone.db", store)) == sorted(sensor.given)
    assert sorted(stored(store)) == sorted(after)
    assert sorted(texts_in(station.out)) == sorted(sensor.given)
    assert sql(store, "SELECT min(id) FROM messages") == [(41,)]


def delete_all(store):
    for file in files_of(store):
        file.unlink()


def replace_by_backup(store):
    backup = store.with_name("backup.db")
    sql(store, "VACUUM INTO ?", str(backup))
    sql(backup, "DELETE FROM messages WHERE id > 10")
    sql(backup, "UPDATE readers SET position = 10")
    backup.replace(store)


@pytest.mark.parametrize(
    "delete",
    [
        delete_all,
        lambda store: store.unlink(),
        lambda store: shutil.rmtree(store.parent, ignore_errors=True),
    ],
    ids=["all", "file", "folder"],
)
def test_after_a_deletion_what_the_station_still_holds_is_saved(running, store, delete):
    station, sensor = running
    delete(store)
    sensor.deliver(*numbered("after", 40))
    station.await_message(DONE)
    station.kill()
    assert sorted(stored(store)) == sorted(texts_in(station.out)) == sorted(sensor.given)
    assert stat.S_IMODE(store.parent.stat().st_mode) == 0o700


def test_a_store_that_is_replaced_is_saved_beside_the_one_that_takes_its_name(running, store):
    station, sensor = running
    replace_by_backup(store)
    after = sensor.deliver(*numbered("after", 40))
    station.await_message("its messages are all in .*m.1.db now")
    station.kill()
    assert sorted(stored(store.with_name("m.1.db"))) == sorted(sensor.given[:40])
    assert set(after) < set(stored(store))
    assert set(texts_in(station.out)) == set(sensor.given)


@pytest.mark.parametrize("kind", ["wal", "shm", "lock"])
def test_a_deleted_side_file_costs_nothing_even_if_the_station_is_killed(
    site, running, store, kind
):
    station, sensor = running
    store.with_name(f"m.db-{kind}").unlink()
    sensor.deliver(*numbered("after", 10))
    second = commonack("basestation", *site.basic, *ANY_PORT, "--store", store, status=2)
    assert "in use by another commonack" in second.stderr
    station.kill()
    assert sorted(stored(store)) == sorted(sensor.given)


def test_a_new_store_is_as_private_as_the_old(running, store):
    store.chmod(0o600)
    move_alone(store)
    running[0].await_message(DONE)
    assert stat.S_IMODE(store.stat().st_mode) == 0o600


def test_a_store_that_is_moved_back_takes_over_again(running, store):
    station, sensor = running
    moved = move_alone(store)
    sensor.deliver(*numbered("between", 10))
    station.await_message(DONE)
    moved.replace(store)
    sensor.deliver(*numbered("after", 10))
    station.stop()
    assert set(stored(store, store.with_name("m.1.db"))) == set(sensor.given)
    assert set(texts_in(station.out)) == set(sensor.given)


@pytest.mark.parametrize("content", ["nothing", "older copy", "backup"])
@pytest.mark.parametrize("remedy", ["restart", "move it away"])
def test_a_store_that_is_overwritten_in_place_stops_acks_and_is_left_as_it_is(
    site, store, content, remedy
):
    sensor = site.sensor("--repair", *PATIENT)
    station = site.station("--store", store)
    sensor.deliver("first")
    station.stop()
    sql(store, "VACUUM INTO ?", str(backup := site.folder / "backup.db"))
    other = {"nothing": b"", "older copy": store.read_bytes(), "backup": backup.read_bytes()}
    station = site.station("--store", store)
    sensor.deliver("second")
    sql(store, "PRAGMA wal_checkpoint")
    sensor.deliver("third")
    store.write_bytes(other[content])
    station.await_problem("was overwritten while in use. To use what is there now, restart")
    assert site.sensor("--max-tx", 3).send("refused") == []
    assert "messages up to id 3 may be lost" in station.messages
    assert b"third" in store.with_name("m.db-wal.1.old").read_bytes()
    if remedy == "restart":
        station.stop()
        assert store.read_bytes() == other[content]
        site.station("--store", store)
    else:
        assert move_alone(store).read_bytes() == other[content]
    sensor.deliver("fourth")
    kept = ["first"] if remedy == "restart" and content != "nothing" else []
    assert stored(store) == [*kept, "fourth"]


@needs_broker
def test_messages_that_follow_a_restore_reach_the_output_and_the_broker(site, broker, store):
    broker.start()
    broker.subscribe()
    station = site.station("--store", store, "--mqtt", broker.url, "--keep", "1s")
    sensor = site.sensor("--devices", 50, "--repair", *PATIENT)
    sql(store, "VACUUM INTO ?", str(backup := site.folder / "backup.db"))
    broker.await_texts(sensor.deliver(*numbered("before", 300)))
    restore(backup, store)
    broker.await_texts(after := sensor.deliver(*numbered("after", 300)))
    station.stop()
    assert set(after) < set(texts_in(station.out))
    assert "was restored or rewritten by another program" in station.messages


def test_the_guides_backup_ends_while_messages_are_stored_and_can_be_restored(site, store):
    guide = (ROOT / "docs/how-to/long-running.md").read_text()
    [statement] = re.findall(r'messages.db "(.*) \'/srv/backup/messages.db\'"', guide)
    station = site.station("--store", store, "--round-ms", 10)
    site.device("--devices", 20, "--arrivals", 5)
    site.sensor("--repair", *PATIENT).deliver("before")
    with closing(sqlite3.connect(store)) as connection:
        rounds = []

        def wait_for_a_commit():
            """`.backup` would start again each time."""
            if len(rounds) < 5:
                rounds.append(delivered := station.metric("messages_delivered_total"))
                wait_until(lambda: station.metric("messages_delivered_total") > delivered)

        connection.set_progress_handler(wait_for_a_commit, 50)
        connection.execute(f"{statement} ?", [str(backup := site.folder / "backup.db")])
    assert (len(rounds), station.problems()) == (5, "")
    station.stop()
    delete_all(store)
    shutil.copy(backup, store)
    site.station("--store", store).stop()
    assert sql(store, "SELECT count(*) FROM messages WHERE data = ?", b"before") == [(1,)]


def test_other_programs_may_checkpoint_vacuum_and_touch_the_store(running, store):
    station, sensor = running
    for n, statement in enumerate(["PRAGMA wal_checkpoint(TRUNCATE)", "VACUUM"] * 2):
        with closing(sqlite3.connect(store, timeout=60, isolation_level=None)) as connection:
            connection.execute(statement)
        store.touch()
        sensor.deliver(*numbered(n, 10))
    station.stop()
    assert sorted(stored(store)) == sorted(sensor.given)
    assert list(store.parent.glob("*.db")) == [store]


def test_while_its_name_is_taken_nothing_is_acknowledged_and_health_says_why(site, running, store):
    station, sensor = running
    (notes := store.with_name("notes")).write_text("not a database\n" * 99)
    notes.replace(store)
    station.await_problem("file is not a database; nothing new is acknowledged")
    assert site.sensor("--max-tx", 3).send("refused") == []
    assert store.read_text() == "not a database\n" * 99
    store.unlink()
    sensor.deliver("after")
    station.await_health()
    station.stop()
    assert set(stored(store.with_name("m.1.db"), store)) == set(sensor.given)


def test_a_deleted_store_whose_name_is_taken_is_saved_beside_it_at_the_stop(running, store):
    station, sensor = running
    (notes := store.with_name("notes")).write_text("not a database\n" * 99)
    notes.replace(store)
    station.stop()
    assert sorted(stored(store.with_name("m.1.db"))) == sorted(sensor.given)
    assert "its messages are all in" in station.messages


def test_a_move_waits_for_a_program_that_is_reading_an_older_state(running, store):
    station, sensor = running
    with closing(sqlite3.connect(store, isolation_level=None)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT count(*) FROM messages").fetchall()
        sensor.deliver("unseen by the reader")
        moved = move_alone(store)
        station.await_problem("waits for another program to finish")
    sensor.deliver("after")
    station.kill()
    assert set(stored(moved, store)) == set(sensor.given)


def snapshot(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize("left", ["nothing", "an empty file", "another store"])
def test_a_wal_without_its_database_is_explained_and_left_alone(site, running, store, left):
    station, sensor = running
    site.station("--store", site.folder / "other.db", "--listen", "127.0.0.1:0").stop()
    station.kill()
    moved = move_alone(store)
    if left == "an empty file":
        store.touch()
    elif left == "another store":
        (site.folder / "other.db").rename(store)
    before = snapshot(store.parent)
    options = *site.basic, *ANY_PORT, "--store", store
    refused = site.start("station", [*site.command, "basestation", *options])
    refused.finish(2)
    for messages in (refused.messages, commonack("messages", store, status=2).stderr):
        assert "Move the file that was m.db back, or rename m.db-wal" in messages
    assert snapshot(store.parent) == before
    store.with_name("m.db-wal").rename(f"{moved}-wal")
    assert len(json_lines(commonack("messages", moved).stdout)) == len(sensor.given)
    site.station("--store", store).stop()


def test_a_copy_of_a_crashed_stations_folder_opens(site, running, store):
    station, sensor = running
    station.kill()
    copy = shutil.copytree(store.parent, site.folder / "restored") / store.name
    site.station("--store", copy).stop()
    assert sorted(stored(copy)) == sorted(sensor.given)


def test_a_store_that_is_moved_just_before_the_stop_is_whole(running, store):
    station, sensor = running
    moved = move_alone(store)
    station.stop()
    assert sorted(stored(moved)) == sorted(sensor.given)


def test_an_idle_station_with_long_rounds_notices_a_move(site, store):
    station = site.station("--store", store, "--round-ms", 1_000_000)
    move_alone(store)
    wait_until(store.exists)
    station.stop()
