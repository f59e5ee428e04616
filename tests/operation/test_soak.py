"""An operator's soak: real processes on a lossy channel, and a bad week in a seeded random order.

Some actions start a condition that lasts through the next ones, such as a full disk. After each
cycle of actions all conditions end, and the station must recover. The seed fixes the order of the
actions, but not how they fall among the processes' own steps.
"""

import gzip
import json
import random
import sqlite3
import threading
import time
from collections import Counter

import pytest

from tests.hosts import two_hosts
from tests.operation.disks import small_disk
from tests.operation.operator import ACTIONS, PLACES, Operator, comes_true
from tests.operation.rig import needs_broker, stored, text_of
from tests.release.releases import command_of, unpack
from tests.support import COMMAND

# The least number of actions in a run.
SHORT, LONG = 36, 500


def output_texts(*folders):
    texts = []
    for file in (file for folder in folders for file in folder.glob("out.jsonl*")):
        data = gzip.decompress(file.read_bytes()) if file.suffix == ".gz" else file.read_bytes()
        # A kill may cut a line short.
        texts += [text_of(json.loads(line)) for line in data.splitlines() if line.endswith(b"}")]
    return texts


def readable_texts(store):
    try:
        return Counter(stored(store))
    except sqlite3.DatabaseError:
        return Counter()


def soak_with(command, site, syncs, least_actions):
    """Returns the number of acknowledged lines that each place lacks, and the station's faults."""
    rng, done, stop = random.Random(1), Counter(), threading.Event()
    with two_hosts() as hosts, small_disk(site.folder / "disk", megabytes=48) as disk:
        operator = Operator(site, hosts, disk, syncs, command)
        feeder, started = threading.Thread(target=operator.feed, args=[stop]), time.monotonic()
        feeder.start()
        try:
            while done.total() < least_actions:
                for action in rng.sample(ACTIONS, len(ACTIONS)):
                    time.sleep(rng.uniform(0, 0.8))
                    operator.supervise()
                    if action(operator) is not False:
                        done[action.__name__] += 1
                operator.recover()
            operator.recover()
        finally:
            stop.set()
            feeder.join()
        elapsed = time.monotonic() - started
        operator.finish()
        sensors = operator.ended_sensors + operator.sensors
        acked = {line for sensor in sensors for line in sensor.acked()}
        wanted = {place: acked - operator.excused[place] for place in PLACES}
        comes_true(lambda: wanted["broker"] <= set(operator.broker.texts()), 20)
        stores = [readable_texts(store) for store in (operator.store, *operator.archived)]
        found = {
            "files": set().union(*stores),
            "output": set(output_texts(site.folder, disk.folder)),
            "broker": set(operator.broker.texts()),
        }

    given = {line for sensor in sensors for line in sensor.given}
    missing = {place: len(wanted[place] - found[place]) for place in PLACES}
    destroyed = {place: len(acked - found[place]) - missing[place] for place in PLACES}
    print(f"{elapsed:.0f} s, {done.total()} actions: {dict(done)}")
    print(f"{len(given)} given, {len(acked)} acked, {len(stores)} files")
    print(f"destroyed by the operator, as the station said: {destroyed}")
    print(f"missing otherwise: {missing}")
    print(f"such as: {[sorted(wanted[place] - found[place])[:10] for place in PLACES]}")
    print(f"faults: {operator.faults}")
    assert all(texts <= given for texts in found.values())
    assert {count for store in stores for count in store.values()} == {1}
    assert len(acked) > 0.25 * len(given)
    assert not any("Traceback" in file.read_text() for file in site.folder.rglob("*.err"))
    lost = {place: count for place, count in missing.items() if count}
    return lost, operator.faults


@needs_broker
def test_an_operators_soak_loses_no_acked_message(site, syncs, soak):
    assert soak_with(COMMAND, site, syncs, LONG if soak else SHORT) == ({}, [])


@needs_broker
@pytest.mark.soak_only
def test_an_operators_soak_finds_the_losses_of_release_0_2_0(site, syncs, tmp_path_factory):
    command = command_of(unpack("0.2.0", tmp_path_factory.mktemp("release")))
    lost, _ = soak_with(command, site, syncs, 100)
    assert lost
