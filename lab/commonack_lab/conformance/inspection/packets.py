"""The packets in a pcap or pcapng file, each with its own interface's link type.

dpkt's pcapng reader takes every packet to be from the first interface, so blocks are read here.
"""

import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

_SECTION = b"\x0a\x0d\x0d\x0a"
# The seconds in a unit of a pcap timestamp's fraction, by the file's magic number.
_PCAP_UNITS = {b"\xa1\xb2\xc3\xd4": 1e-6, b"\xa1\xb2\x3c\x4d": 1e-9}
# The first four bytes of a capture, in either byte order.
MAGICS = (_SECTION, *(magic[::order] for magic in _PCAP_UNITS for order in (1, -1)))

_BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
# The start of a block that has a timestamp: interface, time's halves, and the captured length.
_PACKET_LAYOUTS = {_PACKET: "IIII4x", _OLD_PACKET: "H2xIII4x"}
_TIME_RESOLUTION = 9
# A longer packet or block is taken for damage, so that a wrong length can't exhaust memory.
_LONGEST = 2**24


class DamageError(Exception):
    """The file is damaged or cut short from here on."""


class Packet(NamedTuple):
    link_type: int
    time: float
    data: bytes


def read_packets(file: BinaryIO) -> Iterator[Packet]:
    """Yield the packets of a file that starts with one of MAGICS. Raises DamageError."""
    magic = file.read(4)
    try:
        yield from _pcapng(file) if magic == _SECTION else _pcap(file, magic)
    except (struct.error, LookupError):
        raise DamageError from None


def _read(file: BinaryIO, size: int) -> bytes:
    if not 0 <= size <= _LONGEST or len(data := file.read(size)) < size:
        raise DamageError
    return data


def _pcap(file: BinaryIO, magic: bytes) -> Iterator[Packet]:
    order, unit = (">", _PCAP_UNITS[magic]) if magic[0] == 0xA1 else ("<", _PCAP_UNITS[magic[::-1]])
    # The link type's upper half describes a checksum at the end of each packet.
    link_type = struct.unpack(order + "16xI", _read(file, 20))[0] & 0xFFFF
    while header := file.read(16):
        seconds, fraction, size = struct.unpack(order + "III4x", header)
        yield Packet(link_type, seconds + fraction * unit, _read(file, size))


def _pcapng(file: BinaryIO) -> Iterator[Packet]:
    # Each interface's link type, and the seconds in a unit of its timestamps.
    interfaces: list[tuple[int, float]] = []
    kind_bytes, order, time = _SECTION, "<", 0.0
    while kind_bytes:
        start = _read(file, 8)
        if kind_bytes == _SECTION:
            order, interfaces = _BYTE_ORDERS[start[4:]], []
        kind, size = struct.unpack(order + "II", kind_bytes + start[:4])
        # A block's length comes again at its end.
        body = (start[4:] + _read(file, size - 12))[:-4]
        if kind == _INTERFACE:
            interfaces.append((struct.unpack_from(order + "H", body)[0], _unit(body[8:], order)))
        elif kind in _PACKET_LAYOUTS:
            index, high, low, captured = struct.unpack_from(order + _PACKET_LAYOUTS[kind], body)
            link_type, unit = interfaces[index]
            yield Packet(link_type, time := (high << 32 | low) * unit, body[20 : 20 + captured])
        elif kind == _SIMPLE_PACKET:
            yield Packet(interfaces[0][0], time, body[4:])
        kind_bytes = file.read(4)


def _unit(options: bytes, order: str) -> float:
    """The seconds in a unit of an interface's timestamps."""
    at = 0
    while at + 4 < len(options):
        code, size = struct.unpack_from(order + "HH", options, at)
        if code == _TIME_RESOLUTION:
            is_binary, exponent = divmod(options[at + 4], 0x80)
            return (2.0 if is_binary else 10.0) ** -exponent
        at += 4 + (size + 3) // 4 * 4
    return 1e-6
