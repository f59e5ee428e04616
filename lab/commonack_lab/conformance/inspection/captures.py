"""The UDP datagrams in a capture, out of whatever links, VLANs and tunnels carry them."""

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
from commonack_lab.conformance.inspection.packets import MAGICS, DamageError, Packet, read_packets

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


class Endpoint(NamedTuple):
    """An IP address, as its 4 or 16 bytes, and a port."""

    host: bytes
    port: int

    def __str__(self) -> str:
        address = ipaddress.ip_address(self.host)
        return f"{address}:{self.port}" if address.version == 4 else f"[{address}]:{self.port}"


class Captured(NamedTuple):
    """A captured UDP datagram. `number` counts packets from 1, as Wireshark does."""

    number: int
    time: float
    source: Endpoint
    destination: Endpoint
    datagram: bytes


class _SkipError(Exception):
    """A packet holds no whole UDP datagram. The argument says why."""


class Capture:
    """A pcap or pcapng file, perhaps packed with gzip. It may be read several times.

    Attributes:
        skipped: the packets of the last reading that held no UDP datagram, by cause.
        damaged_after: the last good packet's number, if the file is damaged or cut short.
    """

    def __init__(self, path: str) -> None:
        self.path = path
        self.skipped: Counter[str] = Counter()
        self.damaged_after: int | None = None

    def __iter__(self) -> Iterator[Captured]:
        """Raises InputError if the file is damaged before its first packet."""
        self.skipped, number = Counter(), 0
        with _open(self.path) as file:
            try:
                for number, packet in enumerate(read_packets(file), 1):
                    try:
                        yield Captured(number, packet.time, *_datagram_in(packet))
                    except _SkipError as cause:
                        self.skipped[str(cause)] += 1
            except (DamageError, *_BAD_GZIP):
                if not number:
                    raise InputError(f"{self.path} is damaged before its first packet") from None
                self.damaged_after = number


def is_capture(path: str) -> bool:
    """Raises InputError if the file can't be read."""
    try:
        with _open(path) as file:
            return file.read(4) in MAGICS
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
        (kind,), at = struct.unpack_from(">H", data, type_at), header_bytes
        while kind in _VLAN_TYPES:
            (kind,), at = struct.unpack_from(">H", data, at + 2), at + 4
        if kind not in _IP_TYPES:
            raise _SkipError(_NOT_UDP)
        return _ip(data[at:])

    return read


_ethernet = _after_type(12, 14)
# For each pcap link type, a function that extracts the IP packet.
_LINKS: dict[int, Callable[[bytes], Any]] = {
    **dict.fromkeys((0, 108), lambda data: _ip(data[4:])),
    1: _ethernet,
    **dict.fromkeys((12, 14, 101, 228, 229), _ip),
    113: _after_type(14, 16),
    276: _after_type(0, 20),
}


def _datagram_in(packet: Packet) -> tuple[Endpoint, Endpoint, bytes]:
    """The source, the destination and the payload. Raises _SkipError."""
    if packet.link_type not in _LINKS:
        raise _SkipError(f"of the unknown link type {packet.link_type}")
    try:
        ip, udp = _innermost(_LINKS[packet.link_type](packet.data))
        if udp.dport == _VXLAN_PORT:
            ip, udp = _innermost(_ethernet(udp.data[_VXLAN_BYTES:]))
    except _DAMAGE:
        raise _SkipError(_DAMAGED) from None
    if not 0 <= udp.ulen - 8 <= len(udp.data):
        raise _SkipError(_CUT if udp.ulen >= 8 else _DAMAGED)
    return Endpoint(ip.src, udp.sport), Endpoint(ip.dst, udp.dport), udp.data[: udp.ulen - 8]


def _innermost(ip: Any) -> tuple[Any, Any]:
    """The UDP datagram inside any tunnels, and the IP packet around it. Raises _SkipError."""
    layer = ip
    while isinstance(layer, _TUNNELS):
        if isinstance(layer, dpkt.ip.IP | dpkt.ip6.IP6):
            ip = layer
            if _is_fragment(ip):
                raise _SkipError(_FRAGMENT)
        layer = layer.data
    if isinstance(layer, dpkt.udp.UDP):
        return ip, layer
    is_unparsed = isinstance(ip.data, bytes) and getattr(ip, "p", None) in _CARRIERS
    raise _SkipError(_DAMAGED if is_unparsed else _NOT_UDP)


def _is_fragment(ip: Any) -> bool:
    if isinstance(ip, dpkt.ip.IP):
        return bool(ip.mf or ip.offset)
    return _IPV6_FRAGMENT in ip.extension_hdrs
