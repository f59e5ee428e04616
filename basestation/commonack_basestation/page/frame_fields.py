"""A frame, field by field, for people. Its payload and its tag are given only by their lengths."""

from typing import NamedTuple

from commonack.wire.frame import HEADER_BYTES, read_frame


class Field(NamedTuple):
    """`part` is header, payload or tag."""

    part: str
    name: str
    bits: int
    value: str
    meaning: str


def fields_of(datagram: bytes, scheme: str) -> list[Field]:
    """The fields in their order on the wire."""
    header, payload = read_frame(datagram)
    rows = [
        ("Version", 2, "1", "The wire format"),
        ("Flags", 3, f"{datagram[0] >> 3 & 7:03b}", "Downlink, segmented, short tag"),
        ("Scheme", 3, f"{header.scheme}, {scheme}", "How the payload encodes the ACKs"),
        ("Round", 40, str(header.round), "The round that it closes"),
        ("K", 14, str(header.k), "The uplinks that it acknowledges"),
        ("Variant", 6, str(header.variant), "A choice that the scheme has made"),
        ("Round length", 12, f"{header.round_ms} ms", "Devices set their clocks by it"),
    ]
    if header.segments > 1:
        place = f"{header.segment + 1} of {header.segments}"
        bits = 8 * (len(datagram) - HEADER_BYTES - len(payload) - header.tag_bytes)
        rows.append(("Segment", bits, place, "Each device reads only one"))
    share = f"{8 * len(payload) / header.k:.1f} bits an ACK" if header.k else "no ACK"
    return [
        *(Field("header", *row) for row in rows),
        Field("payload", "Payload", 8 * len(payload), share, "The B bits that each device tests"),
        Field("tag", "Tag", 8 * header.tag_bytes, "AES-CMAC", "Shows that it is of this network"),
    ]
