"""The operator of test_soak.py: what can happen to a network, and how an operator responds.

It runs a station, a broker and two sensors on two hosts. It also keeps track of which messages its
own actions have destroyed, since the station can't be blamed for losing those.
"""

import gzip
import itertools
import os
import random
import re
import shutil
import sqlite3
import threading
import time
from collections import defaultdict
from contextlib import closing, suppress

from tests.operation.rig import Broker, numbered, restore, sql, stored
from tests.support import TIMEOUT, wait_until

ADDRESS = "10.0.1.1:17440"
LINES_A_SECOND = 100
SENSORS = 2
RECOVERY_SECONDS = 60
# What a station says, in today's words and in those of 0.2.0.
FINISHED = "finished with the old file|has all that it needs of the old file"
DELETED = "was deleted"
RESTORED = "was restored"
UNREAD = """SELECT (SELECT count(*) FROM skipped) + count(*) FROM messages
    WHERE id > (SELECT min(position) FROM readers)"""
# Where each acknowledged line must end up.
PLACES = "files", "output", "broker"


def comes_true(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True


class PipeReader:
    """The program behind an --output pipe. It keeps all that it reads, and may get stuck or die."""

    def __init__(self, path, copy):
        self.is_stuck = self.is_dead = False
        os.mkfifo(path)
        pipe = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        self._thread = threading.Thread(target=self._read, args=[pipe, copy], daemon=True)
        self._thread.start()

    def die(self):
        self.is_dead = True
        self._thread.join()

    def _read(self, pipe, copy):
        with copy.open("ab", buffering=0) as file:
            while not self.is_dead:
                time.sleep(0.02)
                with suppress(BlockingIOError):
                    file.write(b"" if self.is_stuck else os.read(pipe, 2**20))
        os.close(pipe)


class Operator:
    """Each method that `ACTIONS` names is one thing that happens to a network.

    One that can't be done at the moment, such as moving a store that is gone, returns False.

    Attributes:
        excused: for each place, the lines that the operator destroyed, as the station said.
        faults: what the station did wrong, apart from losing messages.
    """

    def __init__(self, site, hosts, disk, syncs, command):
        self.site, self.hosts, self.disk, self.syncs = site, hosts, disk, syncs
        self.command, self.rng, self.folder = command, random.Random(2), site.folder
        self.store, self.backup = disk.folder / "m.db", self.folder / "backup"
        self.archived, self.unfinished, self.ended_sensors = [], [], []
        self.excused, self.faults = defaultdict(set), []
        self._names, self._lock = itertools.count(), threading.Lock()
        # The seconds from a move of the store to a kill. They fall before the station has noticed
        # the move, while it deals with it, and afterwards.
        self._kill_delays = itertools.cycle([0, 0.06, 0.02, 0.3, 0.04, 0.12])
        # These describe the last change of the store's file, until the station has finished with
        # it: where it was moved to, the lines that were destroyed with it, and how often the
        # station had said that it had finished with a file.
        self._moved = self._destroyed = self._finished_before = None
        self._finished_when_settled = 0
        self._may_drop_wal = False
        self.station = self.reader = None
        hosts.connect("lan", 1)
        self.broker = Broker(site, hosts[0])
        self.broker.start()
        self.broker.subscribe()
        self.supervise()
        self.back_up()
        self.sensors = [self._start_sensor(n) for n in range(SENSORS)]

    def feed(self, stop):
        """Give the sensors new lines ten times a second, until the event `stop` is set."""
        count = LINES_A_SECOND // SENSORS // 10
        for turn in itertools.count():
            if stop.wait(0.1):
                return
            with self._lock:
                for index, sensor in enumerate(self.sensors):
                    sensor.offer(*numbered(f"{index} {turn}", count))

    def supervise(self):
        """Archive the files that the station has finished with, and restart it if it has ended."""
        if self.station and self.station.popen.poll() is not None:
            if not (self.reader and self.reader.is_dead):
                self.faults.append(f"it ended by itself: {self.station.messages[-300:]}")
            self._clear_up()
        if self.station:
            self._archive_if_finished()
        else:
            self._start_station()

    def recover(self):
        """End every condition, and require the station to become healthy and acknowledge."""
        self.disk.free()
        self.syncs.mend()
        if not self._broker_runs():
            self.broker.start()
        if self.reader:
            self.reader.is_stuck = False
        if not comes_true(self._is_working, RECOVERY_SECONDS):
            self.faults.append(f"it did not recover: {self.station and self.station.problems()}")
            self.kill_station()

    def finish(self):
        for sensor in self.sensors:
            sensor.finish()
        comes_true(lambda: sql(self.store, UNREAD) == [(0,)], RECOVERY_SECONDS)
        self.station.stop()
        # These are the guide's steps for a station that ended just after a move.
        for file in self.unfinished:
            apart = "--listen", "127.0.0.1:0", "--delivery", "unicast"
            readers = "--output", self.folder / "out.jsonl", "--mqtt", self.broker.url
            with suppress(AssertionError, sqlite3.DatabaseError):
                station = self.site.station("--store", file, *apart, *readers, prefix=self.hosts[0])
                wait_until(lambda file=file: sql(file, UNREAD) == [(0,)])
                station.stop()
        if self.reader:
            self.reader.die()

    # Conditions.

    def fill_or_free_disk(self):
        if self.disk.is_filled:
            self.disk.free()
        else:
            self.disk.fill()

    def slow_down_or_mend_syncs(self):
        if self.syncs.are_faulty:
            self.syncs.mend()
        else:
            self.syncs.slow_down(0.4)

    def fail_or_mend_syncs(self):
        if self.syncs.are_faulty:
            self.syncs.mend()
        else:
            self.syncs.fail()

    def stop_or_start_broker(self):
        if self._broker_runs():
            self.broker.stop()
        else:
            self.broker.start()

    def block_or_unblock_reader(self):
        if not self.reader:
            return False
        self.reader.is_stuck = not self.reader.is_stuck
        return True

    # Acts on the store.

    def back_up(self):
        if not self._is_settled():
            return False
        self.backup.unlink(missing_ok=True)
        sql(self.store, "VACUUM INTO ?", str(self.backup))
        return True

    def restore_through_sqlite(self):
        if not self._is_settled():
            return False
        before, at_risk = self.station.messages.count(RESTORED), {}

        def note_rows(status, *_):
            """Once a page is copied the restore has the write lock, so no row can come later."""
            if status == sqlite3.SQLITE_OK and not at_risk:
                with closing(sqlite3.connect(self.store, timeout=TIMEOUT)) as connection:
                    at_risk.update(self._at_risk(connection))

        try:
            restore(self.backup, self.store, pages=2, progress=note_rows)
        except sqlite3.OperationalError:
            return False
        if self._says(RESTORED, before):
            at_risk["files"] -= set(stored(self.backup))
            self._excuse(at_risk)
            self._finished_before = self._finished_when_settled
        return True

    def restore_with_mv(self):
        if self.disk.is_filled or not self._is_settled():
            return False
        copy = shutil.copy(self.backup, self.disk.folder / "copy")
        self._destroy(lambda: copy.replace(self.store))
        return True

    def delete_store(self):
        if not self._is_settled():
            return False
        self._destroy(lambda: [file.unlink() for file in list(self.disk.folder.glob("m.db*"))])
        return True

    def move_store(self):
        if not self._is_settled():
            return False
        self._finished_before = self._finished_when_settled
        self._moved = self.store.rename(self.disk.folder / f"old{next(self._names)}.db")
        return True

    def move_store_and_kill_station(self):
        if not self.move_store():
            return False
        time.sleep(next(self._kill_delays))
        return self.kill_station()

    def move_store_to_another_disk_and_stop(self):
        if not self._is_settled():
            return False
        self._finished_before = self._finished_when_settled
        moved = shutil.move(self.store, self.folder / f"moved{next(self._names)}.db")
        self.station.popen.terminate()
        self.station.popen.wait(TIMEOUT)
        # A store that was put back makes the moved copy needless.
        self._moved = None if self._is_finished() else moved
        self._clear_up()
        return True

    # Other acts.

    def rotate(self):
        """As logrotate does, but without delaycompress, and at times without SIGHUP."""
        for name in ("out.jsonl", "station.log", "station.pcap"):
            with suppress(FileNotFoundError):
                old = (self.disk.folder / name).rename(self.disk.folder / "rotated")
                packed = self.folder / f"{name}.{next(self._names)}.gz"
                packed.write_bytes(gzip.compress(old.read_bytes(), 1))
                old.unlink()

    def hang_up(self):
        for daemon in filter(None, (self.station, *self.sensors)):
            daemon.hang_up()

    def move_state(self):
        index = self.rng.randrange(SENSORS)
        sensor, state = self.sensors[index], self.folder / f"state{index}.db"
        done = sensor.messages.count("written anew")
        state.rename(self.folder / f"old-state{next(self._names)}.db")
        sensor.await_message("written anew", done + 1)

    def recreate_interface(self):
        self.hosts.disconnect("lan")
        time.sleep(self.rng.choice([0, 0.3, 2]))
        self.hosts.connect("lan", 1)

    def kill_station(self):
        if not self.station:
            return False
        self.station.kill()
        self._clear_up()
        time.sleep(self.rng.choice([0, 0, 1, 4]))
        return True

    def kill_reader(self):
        if not self.reader or self.reader.is_dead:
            return False
        self.reader.is_stuck = True
        time.sleep(0.3)
        self.reader.die()
        return True

    def kill_sensor(self):
        index = self.rng.randrange(SENSORS)
        with self._lock:
            self.sensors[index].kill()
            self.ended_sensors.append(self.sensors[index])
            self.sensors[index] = self._start_sensor(index)

    def _is_working(self):
        self.supervise()
        with suppress(Exception):
            before = self.station.metric("uplinks_acknowledged_total")
            time.sleep(0.3)
            is_acknowledging = self.station.metric("uplinks_acknowledged_total") > before
            return is_acknowledging and not self.station.problems() and self._is_settled()
        return False

    def _finished(self):
        return len(re.findall(FINISHED, self.station.messages))

    def _is_finished(self):
        return self._finished_before is None or self._finished() > self._finished_before

    def _is_settled(self):
        """Whether a station runs, and has finished with the last change of its store's file."""
        if not (self.station and comes_true(self._is_finished, 0.5) and self.store.exists()):
            return False
        self._archive_if_finished()
        self._finished_when_settled = self._finished()
        return True

    def _says(self, words, before):
        """Whether the station soon says these words, for one more time than `before`."""
        return comes_true(lambda: self.station.messages.count(words) > before, 5)

    def _at_risk(self, connection):
        """For each place, the lines of which the store has the only copy."""
        connection.execute("BEGIN")
        positions = dict(connection.execute("SELECT name, position FROM readers"))
        rows = connection.execute("SELECT id, CAST(data AS TEXT) FROM messages").fetchall()
        connection.rollback()
        firsts = 0, positions.get("output", 0), positions.get("mqtt", 0)
        at_risk = [{text for id, text in rows if id > first} for first in firsts]
        return dict(zip(PLACES, at_risk, strict=True))

    def _excuse(self, at_risk):
        for place, texts in at_risk.items():
            self.excused[place] |= texts

    def _destroy(self, act):
        """Its messages are excused only if the station says so, and ends before it saves them."""
        before = self.station.messages.count(DELETED)
        self._finished_before = self._finished_when_settled
        with closing(sqlite3.connect(self.store, timeout=TIMEOUT)) as connection:
            connection.execute("SELECT * FROM readers").fetchall()
            act()
            at_risk = self._at_risk(connection)
        self._destroyed = at_risk if self._says(DELETED, before) else {}

    def _archive(self, file):
        """Move a store that no station has open to the large disk, with any WAL."""
        target = self.folder / f"archive{next(self._names)}.db"
        self.archived.append(target)
        for suffix in ("", "-wal"):
            with suppress(FileNotFoundError):
                shutil.move(f"{file}{suffix}", f"{target}{suffix}")
        return target

    def _archive_if_finished(self):
        if self._is_finished():
            for file in filter(None, [self._moved, *self.disk.folder.glob("m.*.db")]):
                self._archive(file)
            self._moved = self._destroyed = self._finished_before = None

    def _clear_up(self):
        """Do what the guide says for a station that has ended."""
        self._archive_if_finished()
        if self._moved:
            target = self._archive(self._moved)
            self.unfinished.append(target)
            if not self.store.exists():
                with suppress(FileNotFoundError):
                    shutil.move(f"{self.store}-wal", f"{target}-wal")
        self._excuse(self._destroyed or {})
        for partial_copy in list(self.disk.folder.glob("m.*.db*")):
            partial_copy.unlink()
        self._may_drop_wal = self._destroyed is not None
        self.station = self._moved = self._destroyed = self._finished_before = None

    def _broker_runs(self):
        return self.broker.process.popen.poll() is None

    def _start_station(self):
        """It may fail to start on a faulty disk, and is then started again later."""
        if self.reader:
            self.reader.die()
        self.reader, output = None, self.disk.folder / "out.jsonl"
        if self.rng.random() < 0.6:
            output = self.folder / f"pipe{next(self._names)}"
            self.reader = PipeReader(output, self.folder / f"out.jsonl.{output.name}")
        options = ["--listen", ADDRESS, "--round-ms", 50, "--uplink", "erasure:0.2"]
        options += ["--hold-fp", 0.02, "--store", self.store, "--output", output]
        options += ["--log", self.disk.folder / "station.log", "--mqtt", self.broker.url]
        options += ["--pcap", self.disk.folder / "station.pcap"]
        try:
            self.station = self.site.station(
                *options, command=self.command, prefix=self.hosts[0], env=self.syncs.environment
            )
        except AssertionError as refusal:
            if "gone for good, delete m.db-wal" in str(refusal) and self._may_drop_wal:
                self.store.with_name("m.db-wal").unlink()

    def _start_sensor(self, index):
        options = ["--station", ADDRESS, "--id", 1000 * (index + 1), "--devices", 100]
        options += ["--state", self.folder / f"state{index}.db", "--repair", "--wait-for-station"]
        options += ["--downlink", "erasure:0.1", "--max-tx", 30]
        return self.site.sensor(*options, prefix=self.hosts[1])


CONDITIONS = [
    Operator.fill_or_free_disk,
    Operator.slow_down_or_mend_syncs,
    Operator.fail_or_mend_syncs,
    Operator.stop_or_start_broker,
    Operator.block_or_unblock_reader,
]
ACTIONS = [
    *CONDITIONS,
    *CONDITIONS,
    Operator.back_up,
    Operator.restore_through_sqlite,
    Operator.restore_with_mv,
    Operator.delete_store,
    Operator.move_store,
    Operator.move_store_and_kill_station,
    Operator.move_store_to_another_disk_and_stop,
    Operator.rotate,
    Operator.hang_up,
    Operator.move_state,
    Operator.recreate_interface,
    Operator.kill_station,
    Operator.kill_reader,
    Operator.kill_sensor,
]
