import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import commonack
import commonack_basestation
import commonack_device
from commonack import DatagramError, InputError, decode_ack, encode_ack
from commonack.schemes import SCHEMES
from tests.support import HASHING, frame

integers = st.integers(0, 2**64 - 1)
rounds = st.integers(0, 2**40 - 1)


def test_the_exported_names():
    assert set(commonack.__all__) == {
        "Ack",
        "ChannelPlugin",
        "CommonackError",
        "DatagramError",
        "DeviceKey",
        "InputError",
        "QueueFullError",
        "RootKey",
        "RunError",
        "SchemePlugin",
        "check_scheme",
        "decode_ack",
        "encode_ack",
        "load_key",
        "save_key",
    }
    assert commonack_basestation.__all__ == [
        "BaseStation",
        "Message",
        "QueuedMessage",
        "StationConfig",
        "serve",
    ]
    assert commonack_device.__all__ == [
        "Agent",
        "DeviceConfig",
        "Outcome",
        "ReceivedMessage",
        "connect",
    ]


@pytest.mark.parametrize("scheme", HASHING)
@given(
    ids=st.sets(integers | st.binary(max_size=40), max_size=60),
    spare_bytes=st.integers(0, 300),
    round=rounds,
)
@example(ids=set(), spare_bytes=0, round=0)
@example(ids={0}, spare_bytes=0, round=0)
@example(ids={b""}, spare_bytes=300, round=2**40 - 1)
def test_no_false_negatives_and_a_constant_length(scheme, ids, spare_bytes, round):
    bits = 8 * (max(-(-len(ids) // 8), 1) + spare_bytes)
    data = encode_ack(ids, bits=bits, scheme=scheme, round=round)
    ack = decode_ack(data)
    assert len(data) == 10 + bits // 8
    assert (ack.scheme, ack.k, ack.bits, ack.round) == (scheme, len(ids), bits, round)
    assert all(item in ack for item in ids)


@pytest.mark.parametrize("scheme", ["concat", "enum"])
@given(ids=st.sets(integers | st.integers(0, 2**32 - 1), max_size=20), other=integers)
@example(ids=set(), other=0)
@example(ids={5}, other=0)
def test_a_list_is_exact_and_has_a_constant_length(scheme, ids, other):
    data = encode_ack(ids, bits=1280, scheme=scheme)
    ack = decode_ack(data)
    assert len(data) == 170
    assert all(item in ack for item in ids)
    assert (other in ack) == (other in ids)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_empty_ack_acknowledges_nobody(scheme):
    ack = decode_ack(encode_ack([], bits=8, scheme=scheme))
    assert ack.false_positive_rate == 0
    assert not any(item in ack for item in range(2000))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_order_repeats_and_numpy_integers_make_no_difference(scheme):
    expected = encode_ack([1, 2, 3], bits=128, scheme=scheme)
    assert encode_ack(iter([3, 1, 2, 1]), bits=128, scheme=scheme) == expected
    assert encode_ack(np.array([1, 2, 3], dtype=np.uint32), bits=128, scheme=scheme) == expected
    assert np.int64(2) in decode_ack(expected)


def test_an_integer_is_not_the_bytes_that_spell_it():
    ack = decode_ack(encode_ack([7], bits=32))
    assert (7).to_bytes(8) not in ack
    assert b"\x07" not in ack


@pytest.mark.parametrize(
    ("ids", "arguments", "cause"),
    [
        (range(9), {"bits": 8, "scheme": "le"}, "le fits 8 identifiers in 8 bits, not 9"),
        (range(9), {"bits": 8, "scheme": "hash"}, "fits 8"),
        (range(3), {"bits": 88, "scheme": "concat"}, "fits 2"),
        ([1, 2**32], {"bits": 96, "scheme": "concat"}, "fits 1"),
        (range(101), {"bits": 2680, "scheme": "enum"}, "fits 100"),
        (range(1025), {"bits": 2**20, "scheme": "enum"}, "fits 1024"),
        (range(16384), {"bits": 2**20, "scheme": "bloom"}, "fits 16383"),
        ([b"a"], {"bits": 64, "scheme": "concat"}, "not an identifier"),
        (["a"], {"bits": 64}, "not an identifier"),
        ([1.0], {"bits": 64}, "not an identifier"),
        ([-1], {"bits": 64}, "not from 0"),
        ([2**64], {"bits": 64}, "not from 0"),
        (b"abc", {"bits": 64}, "collection"),
        ([1], {"bits": 100}, "multiple of 8, such as 96 or 104"),
        ([1], {"bits": 0}, "bits: must be from 8"),
        ([1], {"bits": 64.0}, "whole number"),
        ([1], {"bits": 64, "round": -1}, "round: must be"),
        ([1], {"bits": 64, "scheme": "x"}, "choose from ribbon, le, bloom"),
        ([1], {"bits": 64, "solver": "x"}, "builtin or galois"),
    ],
)
def test_a_mistake_raises_and_names_its_cause(ids, arguments, cause):
    with pytest.raises(InputError, match=cause):
        encode_ack(ids, **arguments)


def test_a_stations_frame_is_not_misread_as_a_bare_ack():
    with pytest.raises(DatagramError, match="needs keys"):
        decode_ack(frame(1))
    with pytest.raises(DatagramError, match="needs keys"):
        decode_ack(frame(1, round_ms=0, place=(0, 2)))


@given(
    first=st.integers(0x60, 0x67) | st.integers(0, 255),
    k=st.integers(0, 200),
    variant=st.integers(0, 2) | st.integers(0, 63),
    payload=st.binary(max_size=30),
    cut=st.integers(0, 60),
)
def test_any_bytes_decode_or_raise_the_documented_error(first, k, variant, payload, cut):
    data = bytes([first]) + bytes(5) + (k << 18 | variant << 12).to_bytes(4) + payload
    try:
        ack = decode_ack(data[:cut])
    except DatagramError:
        return
    assert (5 in ack) in (True, False)
    assert 0 <= ack.false_positive_rate <= 1
