"""The UDP datagrams in a pcap or pcapng file."""

import logging
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import dpkt

from commonack.errors import InputError

# The magic numbers of pcap, nanosecond pcap and pcapng files, in both byte orders.
MAGICS = tuple(
    magic[::order]
    for magic in (b"\xa1\xb2\xc3\xd4", b"\xa1\xb2\x3c\x4d", b"\x0a\x0d\x0d\x0a")
    for order in (1, -1)
)
# The exceptions that dpkt raises on malformed input.
_DAMAGE = (
    dpkt.Error,
    struct.error,
    ValueError,
    IndexError,
    AttributeError,
    ArithmeticError,
    MemoryError,
)

_logger = logging.getLogger("commonack")


class Packet(NamedTuple):
    """A captured UDP datagram. `number` counts packets from 1, as Wireshark does."""

    number: int
    ports: tuple[int, int]
    datagram: bytes


def _raw_ip(data: bytes) -> Any:
    return dpkt.ip6.IP6(data) if data[0] >> 4 == 6 else dpkt.ip.IP(data)


# For each pcap link type, a function that extracts the IP packet.
_LINKS: dict[int, Callable[[bytes], Any]] = {
    **dict.fromkeys((0, 108), lambda data: _raw_ip(data[4:])),
    1: lambda data: dpkt.ethernet.Ethernet(data).data,
    **dict.fromkeys((12, 14, 101, 228, 229), _raw_ip),
    113: lambda data: dpkt.sll.SLL(data).data,
    276: lambda data: dpkt.sll2.SLL2(data).data,
}


def read_capture(path: str) -> Iterator[Packet]:
    """Yield a capture's UDP datagrams. A truncated file is read as far as it goes.

    Raises InputError if the file's header is damaged or its link type is not supported.
    """
    number = 0
    with Path(path).open("rb") as file:
        try:
            reader = dpkt.pcap.UniversalReader(file)
        except _DAMAGE:
            raise InputError(f"{path} has a damaged header") from None
        if not (to_ip := _LINKS.get(reader.datalink())):
            raise InputError(
                f"{path} has link type {reader.datalink()}; capture at an IP interface"
            )
        cut = 0
        try:
            for number, (_, data) in enumerate(reader, 1):
                if (udp := _udp_in(to_ip, data)) is not None:
                    if 0 <= udp.ulen - 8 <= len(udp.data):
                        yield Packet(number, (udp.sport, udp.dport), udp.data[: udp.ulen - 8])
                    else:
                        cut += 1
        except _DAMAGE:
            _logger.warning("%s is damaged or cut short after packet %d", path, number)
        if cut:
            _logger.warning("%s: skipped %d datagrams that were not captured whole", path, cut)


def _udp_in(to_ip: Callable[[bytes], Any], data: bytes) -> Any:
    try:
        udp = to_ip(data).data
    except _DAMAGE:
        return None
    return udp if isinstance(udp, dpkt.udp.UDP) else None
