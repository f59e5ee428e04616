from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from commonack import InputError
from commonack.schemes import SCHEMES
from commonack_basestation import StationConfig
from commonack_basestation.core import inbox
from commonack_basestation.core.values import Receipt
from tests.support import (
    OTHER_KEY,
    ack_of,
    assert_binomial,
    both_steps,
    close_round,
    frame,
    gap_token,
    keep_all,
    new_station,
    token,
    uplink,
)


@pytest.mark.parametrize("scheme", SCHEMES)
@given(k=st.integers(0, 120), tag_bytes=st.sampled_from([4, 8]))
@pytest.mark.slow
def test_frames_have_one_length_and_respect_the_cap_at_any_k(scheme, k, tag_bytes):
    station = new_station(scheme=scheme, ack_bits=128, tag_bytes=tag_bytes)
    closed, ack = close_round(station, *(uplink(device, 0, 100) for device in range(k)))
    assert len(closed.frames[0]) == 10 + 16 + tag_bytes
    assert ack.false_positive_rate <= 0.25
    assert len(closed.messages) == k
    items = [token(device, 0, 100) if SCHEMES[scheme].keyed else device for device in range(k)]
    assert sum(item in ack for item in items) >= ack.k >= min(k, 4)


@pytest.mark.parametrize(("k", "bits", "acknowledged"), [(0, 8, 0), (20, 144, 20), (90, 400, 57)])
def test_a_frame_that_holds_a_rate_grows_with_k_and_then_takes_a_subset(k, bits, acknowledged):
    station = new_station(scheme="le", hold_fp=0.01, ack_bits=400)
    for device in range(k):
        station.receive(uplink(device, 0, 100))
    closed = both_steps(station)
    assert (len(closed.frames[0]), closed.k, len(closed.messages)) == (
        18 + bits // 8,
        acknowledged,
        k,
    )


def test_a_copy_is_acknowledged_again_but_delivered_once():
    station = new_station()
    first, _ = close_round(station, uplink(7, 5 << 24 | 3, 100, b"hi"))
    second, ack = close_round(station, uplink(7, 5 << 24 | 3, 101, b"hi"))
    assert [(m.device, m.boot, m.seq, m.data) for m in first.messages] == [(7, 5, 3, b"hi")]
    assert second.messages == []
    assert token(7, 5 << 24 | 3, 101) in ack


@pytest.mark.parametrize("payload", [b"x", None], ids=["message", "empty"])
@pytest.mark.parametrize(
    ("mask", "whole"), [(0, 1), (0b101, 1), (0b111, 0), (1 << 31, 1), (1 << 30, 0)]
)
def test_an_uplink_that_asks_about_a_missing_message_gets_the_gap_token(payload, mask, whole):
    station = new_station()
    close_round(station, *(uplink(7, number % 2**64, 100) for number in (-31, -2, 0, 1, 5)))
    closed, ack = close_round(station, uplink(7, 1, 101, payload, mask=mask))
    assert (token(7, 1, 101) in ack, gap_token(7, 1, 101) in ack) == (whole, not whole)
    assert (closed.messages, ack.k) == ([], 1)


def test_an_empty_uplink_delivers_nothing_and_does_not_stand_for_its_message():
    station = new_station()
    closed, ack = close_round(station, uplink(7, 0, 100, None))
    assert (closed.messages, gap_token(7, 0, 100) in ack) == ([], True)
    assert [m.data for m in close_round(station, uplink(7, 0, 101, b""))[0].messages] == [b""]


def test_a_list_of_identifiers_leaves_out_a_device_with_a_gap():
    closed, ack = close_round(
        new_station(scheme="concat"), uplink(7, 1, 100, mask=1), uplink(8, 1, 100)
    )
    assert (len(closed.messages), 7 in ack, 8 in ack) == (2, False, True)


def test_an_erased_uplink_is_neither_delivered_nor_acknowledged():
    closed, ack = close_round(new_station(uplink="erasure:1"), uplink(7, 0, 100))
    assert (closed.received, closed.messages, ack.k) == (1, [], 0)


