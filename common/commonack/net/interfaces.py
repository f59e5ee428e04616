"""Choosing the interface for multicast. IPv4 names one by its address, and IPv6 by its index."""

import ipaddress
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from commonack.errors import InputError
from commonack.net.addresses import ANY, Address, SocketAddress, look_up

_LOOPBACK_INDEX = 1
# Linux can also take an index for IPv4, which suits an interface with no IPv4 address of its own.
# macOS would ignore that index, since it reads only the first 8 bytes of the request.
_IPV4_BY_INDEX = sys.platform == "linux"


@dataclass(frozen=True)
class Interface:
    """A network interface for multicast. Without `address` or `index`, the routing table picks."""

    name: str = "of the default route"
    address: str = ANY
    index: int = 0

    def place(self, group: Address) -> SocketAddress:
        """The socket address to bind or connect to for `group`.

        In IPv6 it includes the interface's index, without which a link-local group is ambiguous.
        """
        host = group.host.partition("%")[0]
        return (host, group.port, 0, self.index) if group.is_ipv6 else (host, group.port)

    def send_from(self, sock: socket.socket, group: Address, ttl: int) -> None:
        """Make `sock` send its multicast through this interface, with the hop limit `ttl`."""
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
        """The packed membership request: ipv6_mreq, ip_mreq, or with an index Linux's ip_mreqn."""
        packed, index = ipaddress.ip_address(group.host).packed, struct.pack("@I", self.index)
        if group.is_ipv6:
            return packed + index
        return packed + socket.inet_aton(self.address) + (index if self.index else b"")


def named_interface(option: str | None, group: Address) -> str | None:
    """The interface name or IP address in `option`, or else in the group's zone. Raises InputError.

    A host's name is looked up here, once, so that `find_interface` never waits for a resolver.
    """
    text = (option or group.host.partition("%")[2]).strip().strip("[]")
    if not text or _index_named(text):
        return text or None
    if not (found := look_up(Address(text, 0))):
        raise _no_interface(text)
    return found[0].host


def find_interface(text: str, group: Address) -> Interface:
    """The interface that currently has the name or IP address `text`. Raises InputError."""
    if index := _index_named(text):
        return _with_index(text, index, group)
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
    owners = (index for index, local in _local_addresses() if local == address)
    index = _LOOPBACK_INDEX if address.is_loopback else next(owners, 0)
    if index:
        with suppress(OSError):
            return _with_index(socket.if_indextoname(index), index, group)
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


def _with_index(name: str, index: int, group: Address) -> Interface:
    """The interface with this name and index, in the form that this system takes for the group."""
    if group.is_ipv6 or _IPV4_BY_INDEX:
        return Interface(name, index=index)
    for owner, address in _local_addresses():
        if owner == index and address.version == 4:
            return Interface(name, str(address))
    problem = f"{name} has no IPv4 address, which the group {group} needs on this system"
    raise InputError(problem, option="interface")


def _local_addresses() -> Iterator[tuple[int, ipaddress.IPv4Address | ipaddress.IPv6Address]]:
    """Every IP address of this machine, as (interface index, address)."""
    # Imported here because few agents need it, and it would make every agent load ctypes.
    import ifaddr

    with suppress(OSError):
        for adapter in ifaddr.get_adapters():
            for entry in adapter.ips:
                # An IPv6 address comes with its flow label and its zone.
                host = entry.ip if isinstance(entry.ip, str) else entry.ip[0]
                yield adapter.index or 0, ipaddress.ip_address(host)
