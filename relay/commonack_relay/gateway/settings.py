"""The settings of `commonack gateway`, and its list of allowed gateways."""

import re
from collections.abc import Mapping
from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from typing import NamedTuple, Self

from commonack.errors import InputError, check_integer
from commonack.lora.packets import check_sf
from commonack.lora.regions import Region, get_region
from commonack.options.device import check_send_window
from commonack_relay.gateway.core import MAX_GATEWAYS

_IpNetwork = IPv4Network | IPv6Network
_EUI = re.compile(r"(?:0x|eui-)?((?:[0-9a-f]{2}[:-]?){7}[0-9a-f]{2})", re.IGNORECASE)
_LONGEST_PREFIX = 200
_EXAMPLE = "aa555a0000000001@192.0.2.7"


class GatewaySettings(NamedTuple):
    """How frames are sent, and which gateways are served.

    `allowed` has the networks that each listed gateway may send from, or None for any. If it is
    empty, every gateway is served. `topic_prefix` is empty or ends with a slash, and None is any.
    """

    region: Region
    sf: int
    dbm: int
    allowed: Mapping[int, list[_IpNetwork] | None]
    send_window: float | None = None
    topic_prefix: str | None = None

    @classmethod
    def of(
        cls,
        region: str,
        sf: int,
        tx_power: int | None,
        gateways: str | None,
        max_duty: float | None = None,
        send_window: float | None = None,
        topic_prefix: str | None = None,
    ) -> Self:
        """From the options of those names. Raises InputError."""
        rules = get_region(region, max_duty)
        check_sf("sf", sf)
        dbm = rules.usual_dbm if tx_power is None else tx_power
        check_integer("tx_power", dbm, 0, rules.most_dbm)
        check_send_window(send_window)
        allowed = {} if gateways is None else parse_gateways(gateways)
        prefix = None if topic_prefix is None else _parse_prefix(topic_prefix)
        return cls(rules, sf, dbm, allowed, send_window, prefix)

    def allows(self, eui: int, host: str) -> bool:
        if not self.allowed:
            return True
        networks = self.allowed.get(eui, [])
        address = ip_address(host.partition("%")[0])
        # A socket for both families shows an IPv4 source as an IPv6 address.
        if isinstance(address, IPv6Address) and address.ipv4_mapped:
            address = address.ipv4_mapped
        return networks is None or any(address in network for network in networks)


def parse_gateways(text: str) -> dict[int, list[_IpNetwork] | None]:
    """Parse `--gateways`. A gateway may be listed more than once. Raises InputError."""
    allowed: dict[int, list[_IpNetwork] | None] = {}
    for entry in re.split(r"[,;\s]+", re.sub(r"\s*@\s*", "@", text).strip(",; \t\r\n")):
        name, pinned, address = entry.partition("@")
        if not (found := _EUI.fullmatch(name)):
            raise _error(f"{name!r} is not a gateway's EUI of 16 hex digits")
        eui = int(re.sub("[:-]", "", found[1]), 16)
        networks = allowed.setdefault(eui, [] if pinned else None)
        is_listed_with_address = networks is not None
        if is_listed_with_address != bool(pinned):
            raise _error(f"{name} is listed both with an address and without")
        if networks is not None:
            networks.append(_parse_network(address))
    if len(allowed) > MAX_GATEWAYS:
        raise _error(f"it lists {len(allowed)} gateways, and the most is {MAX_GATEWAYS}")
    return allowed


def _parse_prefix(text: str) -> str:
    if not text.isprintable() or len(text) > _LONGEST_PREFIX or set(text) & set("+#"):
        problem = f"must be at most {_LONGEST_PREFIX} printable characters, without + or #"
        raise InputError(problem, option="topic_prefix")
    return f"{text.rstrip('/')}/" if text.rstrip("/") else ""


def _parse_network(text: str) -> _IpNetwork:
    try:
        return ip_network(text.removeprefix("[").removesuffix("]"), strict=False)
    except ValueError:
        raise _error(f"{text!r} is not an IP address or network, without a port") from None


def _error(problem: str) -> InputError:
    return InputError(f"{problem}; write an entry like {_EXAMPLE}", option="gateways")
