"""The ACK frame (docs/protocol.md, "ACK frame"). Schemes own its payload.

This has the header, the tag, and the splitting of a round's ACK into several frames, its segments.
"""

import hmac
import math
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

from mmh3 import mmh3_x64_128_utupledigest as murmur

from commonack.errors import DatagramError, Drop, InputError, check_integer
from commonack.keys import Mac
from commonack.wire import DOWNLINK, MAX_DATAGRAM, MURMUR_SEED, check_length, read_flags

T = TypeVar("T")

HEADER_BYTES = 10
# A segment's header also has its index, and that of the round's last segment.
_SEGMENT_BYTES = 2
TAG_SIZES = (8, 4)
MAX_K = 2**14 - 1
VARIANTS = 2**6
MAX_SEGMENTS = 256
MIN_MTU = 32
MIN_ROUND_MS = 10
MAX_ROUND_MS = 1_000_000

# The first byte's flags. _SEGMENTED is set if the frame is one of several segments of a round.
_SEGMENTED = 0x10
_SHORT_TAG = 0x08
_SCHEME = 0x07
# The round length is sent as mantissa * 10^exponent ms, with a 10-bit mantissa.
_MANTISSAS = 2**10


class FrameHeader(NamedTuple):
    """An ACK frame's header fields. `round_ms` is 0 only in the untagged ACKs of `encode_ack`."""

    scheme: int
    round: int
    k: int
    variant: int
    round_ms: int = 0
    tag_bytes: int = 8
    segment: int = 0
    segments: int = 1


def check_round_ms(round_ms: int) -> None:
    """Raise InputError unless a header can state this round length exactly."""
    check_integer("round_ms", round_ms, MIN_ROUND_MS, MAX_ROUND_MS)
    nearest = _read_length(_pack_length(round_ms))
    if nearest != round_ms:
        raise InputError(
            f"frames state the round length to three digits; use {nearest} for {round_ms}",
            option="round_ms",
        )


def round_ms_at_least(milliseconds: float) -> int:
    """The shortest round length that a header can state, and that is no shorter than this."""
    step = next(10**e for e in range(4) if milliseconds <= (_MANTISSAS - 1) * 10**e)
    return int(max(math.ceil(milliseconds / step) * step, MIN_ROUND_MS))


def check_tag_bytes(tag_bytes: int) -> None:
    if tag_bytes not in TAG_SIZES:
        raise InputError(f"must be 8 or 4, not {tag_bytes}", option="tag_bytes")


def frame_size(bits: int, tag_bytes: int, segments: int = 1) -> int:
    """The length in bytes of a frame with `bits` of payload, in a round of `segments` frames."""
    return HEADER_BYTES + (_SEGMENT_BYTES if segments > 1 else 0) + bits // 8 + tag_bytes


def pack_header(header: FrameHeader) -> bytes:
    first = DOWNLINK | (_SHORT_TAG if header.tag_bytes == 4 else 0) | header.scheme
    # K has 14 bits, the variant 6, and the round length 12.
    word = header.k << 18 | header.variant << 12 | _pack_length(header.round_ms)
    rest = header.round.to_bytes(5) + word.to_bytes(4)
    if header.segments == 1:
        return bytes([first]) + rest
    return bytes([first | _SEGMENTED]) + rest + bytes([header.segment, header.segments - 1])


def read_header(data: bytes) -> FrameHeader:
    """Parse the frame header at the start of `data`. Raises DatagramError if there is none."""
    flags = read_flags(data, DOWNLINK)
    size = HEADER_BYTES + (_SEGMENT_BYTES if flags & _SEGMENTED else 0)
    if len(data) < size:
        raise DatagramError(
            Drop.MALFORMED, f"{len(data)} bytes; the header has {size}", "length", len(data)
        )
    segment = last = 0
    if flags & _SEGMENTED:
        segment, last = data[HEADER_BYTES:size]
        if last == 0 or segment > last:
            raise DatagramError(Drop.MALFORMED, f"segment {segment} of {last + 1}", "segment", 10)
    word = int.from_bytes(data[6:HEADER_BYTES])
    return FrameHeader(
        scheme=flags & _SCHEME,
        round=int.from_bytes(data[1:6]),
        k=word >> 18,
        variant=word >> 12 & (VARIANTS - 1),
        round_ms=_read_length(word & 0xFFF),
        tag_bytes=4 if flags & _SHORT_TAG else 8,
        segment=segment,
        segments=last + 1,
    )


