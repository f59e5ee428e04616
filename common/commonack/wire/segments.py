"""Splitting a round's ACK into equal frames, and choosing the one that answers a device."""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

from mmh3 import mmh3_x64_128_utupledigest as murmur

from commonack.errors import check_integer
from commonack.wire.frame import MAX_SEGMENTS, frame_size
from commonack.wire.prefix import MAX_DATAGRAM, MURMUR_SEED

MIN_MTU = 32

T = TypeVar("T")


class Split(NamedTuple):
    """A round has `segments` frames, each with `bits` bits of payload."""

    segments: int
    bits: int


def check_mtu(mtu: int) -> None:
    check_integer("mtu", mtu, MIN_MTU, MAX_DATAGRAM)


def max_ack_bits(tag_bytes: int, mtu: int, segments: int = MAX_SEGMENTS) -> int:
    """The largest total B that `segments` datagrams of `mtu` bytes can hold."""
    return segments * 8 * (mtu - frame_size(0, tag_bytes, segments))


def split(ack_bits: int, tag_bytes: int, mtu: int) -> Split:
    """Split B bits into the fewest frames. B is rounded up so that their lengths are equal."""
    if ack_bits <= max_ack_bits(tag_bytes, mtu, 1):
        return Split(1, ack_bits)
    # Divide by one segment's capacity, rounding up. Asking for two segments and halving allows for
    # a segment's longer header.
    segments = -(-2 * ack_bits // max_ack_bits(tag_bytes, mtu, 2))
    return Split(segments, -(-ack_bits // (8 * segments)) * 8)


def segment_of(device: int, round: int, segments: int) -> int:
    """The index of the segment that answers `device` in this round.

    The round is hashed in, so that no set of devices crowds one segment for long.
    """
    if segments == 1:
        return 0
    word, _ = murmur(round.to_bytes(5) + b"\x02" + device.to_bytes(8), MURMUR_SEED)
    return (word & 0xFFFFFFFF) * segments >> 32


def by_segment(devices: Mapping[int, T], round: int, segments: int) -> list[list[T]]:
    """For each segment, the values of the devices that it answers in this round."""
    if segments == 1:
        return [list(devices.values())]
    answered: list[list[T]] = [[] for _ in range(segments)]
    for device, value in devices.items():
        answered[segment_of(device, round, segments)].append(value)
    return answered
