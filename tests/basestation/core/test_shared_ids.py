"""Two devices with one identifier, and changed copies, against the station's core."""

import random
from contextlib import closing

import pytest

from commonack_basestation.core import history
from commonack_basestation.delivery.store.store import Store
from tests.support import (
    both_steps,
    close_round,
    keeping_in,
    new_fleet,
    new_station,
    poll_until,
    token,
    uplink,
)

A, B = 1 << 24, 2 << 24


def listed_in(*rounds):
    """For each round's message numbers, whether a `concat` frame lists device 7."""
    station = new_station(scheme="concat")
    return [
        7 in close_round(station, *(uplink(7, number, round) for number in numbers))[1]
        for round, numbers in enumerate(rounds, 100)
    ]


def test_a_restart_and_a_wrapping_seq_are_no_second_device():
    assert all(listed_in([A], [A + 1], [B], [B + 1]))
    assert all(listed_in([B - 1], [B], [B - 1], [B - 2, B + 1]))


def test_a_list_leaves_out_a_shared_identifier_until_one_device_is_left():
    assert listed_in([A, B], [A]) == [False, False]
    assert listed_in([A], [B], *[[]] * 50, [A], [B]) == [True, True] + [False] * 52
    assert listed_in([A, B], *([A + n] for n in range(19)))[-3:] == [False, True, True]


def false_acks_of_twins(seed, scheme):
    """Two repairing devices on a link that loses a fifth of each one's uplinks."""
    rng, station, delivered = random.Random(seed), new_station(scheme=scheme), set()
    starts = 0, rng.choice([0, 0, 1, 2, 5, 10])
    fleets = [new_fleet(seed=2 * seed + n, repair=True) for n in range(2)]
    for round in range(30):
        now = station.deadline
        for fleet, start in zip(fleets, starts, strict=True):
            for _ in range(20 * (round == start)):
                fleet.submit(7, b"x", max(now - 1, 0))
            for _, datagram in poll_until(fleet, now):
                if rng.random() > 0.2:
                    station.receive(datagram)
        closed = both_steps(station, now)
        station.frame_sent(now)
        delivered |= {(message.boot, message.seq) for message in closed.messages}
        for fleet in fleets:
            fleet.receive(closed.frames[0], now)
    outcomes = [outcome for fleet in fleets for outcome in fleet.take_outcomes()]
    return sum(o.acked and (o.boot, o.seq) not in delivered for o in outcomes)


@pytest.mark.parametrize("scheme", ["concat", "enum"])
@pytest.mark.slow
def test_twins_are_nearly_always_noticed_before_either_is_falsely_acknowledged(scheme, soak):
    # It takes five lost uplinks in a row, or nearly, so under one encounter in 200 is expected.
    encounters = 20_000 if soak else 400
    fooled = sum(false_acks_of_twins(seed, scheme) > 0 for seed in range(encounters))
    print(f"{scheme}: a false ACK in {fooled} of {encounters} encounters")
    assert fooled <= encounters / 200 + 4 * (encounters / 200) ** 0.5


def test_a_store_compares_a_copy_that_the_station_no_longer_can(memory_folder, monkeypatch):
    monkeypatch.setattr(history, "REMEMBERED", 1)
    with closing(Store(memory_folder / "m.db")) as store:
        station, keep = new_station(has_store=True), keeping_in(store)
        for seq in range(5):
            close_round(station, uplink(7, seq, 100 + seq, b"old"), keep=keep)
        copies = uplink(7, 0, 105, b"new"), uplink(7, 1, 105, b"old")
        closed, ack = close_round(station, *copies, keep=keep)
    assert [token(7, seq, 105) in ack for seq in (0, 1)] == [False, True]
    assert ([u.number for u in closed.changed], store.end.id) == ([0], 5)
