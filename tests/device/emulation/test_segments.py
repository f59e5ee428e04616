"""A round's ACK in several frames, from the station's core to the fleet's."""

from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from commonack.schemes import SCHEMES
from commonack.wire.frame import frame_size, max_ack_bits, read_header, segment_of, split
from tests.support import assert_binomial, both_steps, new_fleet, new_station, poll_until

DEVICES = range(60)


@given(mtu=st.integers(32, 1232), tag_bytes=st.sampled_from([4, 8]), share=st.floats(0, 1))
def test_the_fewest_equal_frames_that_hold_b(mtu, tag_bytes, share):
    ack_bits = max(int(share**4 * max_ack_bits(tag_bytes, mtu)) // 8, 1) * 8
    segments, bits = split(ack_bits, tag_bytes, mtu)
    assert 1 <= segments <= 256
    assert frame_size(bits, tag_bytes, segments) <= mtu
    assert ack_bits <= segments * bits < ack_bits + 8 * segments
    assert max_ack_bits(tag_bytes, mtu, segments - 1) < ack_bits


def test_one_datagram_is_filled_before_a_second_is_used():
    assert [split(bits, 8, 1232) for bits in (9712, 9720, 160_000)] == [
        (1, 9712),
        (2, 4864),
        (17, 9416),
    ]


@pytest.mark.parametrize("step", [1, 256, 2**32])
def test_devices_spread_evenly_and_anew_in_each_round(step):
    pairs = Counter((segment_of(n * step, 5, 3), segment_of(n * step, 6, 3)) for n in range(9000))
    assert len(pairs) == 9
    for count in pairs.values():
        assert_binomial(count, 9000, 1 / 9)


def one_round(scheme="ribbon", downlink="none", devices=DEVICES):
    """A fleet whose devices have each sent in round 101, and the frames that close it at time 1."""
    station = new_station(scheme=scheme, ack_bits=6400, mtu=220)
    fleet = new_fleet(downlink=downlink, max_tx=1)
    for frame in both_steps(station).frames:
        fleet.receive(frame, 0)
    for device in devices:
        fleet.submit(device, b"x", 0)
    for _, datagram in poll_until(fleet, 1):
        station.receive(datagram)
    return fleet, both_steps(station, 1).frames


def acked(fleet):
    return {outcome.device for outcome in fleet.take_outcomes() if outcome.acked}


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_segment_has_its_own_k_and_settles_only_its_own_devices(scheme):
    fleet, frames = one_round(scheme)
    assert list(map(len, frames)) == [220] * 4
    for number in (2, 0, 3, 1):
        own = {device for device in DEVICES if segment_of(device, 101, 4) == number}
        header = read_header(frames[number])
        assert (header.segment, header.segments, header.k) == (number, 4, len(own))
        fleet.receive(frames[number], 1)
        assert acked(fleet) == own
    assert (fleet.pending, fleet.incidents) == (0, {})


def test_a_lost_segment_costs_only_its_own_devices_and_a_repeated_one_nothing():
    fleet, frames = one_round()
    for frame in (*frames[:3], frames[0]):
        fleet.receive(frame, 1)
    assert acked(fleet) == {device for device in DEVICES if segment_of(device, 101, 4) != 3}
    poll_until(fleet, 2)
    assert (fleet.pending, acked(fleet)) == (0, set())

    fleet.receive(both_steps(new_station(102, ack_bits=6400, mtu=220), 2).frames[0], 2)
    assert fleet.incidents == {"repeated": 1, "missed_frames": 1}


def test_a_device_has_one_chance_of_its_segment_however_many_there_are():
    fleet, frames = one_round(downlink="erasure:0.3", devices=range(400))
    for frame in frames:
        fleet.receive(frame, 1)
    # It needs its segment of the round before, too, to have sent at all.
    assert_binomial(len(acked(fleet)), 400, 0.7**2)


def test_a_new_device_starts_only_from_a_segment_of_its_own():
    fleet = new_fleet()
    fleet.receive(both_steps(new_station(ack_bits=6400, mtu=220)).frames[1], 0)
    for device in DEVICES:
        fleet.submit(device, b"x", 0)
    assert len(poll_until(fleet, 1)) == sum(segment_of(device, 100, 4) == 1 for device in DEVICES)
