"""A slow station changes how long a run takes, not its result."""

import random

import pytest

from commonack_device.emulation.downlink_model import HOLD_SECONDS
from commonack_device.traffic.sources import Poisson
from tests.support import (
    assert_binomial,
    both_steps,
    frame,
    new_fleet,
    new_station,
    poll_until,
    token,
)


def run_with_delays(delay):
    station = new_station(round_ms=100, ack_bits=2048, uplink="erasure:0.2")
    traffic = Poisson(devices=1000, arrivals=20, rounds=200)
    fleet = new_fleet(traffic, hold=HOLD_SECONDS, downlink="erasure:0.3", max_tx=2)
    rounds = 0
    while not fleet.finished:
        for _, datagram in poll_until(fleet, station.deadline):
            station.receive(datagram)
        closed = both_steps(station, station.deadline)
        sent_at = station.deadline + delay()
        assert poll_until(fleet, sent_at) == []
        station.frame_sent(sent_at)
        fleet.receive(closed.frames[0], sent_at)
        rounds += 1
    assert set(station.incidents) <= {"overruns"}
    assert not fleet.incidents
    return fleet.take_outcomes(), rounds


@pytest.mark.parametrize("longest", [0.02, 0.4])
@pytest.mark.slow
def test_late_frames_add_no_failures_and_no_load(longest):
    rng = random.Random(1)
    outcomes, rounds = run_with_delays(lambda: rng.uniform(0, longest))
    assert 200 < rounds < 210
    assert_binomial(sum(not outcome.acked for outcome in outcomes), len(outcomes), 0.44**2)


def waiting_fleet():
    fleet = new_fleet(boot=0, hold=HOLD_SECONDS, max_tx=3)
    fleet.receive(frame(99, round_ms=100), 0)
    fleet.submit(7, b"x", 0)
    assert len(poll_until(fleet, 0.599)) == 1
    return fleet


def test_after_the_hold_devices_go_on_by_their_own_clocks():
    fleet = waiting_fleet()
    assert len(poll_until(fleet, 1)) == 2
    [outcome] = fleet.take_outcomes()
    assert (outcome.reason, outcome.round) == ("max_tx", 107)


def test_a_frame_that_is_really_lost_costs_time_and_one_transmission():
    fleet = new_fleet(boot=0, hold=HOLD_SECONDS)
    fleet.receive(frame(99, round_ms=100), 0)
    fleet.submit(7, b"x", 0)
    poll_until(fleet, 0.2)
    fleet.receive(frame(101, round_ms=100), 0.2)
    poll_until(fleet, 0.3)
    fleet.receive(frame(102, [token(7, 0, 102)], round_ms=100), 0.3)
    [outcome] = fleet.take_outcomes()
    assert (outcome.acked, outcome.transmissions) == (True, 2)
    assert fleet.incidents == {"missed_frames": 1}


def test_a_station_that_restarts_during_the_hold_is_followed_at_once():
    fleet = waiting_fleet()
    fleet.receive(frame(2**30, round_ms=100), 0.599)
    poll_until(fleet, 0.699)
    fleet.receive(frame(2**30 + 1, [token(7, 0, 2**30 + 1)], round_ms=100), 0.699)
    assert fleet.take_outcomes()[0].acked