def test_an_uplink_for_the_next_round_is_held_for_it():
    station = new_station()
    assert close_round(station, uplink(7, 0, 101))[0].messages == []
    closed, ack = close_round(station)
    assert [message.round for message in closed.messages] == [101]
    assert token(7, 0, 101) in ack


@pytest.mark.parametrize(
    ("datagram", "reason"),
    [
        (b"", "malformed"),
        (uplink(8, 0, 100, b"")[:-1], "malformed"),
        (uplink(8, 0, 100, bytes(1201)), "malformed"),
        (b"\x41" + bytes(40), "malformed"),
        (b"\x80" + bytes(40), "foreign"),
        (b"\x52" + uplink(8, 0, 100)[1:], "foreign"),
        (b"\x42" + uplink(8, 0, 100)[1:], "bad_tag"),
        (b"\x48" + uplink(8, 0, 100)[1:], "malformed"),
        (frame(100), "foreign"),
        (uplink(8, 0, 100, key=OTHER_KEY), "bad_tag"),
        (uplink(8, 0, 99, key=OTHER_KEY), "bad_tag"),
        (uplink(8, 0, 100 + 2**16), "bad_tag"),
        (uplink(8, 0, 99), "late"),
        (uplink(8, 0, 50), "stale"),
        (uplink(8, 0, 102), "stale"),
        (uplink(7, 0, 100), "repeated"),
    ],
    ids=range(16),
)
def test_a_bad_datagram_is_counted_by_reason_and_changes_nothing(datagram, reason):
    station = new_station()
    closed, _ = close_round(station, uplink(7, 0, 100), datagram)
    assert station.incidents == {reason: 1}
    assert [message.device for message in closed.messages] == [7]
    assert len(close_round(station, uplink(8, 0, 101))[0].messages) == 1


@given(st.lists(st.tuples(st.sampled_from([b"", b"\x40", b"\x41"]), st.binary(max_size=60))))
def test_junk_is_only_counted(junk):
    station = new_station(first_round=0)
    closed, _ = close_round(station, *(start + rest for start, rest in junk))
    assert closed.received == 0
    assert station.incidents.total() == len(junk)


def test_a_replay_is_not_delivered_by_a_restarted_station():
    captured = uplink(7, 0, 100)
    assert len(close_round(new_station(100), captured)[0].messages) == 1
    restarted = new_station(first_round=2**16 + 90)
    assert not any(close_round(restarted, captured)[0].messages for _ in range(30))


def test_an_overfull_round_refuses_uplinks_rather_than_grow(monkeypatch):
    monkeypatch.setattr(inbox, "MAX_UPLINKS_PER_ROUND", 3)
    monkeypatch.setattr(inbox, "MAX_CACHED_CIPHERS", 2)
    station = new_station()
    closed, ack = close_round(station, *(uplink(device, 0, 100) for device in range(5)))
    assert (len(closed.messages), ack.k, station.incidents) == (3, 3, {"overflow": 2})


def test_in_overload_each_round_acknowledges_a_fresh_fair_subset():
    station, counts = new_station(scheme="concat", ack_bits=96), Counter()
    for round in range(100, 700):
        _, ack = close_round(station, *(uplink(device, round, round) for device in range(12)))
        counts.update(device for device in range(12) if device in ack)
    assert counts.total() == 1800
    for device in range(12):
        assert_binomial(counts[device], 600, 3 / 12)


def test_a_bloom_filter_that_comes_out_too_full_is_thinned():
    station, sizes = new_station(scheme="bloom", ack_bits=256), set()
    for round in range(100, 400):
        _, ack = close_round(station, *(uplink(device, round, round) for device in range(100)))
        assert ack.false_positive_rate <= 0.25
        sizes.add(ack.k)
    assert len(sizes) > 1


