"""Addresses as options give them, in IPv4 or IPv6, and the look-up of host names."""

import ipaddress
import math
import socket
import threading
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
# The interval between a Resolver's look-ups after one has failed, or after `refresh_soon`.
_RETRY_SECONDS = 1.0
# The interval otherwise. A name's address may change even while frames still arrive.
_REFRESH_SECONDS = 5.0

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
        host, port = address[:2]
        scope = address[3] if len(address) > 2 else 0
        zone = f"%{socket.if_indextoname(scope)}" if scope else ""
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


class Resolver:
    """Keeps up with the address of a station's host name, which may not exist yet, or may change.

    The owner calls `poll` regularly. Each look-up runs in a thread, since it can take seconds.

    Attributes:
        address: the station's address, as last found.
        failed: whether the last look-up found nothing.
    """

    def __init__(self, name: Address, found: Address | None = None) -> None:
        self.name = name
        self.address = found if name.is_name else name
        self.failed = False
        self._is_name = self._refresh_soon = name.is_name
        self._asked_at = -math.inf
        self._thread: threading.Thread | None = None
        self._found: list[Address] = []

    @property
    def busy(self) -> bool:
        return self._thread is not None

    def refresh_soon(self, *, at_once: bool = False) -> None:
        """Look the name up again soon: the station went quiet or came back, so may have moved."""
        self._refresh_soon = self._is_name
        if at_once:
            self._asked_at = -math.inf

    def poll(self, now: float) -> None:
        """Collect the result of a finished look-up, and start another if one is due."""
        if self._thread is not None and not self._thread.is_alive():
            self._thread, self.failed = None, not self._found
            self._refresh_soon |= self.failed
            # A name's addresses come in any order, so keep the current one while it is listed.
            if self._found and self.address not in self._found:
                self.address = self._found[0]
        wait = _RETRY_SECONDS if self._refresh_soon else _REFRESH_SECONDS
        if self._is_name and not self.busy and now >= self._asked_at + wait:
            self._refresh_soon, self._asked_at = False, now
            # A daemon thread, so that a look-up that hangs doesn't delay the process's exit.
            self._thread = threading.Thread(target=self._look_up, daemon=True)
            self._thread.start()

    def _look_up(self) -> None:
        self._found = look_up(self.name)
