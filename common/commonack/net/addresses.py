"""Addresses as options give them, in IPv4 or IPv6."""

import ipaddress
import socket
from contextlib import suppress
from typing import Any, NamedTuple, Self

from commonack.errors import InputError

LOOPBACK = "127.0.0.1"
ANY = "0.0.0.0"
DEFAULT_STATION = f"{LOOPBACK}:17440"
DEFAULT_GROUP = "239.255.74.40:17441"
# Site-local scope, so that a border router may forward it. The default hop limit keeps it on the
# local link.
DEFAULT_GROUP_6 = "[ff15::4a28]:17441"
DELIVERIES = ("auto", "multicast", "unicast")

# An address tuple in the socket module's form.
SocketAddress = tuple[Any, ...]


class Address(NamedTuple):
    """A host and a port. `host` is an IP address with an optional %zone, or from `parse` a name."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if self.is_ipv6 else f"{self.host}:{self.port}"

    @classmethod
    def of(cls, address: SocketAddress) -> Self:
        """Convert from the socket module's tuple. An IPv6 scope index becomes a %zone."""
        host, port, *rest = address
        zone = f"%{socket.if_indextoname(rest[1])}" if rest and rest[1] else ""
        return cls(host.partition("%")[0] + zone, port)

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET6 if self.is_ipv6 else socket.AF_INET

    @property
    def is_name(self) -> bool:
        try:
            ipaddress.ip_address(self.host)
        except ValueError:
            return True
        return False

    @property
    def for_socket(self) -> SocketAddress:
        """The tuple for the socket module. Raises OSError if the zone names no interface."""
        host, _, zone = self.host.partition("%")
        if not zone:
            return host, self.port
        return host, self.port, 0, int(zone) if zone.isdecimal() else socket.if_nametoindex(zone)

    def new_socket(self) -> socket.socket:
        """A UDP socket of this address's family. Raises InputError if the machine lacks that."""
        try:
            return socket.socket(self.family, socket.SOCK_DGRAM)
        except OSError as error:
            raise InputError(f"cannot open a socket for {self}: {reason(error)}") from None


def format_source(source: SocketAddress | None) -> str:
    """A datagram's source, for people."""
    # An IPv6 address's interface may have gone since.
    with suppress(OSError):
        if source:
            return str(Address.of(source))
    return "an unknown address"


def reason(error: OSError) -> str:
    return error.strerror or str(error)


def free_port() -> int:
    """A UDP port that nothing uses on loopback just now."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


def check_delivery(delivery: str) -> None:
    if delivery not in DELIVERIES:
        raise InputError(f"must be one of {', '.join(DELIVERIES)}", option="delivery")


def parse(text: str, option: str, *, any_port: bool = False) -> Address:
    """HOST:PORT or [IPV6]:PORT, without looking a name up. Raises InputError."""
    host, _, port = text.strip().rpartition(":")
    bracketed = host.startswith("[") and host.endswith("]")
    lowest = 0 if any_port else 1
    if not bracketed and (":" in host or "[" in host):
        raise InputError(f"{text!r} is not HOST:PORT; write IPv6 like [::1]:17440", option=option)
    if not (host and port.isdecimal() and len(port) < 20 and lowest <= int(port) <= 65535):
        raise InputError(
            f"{text!r} is not HOST:PORT with a port from {lowest} to 65535", option=option
        )
    address = Address(host[1:-1] if bracketed else host, int(port))
    # No host name ends in a numeric label, so this is a bad IP address, not a name that might
    # resolve later.
    if address.is_name and (bracketed or host.rpartition(".")[2].isdecimal()):
        raise InputError(f"{address.host!r} is not a valid address", option=option)
    return address


def look_up(address: Address) -> list[Address]:
    """The IP addresses that `address` resolves to, IPv4 first, or none. May block for seconds."""
    if not address.is_name:
        return [address]
    try:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)
        return sorted((Address.of(entry[4]) for entry in found), key=lambda one: one.is_ipv6)
    except (OSError, ValueError):
        return []


def resolve(text: str, option: str, *, any_port: bool = False) -> Address:
    """Parse HOST:PORT, look the host up, and return its first address. Raises InputError."""
    address = parse(text, option, any_port=any_port)
    if not (found := look_up(address)):
        raise InputError(f"cannot find an address for {address.host!r}", option=option)
    return found[0]


def resolve_group(text: str | None, ipv6: bool = False) -> Address:
    """Resolve a multicast group; None gives the IPv4 or IPv6 default. Raises InputError."""
    group = resolve(text or (DEFAULT_GROUP_6 if ipv6 else DEFAULT_GROUP), "group")
    if not ipaddress.ip_address(group.host).is_multicast:
        raise InputError(
            f"{group.host} is not a multicast address; use one like {DEFAULT_GROUP} or "
            f"{DEFAULT_GROUP_6}",
            option="group",
        )
    return group
