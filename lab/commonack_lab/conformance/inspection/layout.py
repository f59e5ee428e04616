"""Splitting a datagram into its fields, even if it is truncated or invalid."""

from contextlib import suppress
from typing import NamedTuple

import msgspec

from commonack.errors import DatagramError
from commonack.ids import BOOT_BITS, SEQ_BITS
from commonack.keys import UPLINK_TAG_BYTES
from commonack.schemes import SCHEMES
from commonack.schemes.plugin import PLUGIN_CODE
from commonack.wire.control import (
    COOKIE_BYTES,
    PATH_COOKIE_BYTES,
    PROBABILITY_BYTES,
    TAG_BYTES,
    open_announcement,
)
from commonack.wire.downlink import RELAY_TAG_BYTES
from commonack.wire.frame import HEADER_BYTES, frame_size, read_header
from commonack.wire.kinds import Kind, kind_of
from commonack.wire.reception import read_report
from commonack.wire.uplink import describe_flags

_NAMES = {scheme.code: name for name, scheme in SCHEMES.items()} | {PLUGIN_CODE: "plug-in"}
# This bit of the first byte marks an uplink as a confirmation, and a downlink message as wide.
_BIT_4 = 0x10


class DatagramField(NamedTuple):
    """A datagram's field. `offset` is its first byte's, and a byte string's `value` is hex."""

    offset: int
    name: str
    value: int | float | str


def fields_of(datagram: bytes) -> list[DatagramField]:
    fields = [DatagramField(0, "version", datagram[0] >> 6)] if datagram else []
    match kind_of(datagram):
        case Kind.UPLINK:
            fields += _uplink(datagram)
        case Kind.FRAME:
            with suppress(DatagramError):
                fields += _frame(datagram)
        case Kind.ANNOUNCEMENT:
            fields += _announcement(datagram)
        case Kind.REQUEST:
            fields += _cut(datagram, 1, device=8, cookie=COOKIE_BYTES, tag=UPLINK_TAG_BYTES)
        case Kind.CHALLENGE:
            fields += _cut(datagram, 1, cookie=COOKIE_BYTES)
        case Kind.DOWNLINK_MESSAGE:
            fields += _downlink_message(datagram)
        case Kind.PATH_CHALLENGE | Kind.PATH_RESPONSE:
            fields += _cut(datagram, 1, cookie=PATH_COOKIE_BYTES)
        case Kind.REPORT:
            with suppress(DatagramError):
                fields += _report(datagram)
    return fields


def _report(datagram: bytes) -> list[DatagramField]:
    values = msgspec.structs.asdict(read_report(datagram).reception).items()
    known = zip((3, 11, 13, 15, 16), values, strict=True)
    return [DatagramField(at, name, value) for at, (name, value) in known if value is not None]


def _cut(datagram: bytes, offset: int, **sizes: int) -> list[DatagramField]:
    """Consecutive fields, leaving out those that are absent or incomplete."""
    fields = []
    for name, size in sizes.items():
        if size > 0 and offset + size <= len(datagram):
            part = datagram[offset : offset + size]
            value = int.from_bytes(part) if name in ("seq", "round", "round_low") else part.hex()
            fields.append(DatagramField(offset, name, value))
        offset += max(size, 0)
    return fields


def _uplink(datagram: bytes) -> list[DatagramField]:
    id_bytes, mask_bytes, empty = describe_flags(datagram[0])
    header = {"device": id_bytes, "boot": BOOT_BITS // 8, "seq": SEQ_BITS // 8, "round_low": 2}
    header["id" if datagram[0] & _BIT_4 else "mask"] = mask_bytes
    payload = len(datagram) - 1 - sum(header.values()) - UPLINK_TAG_BYTES
    rest = _cut(datagram, 1, **header, payload=payload, tag=UPLINK_TAG_BYTES)
    return [DatagramField(0, "empty", int(empty)), *rest]


def _downlink_message(datagram: bytes) -> list[DatagramField]:
    header = {"device": 8 if datagram[0] & _BIT_4 else 4, "round_low": 2, "id": 4}
    tags = {"tag": UPLINK_TAG_BYTES, "relay_tag": RELAY_TAG_BYTES}
    payload = len(datagram) - 1 - sum(header.values()) - sum(tags.values())
    return _cut(datagram, 1, **header, payload=payload, **tags)


def _announcement(datagram: bytes) -> list[DatagramField]:
    fields = _cut(datagram, 1, round=5, probability=PROBABILITY_BYTES, tag=TAG_BYTES)
    with suppress(DatagramError):
        fields[1] = DatagramField(6, "probability", open_announcement(None, datagram).probability)
    return fields


def _frame(datagram: bytes) -> list[DatagramField]:
    header = read_header(datagram)
    fields = [
        DatagramField(0, "scheme", _NAMES.get(header.scheme, header.scheme)),
        DatagramField(1, "round", header.round),
        DatagramField(6, "k", header.k),
        DatagramField(7, "variant", header.variant),
        DatagramField(8, "round_ms", header.round_ms),
    ]
    if header.segments > 1:
        fields.append(DatagramField(HEADER_BYTES, "segment", header.segment))
        fields.append(DatagramField(HEADER_BYTES + 1, "last_segment", header.segments - 1))
    start = frame_size(0, 0, header.segments)
    payload = len(datagram) - start - header.tag_bytes
    return fields + _cut(datagram, start, payload=payload, tag=header.tag_bytes)
