"""Repair in the device's core, against made-up frames or the station's core."""

import math
import random

import pytest

from commonack.schemes import SCHEMES
from commonack.wire.uplink import read_question, read_uplink_header
from commonack_device.core.outbox import Entry, Reason
from commonack_device.core.repair import weigh
from commonack_device.emulation import fleet as fleet_module
from commonack_device.traffic.sources import Arrival, Replay
from tests.support import (
    both_steps,
    frame,
    gap_token,
    new_fleet,
    new_station,
    play_rounds,
    poll_until,
    token,
)


class Script:
    """Device 7, and a station whose every answer the test chooses. Frames have an ε_fp of 2^-8."""

    def __init__(self, messages, **settings):
        self.fleet, self.round, self.outcomes = new_fleet(boot=0, repair=True, **settings), 0, []
        self.fleet.receive(frame(0), 0)
        for _ in range(messages):
            self.fleet.submit(7, b"x", 0)

    def answer(self, kind, bits=8):
        """Play a round. Returns the number of its uplink, its mask and whether it was empty."""
        self.round += 1
        sent = [datagram for _, datagram in poll_until(self.fleet, self.round)]
        number = read_uplink_header(sent[0])[2] if sent else 0
        tokens = [kind(7, number, self.round)] if kind else []
        self.fleet.receive(frame(self.round, tokens, bits=bits), self.round)
        self.outcomes += self.fleet.take_outcomes()
        return (number, *read_question(sent[0])[:2]) if sent else None

    @property
    def acked(self):
        return [outcome.seq for outcome in self.outcomes if outcome.acked]


def test_a_message_is_acked_only_once_later_uplinks_have_confirmed_it():
    script = Script(6)
    # Four hits leave a doubt of 5 / 2^32, which is just over 1e-9.
    assert [script.answer(token)[1] for _ in range(4)] == [0, 0b1, 0b11, 0b111]
    assert script.acked == []
    assert script.answer(token) == (4, 0b1111, False)
    assert script.acked == [0]
    assert script.answer(token) == (5, 0b1111, False)


def test_one_frame_with_32_bits_for_each_is_enough():
    script = Script(1)
    script.answer(token, bits=32)
    assert script.acked == [0]


def test_an_idle_device_rests_and_then_confirms_with_empty_uplinks():
    script = Script(2, confirm_after=3)
    sent = [script.answer(token) for _ in range(10)]
    assert sent[2:5] == [None] * 3
    assert sent[5:] == [(1, 1, True)] * 3 + [(1, 0, True), None]
    assert [(o.seq, o.transmissions, o.empty_uplinks) for o in script.outcomes] == [
        (0, 1, 0),
        (1, 1, 4),
    ]


def test_a_gap_has_the_last_message_resent_and_another_gap_the_one_before():
    script = Script(4)
    script.answer(token)
    script.answer(token)
    assert script.answer(gap_token) == (2, 0b11, False)
    assert script.answer(gap_token) == (1, 0b1, False)
    assert script.answer(token) == (0, 0, False)
    assert script.answer(token) == (3, 0b111, False)
    while script.answer(token):
        pass
    resent = {outcome.seq: outcome.resent_in for outcome in script.outcomes if outcome.acked}
    assert resent == {0: (5,), 1: (4,), 2: (), 3: ()}


def test_a_message_that_was_given_up_is_not_asked_about():
    script = Script(3, max_tx=1)
    script.answer(token)
    script.answer(None)
    assert script.answer(token) == (2, 0b10, False)


def test_a_missing_message_with_no_transmission_left_is_given_up_and_spares_the_rest():
    script = Script(6, max_tx=1)
    script.answer(token)
    for _ in range(4):
        assert script.outcomes == []
        script.answer(gap_token)
    assert [(outcome.seq, outcome.reason) for outcome in script.outcomes] == [(0, "max_tx")]
    while script.answer(token):
        pass
    assert sorted(script.acked) == [1, 2, 3, 4, 5]


