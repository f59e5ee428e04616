"""An operator's soak: real processes on a lossy channel, and a bad week in a seeded random order.

The seed fixes the actions, but not how they fall among the processes' own steps.
"""

import gzip
import itertools
import json
import random
import threading
import time
from collections import Counter
from contextlib import suppress

from tests.hosts import two_hosts
from tests.operation.rig import Broker, needs_broker, sql, stored, text_of
from tests.support import wait_until

# The seconds and the actions that a run has at least.
SHORT, LONG = (0, 36), (600, 100)
LINES_A_SECOND = 100
SENSORS = 2
HANDED_OVER = "has all that it needs of the old file"
UNREAD = """SELECT (SELECT count(*) FROM skipped) + count(*) FROM messages
    WHERE id > (SELECT min(position) FROM readers)"""


class Operator:
    """Each method that `ACTIONS` names is one thing that happens to a network."""

    def __init__(self, site, hosts, rng):
        self.site, self.hosts, self.rng, self.folder = site, hosts, rng, site.folder
        self.store, self.output = self.folder / "m.db", self.folder / "out.jsonl"
        self.stores, self.ended_sensors, self.recoveries = [self.store], [], 0
        self._names, self._lock = itertools.count(), threading.Lock()
        # Before the station has noticed a move, while it hands over, and afterwards.
        self._kill_delays = itertools.cycle([0, 0.06, 0.02, 0.3, 0.04, 0.12])
        hosts.connect("lan", 1)
        self.broker = Broker(site, hosts[0])
        self.broker.start()
        self.broker.subscribe()
        self.station = self._start_station()
        self.sensors = [self._start_sensor(n) for n in range(SENSORS)]

    def feed(self, stop):
        for n in itertools.count():
            if stop.wait(0.1):
                return
            with self._lock:
                for index, sensor in enumerate(self.sensors):
                    sensor.offer(
                        *(f"{index} {n} {i}" for i in range(LINES_A_SECOND // SENSORS // 10))
                    )

    def rotate(self):
        """As logrotate does, but without delaycompress, and at times without SIGHUP."""
        for name in ("out.jsonl", "station.log", "station.pcap"):
            with suppress(FileNotFoundError):
                old = (self.folder / name).rename(self.folder / f"{name}.{next(self._names)}")
                old.with_name(f"{old.name}.gz").write_bytes(gzip.compress(old.read_bytes()))
                old.unlink()

    def hang_up(self):
        for daemon in (self.station, *self.sensors):
            daemon.hang_up()

    def move_store(self):
        done = self.station.messages.count(HANDED_OVER)
        self._move_store()
        self.station.await_message(HANDED_OVER, done + 1)

    def delete_store(self):
        done = self.station.messages.count(HANDED_OVER)
        for suffix in ("-wal", "-shm", "-lock", ""):
            self.store.with_name(f"m.db{suffix}").unlink(missing_ok=True)
        self.station.await_message(HANDED_OVER, done + 1)

    def move_store_and_kill_station(self):
        done = self.station.messages.count(HANDED_OVER)
        moved = self._move_store()
        time.sleep(next(self._kill_delays))
        self.station.kill()
        if self.station.messages.count(HANDED_OVER) == done:
            self._recover(moved)
        self.station = self._start_station()

    def move_state(self):
        index = self.rng.randrange(SENSORS)
        sensor, state = self.sensors[index], self.folder / f"state{index}.db"
        done = sensor.messages.count("written anew")
        state.rename(self.folder / f"old-state{next(self._names)}.db")
        sensor.await_message("written anew", done + 1)

    def stop_or_start_broker(self):
        """It stays away during other actions, so that those meet a backlog."""
        if not self._start_broker():
            self.broker.stop()

    def recreate_interface(self):
        self.hosts.disconnect("lan")
        time.sleep(self.rng.choice([0, 0.3, 2]))
        self.hosts.connect("lan", 1)

    def kill_station(self):
        self.station.kill()
        time.sleep(self.rng.choice([0, 1, 4]))
        self.station = self._start_station()

    def kill_sensor(self):
        index = self.rng.randrange(SENSORS)
        with self._lock:
            self.sensors[index].kill()
            self.ended_sensors.append(self.sensors[index])
            self.sensors[index] = self._start_sensor(index)

    def finish(self):
        self._start_broker()
        for sensor in self.sensors:
            sensor.finish()
        wait_until(lambda: sql(self.store, UNREAD) == [(0,)])
        self.station.await_health()
        self.station.stop()

    def _recover(self, moved):
        """The steps of docs/how-to/long-running.md for a kill during a handover."""
        self.recoveries += 1
        wal = self.store.with_name("m.db-wal")
        if wal.exists() and not self.store.exists():
            wal.rename(f"{moved}-wal")
        self._start_broker()
        apart = "--listen", "127.0.0.1:0", "--delivery", "unicast"
        readers = "--output", self.output, "--mqtt", self.broker.url
        station = self.site.station("--store", moved, *apart, *readers, prefix=self.hosts[0])
        wait_until(lambda: sql(moved, UNREAD) == [(0,)])
        station.stop()

    def _move_store(self):
        self.stores.append(self.store.rename(self.folder / f"old{next(self._names)}.db"))
        return self.stores[-1]

    def _start_broker(self):
        if stopped := self.broker.process.popen.poll() is not None:
            self.broker.start()
        return stopped

    def _start_station(self):
        return self.site.station(
            *("--listen", "10.0.1.1:17440", "--round-ms", 50, "--uplink", "erasure:0.2"),
            *("--hold-fp", 0.02, "--store", self.store, "--output", self.output),
            *("--log", self.folder / "station.log", "--pcap", self.folder / "station.pcap"),
            *("--mqtt", self.broker.url),
            prefix=self.hosts[0],
        )

    def _start_sensor(self, index):
        return self.site.sensor(
            *("--station", "10.0.1.1:17440", "--id", 1000 * (index + 1), "--devices", 40),
            *("--state", self.folder / f"state{index}.db", "--repair", "--wait-for-station"),
            *("--downlink", "erasure:0.1", "--max-tx", 30),
            prefix=self.hosts[1],
        )


ACTIONS = [
    *(Operator.rotate, Operator.rotate, Operator.hang_up, Operator.move_store),
    *(Operator.delete_store, Operator.move_store_and_kill_station, Operator.move_state),
    *(Operator.stop_or_start_broker, Operator.stop_or_start_broker, Operator.recreate_interface),
    *(Operator.kill_station, Operator.kill_sensor),
]


def output_texts(folder):
    texts = []
    for file in folder.glob("out.jsonl*"):
        data = gzip.decompress(file.read_bytes()) if file.suffix == ".gz" else file.read_bytes()
        # A kill may cut a line short.
        texts += [text_of(json.loads(line)) for line in data.splitlines() if line.endswith(b"}")]
    return texts


@needs_broker
def test_an_operators_soak_loses_no_acked_message(site, soak):
    seconds, least_actions = LONG if soak else SHORT
    rng, done, stop = random.Random(1), Counter(), threading.Event()
    with two_hosts() as hosts:
        operator = Operator(site, hosts, random.Random(2))
        feeder, started = threading.Thread(target=operator.feed, args=[stop]), time.monotonic()
        feeder.start()
        try:
            while done.total() < least_actions or time.monotonic() < started + seconds:
                for action in rng.sample(ACTIONS, len(ACTIONS)):
                    time.sleep(rng.uniform(0, 3 if soak else 1))
                    action(operator)
                    done[action.__name__] += 1
        finally:
            stop.set()
            feeder.join()
        elapsed = time.monotonic() - started
        operator.finish()
        sensors = operator.ended_sensors + operator.sensors
        acked = {line for sensor in sensors for line in sensor.acked()}
        operator.broker.await_texts(acked)

    given = {line for sensor in sensors for line in sensor.given}
    gave_up = {line for s in sensors for line, reason in s.answers().items() if reason} - acked
    stores = [Counter(stored(store)) for store in operator.stores]
    in_stores, written = sum(stores, Counter()), output_texts(site.folder)
    print(f"{elapsed:.0f} s, {done.total()} actions, {operator.recoveries} recoveries: {done}")
    print(f"{len(given)} given, {len(acked)} acked, {len(gave_up)} given up")
    print(f"{len(in_stores)} stored, in {in_stores.total()} rows of {len(stores)} files")
    print(f"{len(written)} lines of output, {len(operator.broker.texts())} at the subscriber")
    assert acked <= in_stores.keys() <= given
    assert {count for store in stores for count in store.values()} == {1}
    assert acked <= set(written) <= given
    assert len(acked) > max(0.99 * len(given), 20_000 * soak)
    assert not any("Traceback" in file.read_text() for file in site.folder.rglob("*.err"))