@pytest.mark.parametrize(
    ("delays", "overruns", "deadline"),
    [
        ([0, 0.2, 0, 0.2], 0, 4),
        ([0.2, 0.3, 0.2, 0.25], 0, 4.05),
        ([0, 3, 0, 0], 1, 6.75),
        ([0.35] * 4, 1, 4.4),
    ],
    ids=["jitter", "steady delay", "stall", "creep"],
)
def test_a_slow_frame_slips_the_schedule_and_a_surprising_one_is_counted(
    delays, overruns, deadline
):
    station = new_station()
    for delay in delays:
        now = station.deadline + delay
        both_steps(station, now)
        station.frame_sent(now)
        assert station.deadline >= now + 0.75 - 1e-9
    assert station.incidents["overruns"] == overruns
    assert station.deadline == pytest.approx(deadline)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"ack_bits": 2_482_184}, "ack_bits: must be from 8 to 2482176"),
        ({"ack_bits": 24, "scheme": "concat"}, "even one device"),
        ({"ack_bits": 8, "max_fp": 1e-6}, "even one device"),
        ({"round_ms": 5}, "round_ms"),
        ({"max_fp": 0}, "max_fp"),
        ({"tag_bytes": 6}, "8 or 4"),
        ({"airtime": "all"}, "frame or payload"),
    ],
)
def test_impossible_settings_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        StationConfig(**settings)


def test_a_message_is_acknowledged_only_once_its_receipt_has_come():
    station = new_station()
    station.receive(uplink(7, 0, 100))
    slow = station.end_round(0)
    assert station.build_frames([]).k == 0
    # Neither its retransmission nor a question about it is answered as if it were safe.
    closed, ack = close_round(station, uplink(7, 0, 101), uplink(7, 1, 101, mask=1))
    assert (closed.k, gap_token(7, 1, 101) in ack) == (1, True)
    station.receive(uplink(7, 0, 102))
    batch = station.end_round(0)
    assert batch.messages == []
    assert token(7, 0, 102) in ack_of(station.build_frames([keep_all(slow), keep_all(batch)]))


def test_a_copy_of_a_message_that_is_refused_late_is_not_acknowledged_and_counts_as_new():
    station = new_station()
    station.receive(uplink(7, 0, 100))
    slow = station.end_round(0)
    station.build_frames([])
    station.receive(uplink(7, 0, 101))
    station.end_round(0)
    assert station.build_frames([Receipt(slow, 0)]).k == 0
    assert len(close_round(station, uplink(7, 0, 102))[0].messages) == 1


def test_uplinks_that_come_between_the_two_steps_belong_to_the_next_round():
    station = new_station()
    station.receive(uplink(7, 1, 100, mask=1))
    batch = station.end_round(0)
    station.receive(uplink(7, 0, 101))
    assert station.work_ahead() == 0
    assert gap_token(7, 1, 100) in ack_of(station.build_frames([keep_all(batch)]))
    assert [message.seq for message in close_round(station)[0].messages] == [0]


@pytest.mark.parametrize(
    ("model", "is_early"),
    [("none", True), ("erasure:0.3", True), ("ge:p=0.3,r=0.3", True), ("aloha:slots=40", False)],
)
def test_working_ahead_changes_no_frame(model, is_early):
    plain, early = new_station(uplink=model), new_station(uplink=model)
    for round in range(100, 110):
        uplinks = [uplink(device, round // 2, round, mask=device % 2) for device in range(30)]
        receipts = []
        for datagram in uplinks:
            early.receive(datagram)
            if early.work_ahead() >= 2:
                receipts.append(keep_all(early.take_batch(0)))
        assert bool(receipts) == is_early or round % 2
        receipts.append(keep_all(early.end_round(0)))
        closed, expected = early.build_frames(receipts), close_round(plain, *uplinks)[0]
        assert (closed.frames, closed.messages) == (expected.frames, expected.messages)


def test_after_a_loss_a_copy_is_handed_over_again():
    station = new_station()
    close_round(station, uplink(7, 0, 100))
    station.forget_messages()
    assert len(close_round(station, uplink(7, 0, 101))[0].messages) == 1
