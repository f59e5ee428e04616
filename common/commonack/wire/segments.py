"""Splitting a round's ACK into equal frames, and which of them is a device's."""

from typing import NamedTuple

from mmh3 import mmh3_x64_128_utupledigest as murmur

from commonack.errors import check_integer
from commonack.wire.frame import MAX_SEGMENTS, frame_size
from commonack.wire.prefix import MAX_DATAGRAM, MURMUR_SEED

MIN_MTU = 32


class Split(NamedTuple):
    """A round has `segments` frames, each with `bits` bits of payload."""

    segments: int
    bits: int


def check_mtu(mtu: int) -> None:
    check_integer("mtu", mtu, MIN_MTU, MAX_DATAGRAM)


def max_ack_bits(tag_bytes: int, mtu: int, segments: int = MAX_SEGMENTS) -> int:
    """The largest B that this many datagrams hold."""
    return segments * 8 * (mtu - frame_size(0, tag_bytes, segments))


def split(ack_bits: int, tag_bytes: int, mtu: int) -> Split:
    """The fewest frames that hold B bits. B is rounded up to give them equal numbers of bytes."""
    if ack_bits <= max_ack_bits(tag_bytes, mtu, 1):
        return Split(1, ack_bits)
    segments = -(-2 * ack_bits // max_ack_bits(tag_bytes, mtu, 2))
    return Split(segments, -(-ack_bits // (8 * segments)) * 8)


def segment_of(device: int, round: int, segments: int) -> int:
    """It changes with the round, so that no devices crowd a segment for long."""
    if segments == 1:
        return 0
    word, _ = murmur(round.to_bytes(5) + b"\x02" + device.to_bytes(8), MURMUR_SEED)
    return (word & 0xFFFFFFFF) * segments >> 32
