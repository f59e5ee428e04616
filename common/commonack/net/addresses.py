"""Addresses as options give them."""

import ipaddress
import socket
from typing import NamedTuple

from commonack.errors import InputError

LOOPBACK = "127.0.0.1"
ANY = "0.0.0.0"
DEFAULT_STATION = f"{LOOPBACK}:17440"
DEFAULT_GROUP = "239.255.74.40:17441"


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


def resolve(text: str, option: str, *, any_port: bool = False) -> Address:
    """HOST:PORT as an IPv4 address. Raises InputError."""
    host, _, port = text.strip().rpartition(":")
    if ":" in host:
        raise InputError(f"{text!r} is not HOST:PORT; IPv6 is not supported", option=option)
    lowest = 0 if any_port else 1
    if not (host and port.isdecimal() and lowest <= int(port[:6]) <= 65535):
        raise InputError(
            f"{text!r} is not HOST:PORT with a port from {lowest} to 65535", option=option
        )
    return Address(resolve_host(host, option), int(port))


def resolve_host(host: str, option: str) -> str:
    try:
        return socket.gethostbyname(host)
    except (OSError, UnicodeError):
        raise InputError(f"cannot find an IPv4 address for {host!r}", option=option) from None


def resolve_group(text: str) -> Address:
    group = resolve(text, "group")
    if not ipaddress.IPv4Address(group.host).is_multicast:
        raise InputError(
            f"{group.host} is not a multicast address; use one like {DEFAULT_GROUP}", option="group"
        )
    return group