def test_a_device_that_holds_all_that_a_mask_can_name_confirms_before_it_goes_on():
    script = Script(40, max_tx=1)
    script.answer(token)
    for _ in range(32):
        script.answer(None)
    assert script.answer(token, bits=32) == (0, 0, True)
    assert script.answer(token) == (33, 0, False)


def test_unanswered_empty_uplinks_back_off_and_then_give_up():
    script = Script(1)
    script.answer(token)
    rounds = [script.round for _ in range(700) if script.answer(None)]
    [outcome] = script.outcomes
    assert (outcome.reason, outcome.empty_uplinks, len(rounds)) == ("unconfirmed", 20, 20)
    assert rounds[:2] == [2, 3]
    assert rounds[-1] > 100


def test_the_doubt_is_the_formula_of_the_protocol():
    entry = Entry(0, b"")
    for hit, rate in [(0, 0.1), (1, 0.1), (0, 0), (1, 0.25), (0, 0.2), (1, 0.01)]:
        weigh(entry, rate, hit=bool(hit))
    assert entry.doubt == pytest.approx(6 * math.comb(5, 3) * 0.1 * 0.25 * 0.01)


@pytest.mark.parametrize("rate", [0.01, 0.25, 0.5])
def test_false_positives_alone_reach_a_doubt_with_at_most_that_chance_however_long_they_try(rate):
    rng, trials, bound, fooled = random.Random(1), 2000, 0.05, 0
    for _ in range(trials):
        entry = Entry(0, b"")
        while entry.doubt > bound and entry.tests < 255:
            weigh(entry, rate, hit=rng.random() < rate)
        fooled += entry.doubt <= bound
    assert 0 < fooled < trials * bound + 4 * math.sqrt(trials * bound)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_restarted_station_is_sent_what_was_unconfirmed_whatever_its_scheme(scheme):
    fleet = new_fleet(repair=True, confirm_after=10)
    for payload in (b"a", b"b"):
        fleet.submit(7, payload, 0)
    assert len(play_rounds(new_station(ack_bits=8), fleet, 4)) == fleet.pending == 2
    again = play_rounds(new_station(2**39, now=4, scheme=scheme), fleet, 30)
    assert sorted(message.data for message in again) == [b"a", b"b"]
    assert [outcome.acked for outcome in fleet.take_outcomes()] == [True, True]


def spread(devices, rounds):
    return Replay([Arrival(n * rounds / devices, n, b"x") for n in range(devices)])


def test_when_the_traffic_ends_devices_confirm_in_turn_at_the_load_that_it_had():
    station, fleet = new_station(ack_bits=128), new_fleet(spread(400, 40), repair=True)
    fleet.set_draining(on=True)
    loads = []
    while not fleet.finished:
        for _, datagram in poll_until(fleet, station.deadline):
            station.receive(datagram)
        now, closed = station.deadline, both_steps(station)
        station.frame_sent(now)
        fleet.receive(closed.frames[0], now)
        loads.append(closed.received)
    assert sum(outcome.acked for outcome in fleet.take_outcomes()) == 400
    assert max(loads) <= 30
    assert len(loads) < 150


def test_a_fleet_whose_station_has_gone_still_comes_to_an_end():
    fleet = new_fleet(spread(400, 40), repair=True)
    play_rounds(new_station(ack_bits=128), fleet, 43)
    fleet.set_draining(on=True)
    poll_until(fleet, 1000)
    assert [outcome.reason for outcome in fleet.take_outcomes()] == ["unconfirmed"] * 400


def test_traffic_that_has_paused_for_held_messages_ends_their_rest(monkeypatch):
    monkeypatch.setattr(fleet_module, "MAX_PENDING", 5)
    fleet = new_fleet(spread(20, 20), repair=True)
    assert len(play_rounds(new_station(ack_bits=16), fleet, 200)) == 20


def test_stopping_gives_up_what_resting_devices_hold():
    script = Script(1, confirm_after=100)
    script.answer(token)
    script.fleet.abandon(Reason.STOPPED)
    assert [outcome.reason for outcome in script.fleet.take_outcomes()] == ["stopped"]
    assert (script.fleet.finished, script.fleet.deadline) == (True, math.inf)
