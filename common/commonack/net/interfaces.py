"""Choosing the interface for multicast. IPv4 names one by its address, and IPv6 by its index."""

import ipaddress
import socket
import struct
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from commonack.errors import InputError
from commonack.net.addresses import ANY, Address, SocketAddress, look_up

_LOOPBACK_INDEX = 1


@dataclass(frozen=True)
class Interface:
    """With neither `address` nor `index`, the routing table chooses."""

    name: str = "of the default route"
    address: str = ANY
    index: int = 0

    def place(self, group: Address) -> SocketAddress:
        """What to bind or connect to. A link-local group means nothing without the interface."""
        host = group.host.partition("%")[0]
        return (host, group.port, 0, self.index) if group.is_ipv6 else (host, group.port)

    def send_from(self, sock: socket.socket, group: Address, ttl: int) -> None:
        if group.is_ipv6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, self.index)
        else:
            own = self._membership(group) if self.index else socket.inet_aton(self.address)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, own)

    def join(self, sock: socket.socket, group: Address) -> None:
        if group.is_ipv6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, self._membership(group))
        else:
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, self._membership(group))

    def _membership(self, group: Address) -> bytes:
        """An ipv6_mreq, an ip_mreq, or with an index Linux's ip_mreqn."""
        packed, index = ipaddress.ip_address(group.host).packed, struct.pack("@I", self.index)
        if group.is_ipv6:
            return packed + index
        return packed + socket.inet_aton(self.address) + (index if self.index else b"")


def named_interface(option: str | None, group: Address) -> str | None:
    """What `option` or the group's zone names: an interface or an address. Raises InputError.

    A host's name is looked up here, once, so that `find_interface` never waits for a resolver.
    """
    text = (option or group.host.partition("%")[2]).strip().strip("[]")
    if not text or _index_named(text):
        return text or None
    if not (found := look_up(Address(text, 0))):
        raise _no_interface(text)
    return found[0].host


def find_interface(text: str, group: Address) -> Interface:
    """The one that has this name or this address now. Raises InputError."""
    if index := _index_named(text):
        return Interface(text, index=index)
    if Address(text, 0).is_name:
        raise _no_interface(text)
    host, _, zone = text.partition("%")
    address = ipaddress.ip_address(host)
    if zone:
        return find_interface(zone, group)
    if address.is_unspecified:
        return Interface()
    if address.version == 4 and not group.is_ipv6:
        return Interface(host, host)
    if index := _LOOPBACK_INDEX if address.is_loopback else _index_of(address.packed):
        with suppress(OSError):
            return Interface(socket.if_indextoname(index), index=index)
    raise InputError(
        f"cannot tell which interface has {host}; give its name, like eth0", option="interface"
    )


def _index_named(name: str) -> int:
    with suppress(OSError, ValueError):
        return socket.if_nametoindex(name)
    return 0


def _no_interface(text: str) -> InputError:
    known = ", ".join(name for _, name in socket.if_nameindex())
    problem = f"{text!r} is no address, and no interface here; there are {known}"
    return InputError(problem, option="interface")


def _index_of(ipv6: bytes) -> int:
    with suppress(OSError):
        for line in Path("/proc/net/if_inet6").read_text().splitlines():
            address, index, *_ = line.split()
            if address == ipv6.hex():
                return int(index, 16)
    return 0
