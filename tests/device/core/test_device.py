"""The device core, driven through a fleet by made-up frames or by the station's core."""

import math
import random

import pytest

from commonack import InputError
from commonack.keys import Mac
from commonack.schemes import SCHEMES
from commonack.wire.frame import FrameHeader, seal_frame
from commonack.wire.uplink import read_uplink_header
from commonack_device.core.outbox import Reason
from commonack_device.emulation import fleet as fleet_module
from commonack_device.traffic.sources import Arrival, Poisson, Replay
from tests.support import (
    HASHING,
    KEY,
    OTHER_KEY,
    assert_binomial,
    both_steps,
    frame,
    new_fleet,
    new_station,
    play_rounds,
    poll_until,
    token,
)


def sending(devices=(7,), **settings):
    """A fleet that heard round 99 at time 0, and whose devices have sent message 0 in round 100."""
    fleet = new_fleet(boot=0, **settings)
    fleet.receive(frame(99), 0)
    for device in devices:
        fleet.submit(device, b"x", 0)
    assert len(poll_until(fleet, 1)) == len(devices)
    return fleet


def rounds_of(sent):
    return [read_uplink_header(datagram)[3] for _, datagram in sent]


def test_a_device_sends_nothing_before_it_has_heard_a_frame():
    fleet = new_fleet()
    fleet.submit(7, b"x", 0)
    assert fleet.deadline == math.inf
    fleet.receive(frame(99), 50)
    assert rounds_of(poll_until(fleet, 51)) == [100]


def test_an_acknowledged_message_is_settled():
    fleet = sending()
    fleet.receive(frame(100, [token(7, 0, 100)]), 1)
    [outcome] = fleet.take_outcomes()
    assert (outcome.acked, outcome.transmissions, outcome.round) == (True, 1, 100)
    assert fleet.finished
    assert fleet.deadline == math.inf


def test_without_frames_it_sends_l_times_by_its_own_clock_and_gives_up():
    fleet = sending(max_tx=4)
    assert rounds_of(poll_until(fleet, 100)) == [101, 102, 103]
    [outcome] = fleet.take_outcomes()
    assert (outcome.reason, outcome.transmissions) == ("max_tx", 4)
    assert (outcome.first_round, outcome.round) == (100, 103)


def test_uplinks_are_spread_over_the_two_windows():
    fleet = sending(range(500))
    blind = [time - 1 for time, _ in poll_until(fleet, 2)]
    fleet.receive(frame(101), 2)
    heard = [time - 2 for time, _ in poll_until(fleet, 3)]
    assert 0.3 <= min(blind) < max(blind) <= 0.6 + 2e-6
    assert 0 <= min(heard) < max(heard) <= 0.5 + 2e-6
    assert_binomial(sum(time < 0.25 for time in heard), 500, 0.5)


def test_a_slow_frame_still_counts():
    fleet = sending()
    assert poll_until(fleet, 1.29) == []
    fleet.receive(frame(100, [token(7, 0, 100)]), 1.29)
    assert fleet.take_outcomes()[0].acked


def test_only_the_frame_of_the_last_round_sent_in_is_tested():
    fleet = sending()
    assert rounds_of(poll_until(fleet, 1.7)) == [101]
    fleet.receive(frame(100, [token(7, 0, 100)]), 1.7)
    assert fleet.take_outcomes() == []
    assert fleet.incidents == {"missed_frames": 1}
    fleet.receive(frame(101, [token(7, 0, 101)]), 2)
    assert fleet.take_outcomes()[0].round == 101


def test_a_second_frame_for_the_round_is_not_tested():
    fleet = sending()
    fleet.receive(frame(100), 1)
    fleet.receive(frame(100, [token(7, 0, 100)]), 1)
    assert fleet.take_outcomes() == []
    assert fleet.incidents == {"repeated": 1}


def test_an_agent_that_fell_behind_defers_a_few_times_and_then_sends():
    fleet = new_fleet()
    fleet.receive(frame(99), 0)
    fleet.submit(7, b"x", 0)
    assert [len(fleet.poll(round + 0.9)) for round in range(9)] == [0] * 8 + [1]
    assert fleet.incidents == {"deferred": 8}


