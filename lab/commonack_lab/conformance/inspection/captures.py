"""The UDP datagrams in a pcap or pcapng file, out of whatever links, VLANs and tunnels carry them.

dpkt parses the packets. The file's blocks are read here, since dpkt's pcapng reader takes every
packet to be from the first interface.
"""

import gzip
import ipaddress
import struct
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, cast

import dpkt

from commonack.errors import InputError
from commonack.files.textfile import GZIP_MAGIC

# The exceptions that dpkt raises on malformed input.
_DAMAGE = (
    dpkt.Error,
    struct.error,
    ValueError,
    IndexError,
    AttributeError,
    ArithmeticError,
    MemoryError,
    RecursionError,
)
_BAD_GZIP = (EOFError, zlib.error, gzip.BadGzipFile)
_IP_TYPES = (0x0800, 0x86DD)
_VLAN_TYPES = (0x8100, 0x88A8, 0x9100)
# VXLAN carries a Docker Swarm's overlay network. Its header has 8 bytes.
_VXLAN_PORT, _VXLAN_BYTES = 4789, 8
_TUNNELS = (dpkt.ip.IP, dpkt.ip6.IP6, dpkt.gre.GRE, dpkt.ethernet.Ethernet)
# The IP protocol numbers of UDP and of those tunnels, which dpkt leaves as bytes if it can't parse.
_CARRIERS = (17, 4, 41, 47)
_IPV6_FRAGMENT = 44

# Why a packet is skipped, as a user reads it after a count.
_NOT_UDP, _FRAGMENT = "not UDP", "IP fragments"
_CUT, _DAMAGED = "not captured whole", "with damaged or incomplete headers"

_SECTION = b"\x0a\x0d\x0d\x0a"
# The seconds in a unit of a pcap timestamp's fraction, by the file's magic number.
_PCAP_UNITS = {b"\xa1\xb2\xc3\xd4": 1e-6, b"\xa1\xb2\x3c\x4d": 1e-9}
# The first four bytes of a capture, in either byte order.
_MAGICS = (_SECTION, *_PCAP_UNITS, *(magic[::-1] for magic in _PCAP_UNITS))

_BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
# The start of a block that has a timestamp: interface, time's halves, and the captured length.
_PACKET_LAYOUTS = {_PACKET: "IIII4x", _OLD_PACKET: "H2xIII4x"}
_TIME_RESOLUTION = 9
# A longer packet or block is taken for damage, so that a wrong length can't exhaust memory.
_LONGEST = 2**24
# A packet's link type, its time, and its bytes.
_LinkPacket = tuple[int, float, bytes]


class Endpoint(NamedTuple):
    """An IP address, as its 4 or 16 bytes, and a port."""

    host: bytes
    port: int

    def __str__(self) -> str:
        address = ipaddress.ip_address(self.host)
        return f"{address}:{self.port}" if address.version == 4 else f"[{address}]:{self.port}"


class CapturedDatagram(NamedTuple):
    """A captured UDP datagram. `number` counts packets from 1, as Wireshark does."""

    number: int
    time: float
    source: Endpoint
    destination: Endpoint
    datagram: bytes


class _DamageError(Exception):
    """The file is damaged or cut short from here on."""


class _NoDatagramError(Exception):
    """A packet holds no whole UDP datagram. The argument says why."""


class CaptureFile:
    """A pcap or pcapng file, perhaps packed with gzip. It may be read several times.

    Attributes:
        skipped: the packets of the last reading that held no UDP datagram, by cause.
        damaged_after: the last good packet's number, if the file is damaged or cut short.
    """

    def __init__(self, path: str) -> None:
        self.path = path
        self.skipped: Counter[str] = Counter()
        self.damaged_after: int | None = None

    def __iter__(self) -> Iterator[CapturedDatagram]:
        """Raises InputError if the file is damaged before its first packet."""
        self.skipped, number = Counter(), 0
        with _open(self.path) as file:
            try:
                for number, (link_type, time, data) in enumerate(_read_packets(file), 1):
                    try:
                        yield CapturedDatagram(number, time, *_datagram_in(link_type, data))
                    except _NoDatagramError as cause:
                        self.skipped[str(cause)] += 1
            except (_DamageError, *_BAD_GZIP):
                if not number:
                    raise InputError(f"{self.path} is damaged before its first packet") from None
                self.damaged_after = number


def is_capture(path: str) -> bool:
    """Raises InputError if the file can't be read."""
    try:
        with _open(path) as file:
            return file.read(4) in _MAGICS
    except _BAD_GZIP:
        return False
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


@contextmanager
def _open(path: str) -> Iterator[BinaryIO]:
    with Path(path).open("rb") as file:
        is_packed = file.peek(2).startswith(GZIP_MAGIC)
        yield cast(BinaryIO, gzip.GzipFile(fileobj=file)) if is_packed else file


