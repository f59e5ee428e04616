"""An agent's sockets towards one address of its station."""

import logging
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import NamedTuple

from commonack.errors import InputError
from commonack.net import receiver
from commonack.net.addresses import Address, resolve_group
from commonack.net.interfaces import choose_interface
from commonack.net.sender import Sender, send_to
from commonack.net.tasks import Alarm
from commonack_device.link.network import Network

_logger = logging.getLogger("commonack")


class Sockets(NamedTuple):
    """`where` tells people on what it listens."""

    station: Address
    uplink: Sender
    multicast: receiver.Receiver | None
    unicast: receiver.Receiver | None
    where: str

    @property
    def receivers(self) -> list[receiver.Receiver]:
        return [one for one in (self.multicast, self.unicast) if one]


@asynccontextmanager
async def open_sockets(
    station: Address, network: Network, alarm: Alarm, incidents: Counter[str]
) -> AsyncIterator[Sockets]:
    """Raises InputError."""
    async with AsyncExitStack() as stack:
        uplink = await stack.enter_async_context(send_to(station, incidents))
        multicast, unicast, places = None, None, []
        if network.delivery != "unicast":
            group = resolve_group(network.group, station.is_ipv6)
            # Frames most likely arrive on the interface that leads to the station.
            interface = choose_interface(network.interface, uplink.local.host, group)
            try:
                multicast = stack.enter_context(receiver.join(group, interface, alarm))
                places.append(f"on {group} (interface {interface.name})")
            except InputError as error:
                if network.delivery == "multicast" or network.interface:
                    raise
                _logger.warning("%s; using unicast", error)
        if network.delivery != "multicast":
            unicast = stack.enter_context(receiver.receive_on(uplink.local.host, alarm))
            places.append(f"by unicast from {station}")
        yield Sockets(station, uplink, multicast, unicast, " or ".join(places))