@pytest.mark.parametrize(
    ("datagram", "reason"),
    [
        (b"junk", "malformed"),
        (frame(100, [token(7, 0, 100)], key=OTHER_KEY), "bad_tag"),
        (frame(100, [token(7, 0, 100)], tag_bytes=4), "short_tag"),
        (seal_frame(Mac(KEY.group), FrameHeader(7, 100, 0, 0, 1000), b"x"), "foreign"),
        (seal_frame(Mac(KEY.group), FrameHeader(1, 100, 9, 0, 1000), b"x"), "malformed"),
        (frame(50), "stale"),
        (frame(2**30), "stale"),
    ],
    ids=range(7),
)
def test_a_bad_frame_is_counted_by_reason_and_changes_nothing(datagram, reason):
    fleet = sending()
    deadline = fleet.deadline
    fleet.receive(datagram, 0.9)
    assert (fleet.incidents, fleet.deadline, fleet.pending) == ({reason: 1}, deadline, 1)


@pytest.mark.parametrize(
    ("scheme", "k"), [("ribbon", 256), ("bloom", 1), ("le", 256), ("hash", 256)]
)
def test_a_frame_that_would_acknowledge_too_many_is_disbelieved(scheme, k):
    fleet = sending(range(50))
    header = FrameHeader(SCHEMES[scheme].code, 100, k, 0, 1000)
    fleet.receive(seal_frame(Mac(KEY.group), header, b"\xff" * 32), 1)
    assert (fleet.take_outcomes(), fleet.incidents) == ([], {"over_max_fp": 1})


@pytest.mark.parametrize(
    ("scheme", "bits"), [("ribbon", 504), ("le", 400), ("bloom", 704), ("hash", 2000)]
)
def test_the_group_key_forges_an_ack_no_better_than_chance(scheme, bits):
    victims, hits = range(200), 0
    for round in range(100, 110):
        fleet = new_fleet(boot=0)
        fleet.receive(frame(round - 1), 0)
        for device in victims:
            fleet.submit(device, b"x", 0)
        poll_until(fleet, 1)
        fleet.receive(frame(round, victims, scheme=scheme, bits=bits), 1)
        assert not fleet.incidents
        hits += len(fleet.take_outcomes())
    assert_binomial(hits, 2000, SCHEMES[scheme].false_positive_rate(200, bits))


@pytest.mark.parametrize("scheme", HASHING)
def test_a_replayed_frame_does_not_acknowledge_a_restarted_device(scheme):
    restarted = new_fleet(boot=1)
    restarted.receive(frame(99), 0)
    restarted.submit(7, b"x", 0)
    poll_until(restarted, 1)
    restarted.receive(frame(100, [token(7, 0, 100)], scheme=scheme), 1)
    assert restarted.take_outcomes() == []


def test_replays_that_turn_the_clock_back_cause_no_repeated_nonce():
    fleet, sent = sending(max_tx=40), []
    for now in (10, 20, 30):
        sent += poll_until(fleet, now)
        fleet.receive(frame(99), now)
    rounds = rounds_of(sent + poll_until(fleet, 200))
    assert len(set(rounds) | {100}) == 40


def test_a_stalled_stations_list_is_not_taken_for_the_ack_of_a_later_message():
    station, fleet = new_station(scheme="concat"), new_fleet(max_tx=1)
    for seq in range(20):
        fleet.submit(7, bytes([seq]), 0)
    play_rounds(station, fleet, 1)
    station.deadline += 10
    delivered = {message.seq for message in play_rounds(station, fleet, 40)}
    acked = {outcome.seq for outcome in fleet.take_outcomes() if outcome.acked}
    assert 19 in acked
    assert acked <= delivered


def test_an_erased_frame_is_wholly_unseen():
    fleet = new_fleet(downlink="erasure:1")
    fleet.submit(7, b"x", 0)
    assert play_rounds(new_station(), fleet, 202) == []
    [outcome] = fleet.take_outcomes()
    assert (outcome.reason, outcome.transmissions, outcome.round) == ("no_frames", 0, None)


def test_an_idle_device_wakes_with_the_frames_it_would_have_heard():
    station, fleet = new_station(), new_fleet(downlink="erasure:0.5")
    play_rounds(station, fleet, 3)
    for device in range(2000):
        fleet.submit(device, b"x", 2)
    assert_binomial(len(play_rounds(station, fleet, 1)), 2000, 1 - 0.5**3)


def test_a_lost_ack_costs_a_copy_but_no_second_delivery():
    station, fleet = new_station(), new_fleet()
    for payload in (b"a", b"a", b"b"):
        fleet.submit(7, payload, 0)
    messages = play_rounds(station, fleet, 5, lose_frames={1})
    assert [(m.seq, m.data) for m in messages] == [(0, b"a"), (1, b"a"), (2, b"b")]
    assert [o.transmissions for o in fleet.take_outcomes()] == [2, 1, 1]


