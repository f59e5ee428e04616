"""An agent's sockets towards one address of its station."""

import asyncio
import logging
import socket
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import NamedTuple

from commonack.errors import InputError
from commonack.net import receiver
from commonack.net.addresses import Address, resolve_group
from commonack.net.interfaces import Interface, find_interface
from commonack.net.sender import Sender, send_to
from commonack.net.tasks import Alarm
from commonack.options.device import NetworkOptions

# The most answers that wait to be read. A station sends far fewer in one round.
_MOST_ANSWERS = 4096

_logger = logging.getLogger("commonack")


class Sockets(NamedTuple):
    """The sockets for sending uplinks to one address of a station, and for receiving its frames.

    `where` describes what they listen on, for messages. `route` is what `route_to` returned when
    they were opened. `answers` has what the station has sent back to the uplink socket, each with
    its time of arrival.
    """

    station: Address
    route: object
    uplink: Sender
    answers: deque[tuple[float, bytes]]
    multicast: receiver.Receiver | None
    unicast: receiver.Receiver | None
    where: str
    # Opens a new socket that has joined the multicast group. Raises InputError.
    new_member: Callable[[], socket.socket]

    @property
    def receivers(self) -> list[receiver.Receiver]:
        return [one for one in (self.multicast, self.unicast) if one]

    def rejoin(self) -> None:
        """Rejoin the multicast group, since a membership ends silently with its interface."""
        if self.multicast:
            with suppress(InputError):
                self.multicast.replace(self.new_member())


def route_to(station: Address) -> object:
    """The local address and zone that lead to the station now, or None if none does."""
    with suppress(OSError, InputError), station.new_socket() as probe:
        probe.connect(station.for_socket)
        host, _, *zone = probe.getsockname()
        return host, *zone
    return None


@asynccontextmanager
async def open_sockets(
    station: Address, network: NetworkOptions, alarm: Alarm, incidents: Counter[str]
) -> AsyncIterator[Sockets]:
    """Open the uplink socket, and the receivers that `network` asks for. Raises InputError."""
    async with AsyncExitStack() as stack:
        route = route_to(station)
        uplink = await stack.enter_async_context(send_to(station, incidents))
        answers: deque[tuple[float, bytes]] = deque(maxlen=_MOST_ANSWERS)
        stack.callback(asyncio.create_task(_collect(uplink, answers, alarm)).cancel)
        multicast, unicast, places = None, None, []
        group = resolve_group(network.group, station.is_ipv6)

        def interface() -> Interface:
            # Frames most likely arrive on the interface that leads to the station.
            return find_interface(network.named_interface or uplink.local.host, group)

        if network.delivery != "unicast":
            chosen = interface()
            try:
                multicast = stack.enter_context(receiver.join(group, chosen, alarm))
                places.append(f"on {group} (interface {chosen.name})")
            except InputError as error:
                if network.delivery == "multicast" or network.interface:
                    raise
                _logger.warning("%s; using unicast", error)
        if network.delivery != "multicast":
            unicast = stack.enter_context(receiver.receive_on(uplink.local.host, alarm))
            places.append(f"by unicast from {station}")
        yield Sockets(
            station=station,
            route=route,
            uplink=uplink,
            answers=answers,
            multicast=multicast,
            unicast=unicast,
            where=" or ".join(places),
            new_member=lambda: receiver.member_socket(group, interface()),
        )


async def _collect(uplink: Sender, answers: deque[tuple[float, bytes]], alarm: Alarm) -> None:
    now = asyncio.get_running_loop().time
    while True:
        datagram = await uplink.receive()
        answers.append((now(), datagram))
        alarm.ring()
