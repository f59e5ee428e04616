import pytest
from hypothesis import given
from hypothesis import strategies as st

from commonack import DatagramError, InputError
from commonack.keys import DeviceCipher, Mac
from commonack.wire.frame import FrameHeader, check_round_ms, open_frame, seal_frame
from commonack.wire.uplink import nonce_of, open_uplink, read_question, read_uplink_header
from tests.support import KEY, OTHER_KEY, frame, uplink

GROUP = Mac(KEY.group)


def read_uplink(datagram, round):
    _, device, number, short_round = read_uplink_header(datagram)
    payload = open_uplink(DeviceCipher(KEY.for_device(device)), datagram, nonce_of(number, round))
    return device, number, short_round, payload


def damaged(datagram):
    yield from (datagram[:size] for size in range(len(datagram)))
    yield datagram + b"\0"
    for bit in range(8 * len(datagram)):
        yield (int.from_bytes(datagram) ^ 1 << bit).to_bytes(len(datagram))


@given(
    device=st.integers(0, 2**32) | st.integers(0, 2**64 - 1),
    number=st.integers(0, 2**64 - 1),
    round=st.integers(0, 2**40 - 1),
    payload=st.none() | st.binary(max_size=1200),
    mask=st.sampled_from([0, 1, 255, 256, 2**16 - 1, 2**16, 2**32 - 1]),
)
def test_an_uplink_reads_back(device, number, round, payload, mask):
    datagram, carried = uplink(device, number, round, payload, mask=mask), payload or b""
    assert read_uplink(datagram, round) == (device, number, round % 65536, carried)
    assert read_question(datagram) == (mask, payload is None, False, None)
    mask_bytes = next(size for size in (0, 1, 2, 4) if mask < 256**size)
    assert len(datagram) == len(carried) + (23 if device < 2**32 else 27) + mask_bytes


@given(
    header=st.builds(
        FrameHeader,
        scheme=st.integers(0, 7),
        round=st.integers(0, 2**40 - 1),
        k=st.integers(0, 16383),
        variant=st.integers(0, 63),
        round_ms=st.sampled_from([10, 333, 1023, 1030, 2500, 60_000, 1_000_000]),
        tag_bytes=st.sampled_from([4, 8]),
        segment=st.just(0),
        segments=st.just(1),
    ),
    payload=st.binary(min_size=1, max_size=1214),
)
def test_a_frame_reads_back(header, payload):
    datagram = seal_frame(GROUP, header, payload)
    assert len(datagram) == 10 + len(payload) + header.tag_bytes
    assert open_frame(GROUP, datagram, 4) == (header, payload)


@pytest.mark.parametrize("device", [7, 2**40])
def test_no_damaged_uplink_is_accepted(device):
    for datagram in damaged(uplink(device, 1, 5, b"hello")):
        with pytest.raises(DatagramError):
            read_uplink(datagram, 5)


@pytest.mark.parametrize("place", [(0, 2), (1, 2), (255, 256)])
def test_a_segment_reads_back_and_is_two_bytes_longer(place):
    datagram = frame(5, [1], bits=32, place=place)
    header, payload = open_frame(GROUP, datagram, 8)
    assert (header.segment, header.segments, len(datagram)) == (*place, 12 + 4 + 8)
    assert payload == open_frame(GROUP, frame(5, [1], bits=32), 8)[1]


@pytest.mark.parametrize("place", [(0, 1), (1, 3)])
def test_no_damaged_frame_is_accepted(place):
    for datagram in damaged(frame(5, [1, 2], bits=32, place=place)):
        with pytest.raises(DatagramError):
            open_frame(GROUP, datagram, 4)


def test_an_uplink_is_bound_to_the_bits_of_its_round_that_are_not_sent():
    with pytest.raises(DatagramError, match="tag"):
        read_uplink(uplink(1, 1, 5), 5 + 2**16)


@pytest.mark.parametrize(
    ("datagram", "reason"),
    [
        (b"", "malformed"),
        (frame(1)[:12], "malformed"),
        (frame(1, bits=8 * 1215), "malformed"),
        (frame(1, round_ms=0), "malformed"),
        (b"\x00" * 40, "foreign"),
        (b"\x71" + frame(1)[1:], "malformed"),
        (frame(1, place=(2, 2)), "malformed"),
        (frame(1, place=(0, 2))[:11], "malformed"),
        (uplink(1, 1, 1), "foreign"),
        (frame(1, key=OTHER_KEY), "bad_tag"),
        (frame(1, tag_bytes=4), "short_tag"),
    ],
    ids=range(11),
)
def test_a_bad_frame_has_a_reason(datagram, reason):
    with pytest.raises(DatagramError) as caught:
        open_frame(GROUP, datagram, 8)
    assert caught.value.reason == reason


def test_a_round_length_that_frames_cannot_state_is_refused_with_one_that_they_can():
    with pytest.raises(InputError, match="use 1230 for 1234"):
        check_round_ms(1234)