def seal_frame(group: Mac, header: FrameHeader, payload: bytes) -> bytes:
    """The datagram: header, payload and tag."""
    body = pack_header(header) + payload
    return body + group(body)[: header.tag_bytes]


def read_frame(datagram: bytes) -> tuple[FrameHeader, bytes]:
    """The header and payload, without checking the tag. Raises DatagramError if malformed."""
    header = read_header(datagram)
    check_length(
        datagram, frame_size(8, header.tag_bytes, header.segments), MAX_DATAGRAM, "this frame"
    )
    if header.round_ms < MIN_ROUND_MS:
        problem = f"a round of {header.round_ms} ms; the shortest is {MIN_ROUND_MS}"
        raise DatagramError(Drop.MALFORMED, problem, "round_ms", 8)
    return header, datagram[frame_size(0, 0, header.segments) : -header.tag_bytes]


def open_frame(group: Mac, datagram: bytes, min_tag_bytes: int) -> tuple[FrameHeader, bytes]:
    """The header and payload. Raises DatagramError unless a holder of the group key made them."""
    header, payload = read_frame(datagram)
    body, tag = datagram[: -header.tag_bytes], datagram[-header.tag_bytes :]
    if not hmac.compare_digest(group(body)[: header.tag_bytes], tag):
        raise DatagramError(Drop.BAD_TAG, "the frame's tag is wrong", "tag", len(body))
    # A forger chooses the flag, so the receiver, not the frame, sets the shortest tag.
    if header.tag_bytes < min_tag_bytes:
        raise DatagramError(Drop.SHORT_TAG, f"the tag has {len(tag)} bytes", "tag", len(body))
    return header, payload


def open_any_frame(group: Mac | None, datagram: bytes) -> tuple[FrameHeader, bytes]:
    """`open_frame` for code that only forwards frames.

    Either tag length is accepted, and without a key the tag is not checked.
    """
    return open_frame(group, datagram, min(TAG_SIZES)) if group else read_frame(datagram)


def _pack_length(round_ms: int) -> int:
    exponent = next(e for e in range(4) if round_ms // 10**e < _MANTISSAS)
    return int(exponent * _MANTISSAS + round_ms // 10**exponent)


def _read_length(field: int) -> int:
    exponent, mantissa = divmod(field, _MANTISSAS)
    return int(mantissa * 10**exponent)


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
    room = 8 * (mtu - HEADER_BYTES - _SEGMENT_BYTES - tag_bytes)
    segments = math.ceil(ack_bits / room)
    return Split(segments, 8 * math.ceil(ack_bits / (8 * segments)))


def segment_of(device: int, round: int, segments: int) -> int:
    """The index of the segment that answers `device` in this round.

    The round is hashed in, so that no set of devices crowds one segment for long.
    """
    if segments == 1:
        return 0
    word, _ = murmur(round.to_bytes(5) + b"\x02" + device.to_bytes(8), MURMUR_SEED)
    # Scale the hash's low 32 bits to the number of segments.
    return ((word & 0xFFFFFFFF) * segments) >> 32


def by_segment(devices: Mapping[int, T], round: int, segments: int) -> list[list[T]]:
    """For each segment, the values of the devices that it answers in this round."""
    if segments == 1:
        return [list(devices.values())]
    answered: list[list[T]] = [[] for _ in range(segments)]
    for device, value in devices.items():
        answered[segment_of(device, round, segments)].append(value)
    return answered