def _ip(data: bytes) -> Any:
    return dpkt.ip6.IP6(data) if data[0] >> 4 == 6 else dpkt.ip.IP(data)


def _after_type(type_at: int, header_bytes: int) -> Callable[[bytes], Any]:
    """A reader for a link whose header names its payload by an EtherType."""

    def read(data: bytes) -> Any:
        (kind,) = struct.unpack_from(">H", data, type_at)
        at = header_bytes
        while kind in _VLAN_TYPES:
            (kind,) = struct.unpack_from(">H", data, at + 2)
            at += 4
        if kind not in _IP_TYPES:
            raise _NoDatagramError(_NOT_UDP)
        return _ip(data[at:])

    return read


_ethernet = _after_type(type_at=12, header_bytes=14)
# For each pcap link type, a function that extracts the IP packet.
_LINKS: dict[int, Callable[[bytes], Any]] = {
    **dict.fromkeys((0, 108), lambda data: _ip(data[4:])),  # BSD's loopback
    1: _ethernet,
    **dict.fromkeys((12, 14, 101, 228, 229), _ip),  # raw IP
    113: _after_type(type_at=14, header_bytes=16),  # Linux's cooked capture
    276: _after_type(type_at=0, header_bytes=20),  # its version 2
}


def _datagram_in(link_type: int, data: bytes) -> tuple[Endpoint, Endpoint, bytes]:
    """The source, the destination and the payload. Raises _NoDatagramError."""
    if link_type not in _LINKS:
        raise _NoDatagramError(f"of the unknown link type {link_type}")
    try:
        ip, udp = _innermost(_LINKS[link_type](data))
        if udp.dport == _VXLAN_PORT:
            ip, udp = _innermost(_ethernet(udp.data[_VXLAN_BYTES:]))
    except _DAMAGE:
        raise _NoDatagramError(_DAMAGED) from None
    if not 0 <= udp.ulen - 8 <= len(udp.data):
        raise _NoDatagramError(_CUT if udp.ulen >= 8 else _DAMAGED)
    return Endpoint(ip.src, udp.sport), Endpoint(ip.dst, udp.dport), udp.data[: udp.ulen - 8]


def _innermost(ip: Any) -> tuple[Any, Any]:
    """The UDP datagram inside any tunnels, and the IP packet around it. Raises _NoDatagramError."""
    layer = ip
    while isinstance(layer, _TUNNELS):
        if isinstance(layer, dpkt.ip.IP | dpkt.ip6.IP6):
            ip = layer
            if _is_fragment(ip):
                raise _NoDatagramError(_FRAGMENT)
        layer = layer.data
    if isinstance(layer, dpkt.udp.UDP):
        return ip, layer
    is_unparsed = isinstance(ip.data, bytes) and getattr(ip, "p", None) in _CARRIERS
    raise _NoDatagramError(_DAMAGED if is_unparsed else _NOT_UDP)


def _is_fragment(ip: Any) -> bool:
    if isinstance(ip, dpkt.ip.IP):
        return bool(ip.mf or ip.offset)
    return _IPV6_FRAGMENT in ip.extension_hdrs


def _read_packets(file: BinaryIO) -> Iterator[_LinkPacket]:
    """Yield the packets of a file that starts with one of _MAGICS. Raises _DamageError."""
    magic = file.read(4)
    try:
        yield from _pcapng(file) if magic == _SECTION else _pcap(file, magic)
    except (struct.error, LookupError):
        raise _DamageError from None


def _read(file: BinaryIO, size: int) -> bytes:
    if not 0 <= size <= _LONGEST or len(data := file.read(size)) < size:
        raise _DamageError
    return data


def _pcap(file: BinaryIO, magic: bytes) -> Iterator[_LinkPacket]:
    if magic in _PCAP_UNITS:
        order, unit = ">", _PCAP_UNITS[magic]
    else:
        order, unit = "<", _PCAP_UNITS[magic[::-1]]
    # The link type's upper half describes a checksum at the end of each packet.
    link_type = struct.unpack(order + "16xI", _read(file, 20))[0] & 0xFFFF
    while header := file.read(16):
        seconds, fraction, size = struct.unpack(order + "III4x", header)
        yield link_type, seconds + fraction * unit, _read(file, size)


def _pcapng(file: BinaryIO) -> Iterator[_LinkPacket]:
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
            time = (high << 32 | low) * unit
            yield link_type, time, body[20 : 20 + captured]
        elif kind == _SIMPLE_PACKET:
            # It has no timestamp, so it gets the last packet's.
            yield interfaces[0][0], time, body[4:]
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