def test_a_device_that_restarts_with_no_state_is_delivered_at_once():
    station, fleet = new_station(), new_fleet(seed=1)
    for _ in range(50):
        fleet.submit(7, b"old", 0)
    assert len(play_rounds(station, fleet, 51)) == 50
    restarted = new_fleet(seed=2)
    restarted.submit(7, b"new", 50)
    assert [(m.seq, m.data) for m in play_rounds(station, restarted, 2)] == [(0, b"new")]


@pytest.mark.parametrize("gap", [0.1, 0.9, 30])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_devices_resynchronise_within_three_frames_of_a_restart(gap, scheme):
    fleet = new_fleet(max_tx=255)
    play_rounds(new_station(scheme=scheme), fleet, 3)
    fleet.submit(7, b"x", 2)
    restarted = new_station(2**39 + 12345, now=2 + gap, scheme=scheme, round_ms=1000)
    assert len(play_rounds(restarted, fleet, 4)) == 1
    assert fleet.take_outcomes()[0].acked


@pytest.mark.parametrize("first_round", [2**16 - 3, 2**40 - 3])
def test_nothing_changes_when_the_round_wraps(first_round):
    station, fleet = new_station(first_round), new_fleet()
    for seq in range(6):
        fleet.submit(7, bytes([seq]), 0)
    messages = play_rounds(station, fleet, 8, lose_frames={2})
    assert [m.data[0] for m in messages] == list(range(6))
    assert [o.transmissions for o in fleet.take_outcomes()] == [1, 2, 1, 1, 1, 1]
    assert not station.incidents


def test_nothing_changes_when_the_message_number_wraps():
    class NearlyLast(int):
        """A boot that starts the device two messages before the wrap."""

        def __lshift__(self, bits):
            return 2**64 - 2

    station, fleet = new_station(), new_fleet(boot=NearlyLast())
    for seq in range(4):
        fleet.submit(7, bytes([seq]), 0)
    messages = play_rounds(station, fleet, 7, lose_frames={2, 4})
    assert [m.seq for m in messages] == [2**24 - 2, 2**24 - 1, 0, 1]
    assert [o.acked for o in fleet.take_outcomes()] == [True] * 4


def test_reordered_repeated_and_lost_frames_cause_no_false_outcome():
    rng, station = random.Random(1), new_station(ack_bits=2048, uplink="erasure:0.2")
    fleet = new_fleet(Poisson(devices=20, arrivals=3, rounds=200), max_tx=30)
    delivered, old_frames = [], []
    while not fleet.finished:
        now = station.deadline
        for _, datagram in poll_until(fleet, now):
            for _ in range(rng.choice([0, 1, 1, 2])):
                station.receive(datagram)
        closed = both_steps(station, now)
        station.frame_sent(now)
        delivered += [(m.device, m.seq) for m in closed.messages]
        old_frames.append(closed.frames[0])
        for datagram in rng.choices(old_frames[-3:], k=2):
            fleet.receive(datagram, now)
    outcomes = fleet.take_outcomes()
    assert len(delivered) == len(set(delivered)) > 500
    assert {(o.device, o.seq) for o in outcomes if o.acked} <= set(delivered)


def test_traffic_pauses_while_too_many_messages_are_unsettled(monkeypatch):
    monkeypatch.setattr(fleet_module, "MAX_PENDING", 5)
    station, fleet = new_station(), new_fleet(Replay([Arrival(0, 7, b"x")] * 20))
    delivered = 0
    while not fleet.finished:
        delivered += len(play_rounds(station, fleet, 1))
        assert fleet.pending <= 5
    assert delivered == 20


def test_abandoning_settles_every_message():
    fleet = sending()
    fleet.submit(7, b"queued", 1)
    fleet.abandon(Reason.STOPPED)
    outcomes = [(o.seq, o.reason, o.transmissions) for o in fleet.take_outcomes()]
    assert outcomes == [(0, "stopped", 1), (1, "stopped", 0)]
    assert fleet.deadline == math.inf


@pytest.mark.parametrize("payload", [bytes(1201), "text"], ids=["long", "str"])
def test_a_message_that_cannot_be_sent_is_refused(payload):
    fleet = new_fleet()
    with pytest.raises(InputError, match="a message"):
        fleet.submit(7, payload, 0)
    assert fleet.finished
