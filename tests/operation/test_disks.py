"""A station whose disk is full, slow or failing."""

import os
import shutil
import signal

import pytest

from tests.operation.rig import PATIENT, needs_broker, numbered, sql, stored, texts_in
from tests.support import TIMEOUT, commonack, wait_until

FULL = "(No space left on device|disk is full).*; nothing new is acknowledged"


@pytest.fixture
def store(disk):
    return disk.folder / "m.db"


def long_lines(word, count):
    return [line.ljust(1000, ".") for line in numbered(word, count)]


def fill_up(filler, disk, station, sensor):
    """Returns the lines that were acknowledged before the disk was full."""
    acked = sensor.deliver(*long_lines("early", 300))
    if filler == "another program, nearly":
        disk.fill(0.94)
        return acked
    if filler == "another program":
        disk.fill()
    for batch in range(100):
        lines = long_lines(f"batch {batch}", 100)
        acked += (safe := sensor.send(*lines))
        if safe != lines:
            break
    station.await_message(FULL)
    return acked


def start(site, store, *options):
    station = site.station("--store", store, "--ack-bits", 4096, *options)
    return station, site.sensor("--devices", 100, "--repair", "--max-tx", 20)


@needs_broker
@pytest.mark.parametrize("filler", ["another program", "another program, nearly", "the store"])
@pytest.mark.parametrize("moved", ["m.db", "m.db*"])
def test_a_store_that_is_moved_off_a_full_disk_loses_nothing(
    site, broker, disk, store, filler, moved
):
    station, sensor = start(site, store, "--mqtt", broker.url)
    acked = fill_up(filler, disk, station, sensor)
    (bigger := site.folder / "bigger").mkdir()
    # So that it doesn't react between the moves of two files, as it seldom could to `mv`.
    station.popen.send_signal(signal.SIGSTOP)
    for file in list(disk.folder.glob(moved)):
        shutil.move(file, bigger)
    station.popen.send_signal(signal.SIGCONT)
    station.await_problem("cannot put back the store")
    if moved == "m.db":
        station.stop(1)
        assert f"{store}-wal has the latest messages" in station.messages
        assert "They belong together" in station.messages
        shutil.move(f"{store}-wal", bigger)
    else:
        station.stop()
        assert "-wal" not in station.messages
    assert "lost" not in station.messages
    assert sql(bigger / "m.db", "PRAGMA integrity_check") == [("ok",)]
    broker.start()
    broker.subscribe()
    site.station("--store", bigger / "m.db", "--mqtt", broker.url)
    broker.await_texts(acked)
    assert set(acked) <= set(stored(bigger / "m.db"))


@pytest.mark.parametrize("filler", ["another program", "the store"])
def test_a_store_is_whole_without_its_wal_once_nothing_more_fits(site, disk, store, filler):
    station, sensor = start(site, store)
    acked = fill_up(filler, disk, station, sensor)
    # A refused write empties the WAL into the main file, but a smaller one may fit after it, and is
    # then only in the WAL. So use up the room, until the last writes are all refused.
    while safe := sensor.send(*long_lines(f"after {len(acked)}", 100)):
        acked += safe
    assert set(acked) <= set(stored(shutil.copy(store, site.folder / "alone.db")))


def test_a_store_that_is_deleted_from_a_full_disk_is_put_back_once_there_is_room(site, disk, store):
    station, sensor = start(site, store)
    acked = fill_up("another program", disk, station, sensor)
    store.unlink()
    station.await_problem("cannot put back the store")
    disk.free()
    station.await_health()
    acked += sensor.deliver("after")
    assert set(acked) <= set(stored(store))


@needs_broker
@pytest.mark.parametrize("filler", ["another program", "the store"])
@pytest.mark.parametrize("interruption", [None, "stop", "kill"])
def test_a_full_disk_is_pruned_once_the_broker_is_back(
    site, broker, disk, store, filler, interruption
):
    options = "--mqtt", broker.url, "--keep", "2s"
    station, sensor = start(site, store, *options)
    acked = fill_up(filler, disk, station, sensor)
    if interruption:
        getattr(station, interruption)()
        disk.fill()
        station = site.station("--store", store, "--ack-bits", 4096, *options)
    broker.start()
    wait_until(lambda: stored(store) == [])
    station.await_health()
    assert station.metric("messages_published_total") >= len(acked)
    sensor.deliver(*long_lines("after", 100))
    assert station.messages.count("the store works again") <= 1


def test_with_a_store_an_output_on_a_full_disk_waits_and_catches_up(site, disk):
    output = disk.folder / "out.jsonl"
    station, sensor = start(site, site.folder / "m.db", "--output", output)
    disk.fill()
    lines = sensor.deliver(*numbered("line", 200))
    station.await_problem("No space left on device; its messages wait in the store")
    disk.free()
    station.await_health()
    assert sorted(texts_in(output)) == sorted(lines)


def test_a_disk_whose_syncs_take_a_second_is_named_and_rounds_go_on(site, tmp_path, syncs):
    station = site.station(
        "--store", tmp_path / "m.db", "--output", os.devnull, env=syncs.environment
    )
    sensor = site.sensor("--devices", 300, "--repair", *PATIENT)
    syncs.slow_down(1)
    lines = sensor.deliver(*numbered("line", 300))
    station.await_problem("m.db takes over 0.26 s, so messages are acknowledged only when")
    assert "warning: a commit to the store" in station.messages
    assert sorted(stored(tmp_path / "m.db")) == sorted(lines)
    syncs.mend()
    station.await_health()


def test_while_a_commit_hangs_uplinks_are_read_and_health_and_signals_answered(
    site, tmp_path, syncs
):
    station = site.station("--store", tmp_path / "m.db", env=syncs.environment)
    syncs.slow_down(10 * TIMEOUT)
    assert site.sensor("--repair", "--max-tx", 20).send("unsafe") == []
    assert "check its disk" in station.problems()
    assert station.metric("uplinks_received_total") >= 10
    station.hang_up()
    station.await_message("SIGHUP")
    station.popen.terminate()
    station.await_message("waiting for the store")


def test_nothing_is_acknowledged_while_syncs_fail(site, tmp_path, syncs):
    station = site.station("--store", tmp_path / "m.db", env=syncs.environment)
    sensor = site.sensor("--repair", "--max-tx", 20)
    sensor.deliver("before")
    syncs.fail()
    assert sensor.send("refused") == []
    assert "disk I/O error; nothing new is acknowledged" in station.problems()
    syncs.mend()
    station.await_health()
    sensor.deliver("after")
    station.stop()
    assert stored(tmp_path / "m.db") == ["before", "after"]


def test_a_store_that_could_not_be_made_while_syncs_failed_can_be_made_later(site, syncs):
    store = "--store", site.folder / "m.db"
    syncs.fail()
    arguments = "basestation", *site.basic, "--listen", site.address, *store
    assert "disk I/O error" in commonack(*arguments, status=2, env=syncs.environment).stderr
    site.station(*store).stop()


@pytest.mark.parametrize("option", ["--output", "--log", "--pcap"])
def test_a_second_station_is_refused_the_file_of_the_first_also_after_a_rotation(site, option):
    file = site.folder / "file"
    site.station(option, file)
    for word in ("before", "after"):
        site.sensor(*PATIENT).deliver(word)
        wait_until(lambda: file.exists() and file.stat().st_size)
        inode = file.stat().st_ino
        second = "basestation", *site.basic, "--listen", "127.0.0.1:0", option, file
        assert "in use by another commonack" in commonack(*second, status=2).stderr
        assert file.stat().st_ino == inode
        file.rename(site.folder / word)
