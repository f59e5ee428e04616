"""Sending a round's frames: once to the multicast group, and once to each subscriber."""

import asyncio
import logging
import secrets
from collections import Counter
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from itertools import product

from commonack.errors import DatagramError, InputError
from commonack.incidents import SEND_ERRORS
from commonack.keys import AES_KEY_BYTES, RootKey
from commonack.net.addresses import LOOPBACK, Address, SocketAddress
from commonack.net.interfaces import Interface, choose_interface
from commonack.net.receiver import Receiver
from commonack.net.sender import Sender, send_to
from commonack_basestation.core.subscriptions import Subscriptions

# The longest that a round waits for room in the socket's buffer, for all its subscribers.
_PATIENCE_SECONDS = 0.1

_logger = logging.getLogger("commonack")


class Downlink:
    """Unicast leaves from the socket that uplinks come to, so that it passes the same NATs.

    Attributes:
        sent: the copies of frames, by how they went.
        tap: it is shown each datagram that is sent, and where to.
        subscribers: the addresses that got the last round's.
    """

    def __init__(
        self, key: RootKey, socket: Receiver, group: Address, serves_unicast: bool
    ) -> None:
        self.tap: Callable[[bytes, SocketAddress], None] | None = None
        self._group = group
        self.incidents: Counter[str] = Counter()
        self.sent = {"multicast": 0, "unicast": 0}
        self.subscribers = 0
        self.groups: list[Sender] = []
        self._socket = socket
        self._serves_unicast = serves_unicast
        self._now = asyncio.get_running_loop().time
        self._subscriptions = Subscriptions(key, secrets.token_bytes(AES_KEY_BYTES), self._now())

    def answer(self, request: bytes, source: SocketAddress) -> None:
        try:
            challenge = self._subscriptions.receive(request, source, self._now())
        except DatagramError as error:
            self.incidents[error.reason] += 1
            return
        if challenge and self._serves_unicast:
            self.incidents[SEND_ERRORS] += not self._socket.send(challenge, source)
            if self.tap:
                self.tap(challenge, source)

    async def send(self, frames: Sequence[bytes]) -> None:
        for group in self.groups:
            for frame in frames:
                await group.send(frame)
        self.sent["multicast"] += len(self.groups) * len(frames)
        addresses = self._subscriptions.addresses(self._now())
        sent = await self._socket.send_all(frames, addresses, _PATIENCE_SECONDS)
        self.subscribers = len(addresses)
        self.sent["unicast"] += sent
        self.incidents[SEND_ERRORS] += len(frames) * len(addresses) - sent
        if self.tap:
            for address, frame in product([self._group] * bool(self.groups) + addresses, frames):
                self.tap(frame, address)


@asynccontextmanager
async def open_downlink(
    key: RootKey, socket: Receiver, delivery: str, group: Address, interface: str | None, ttl: int
) -> AsyncIterator[Downlink]:
    """Raises InputError."""
    downlink = Downlink(key, socket, group, serves_unicast=delivery != "multicast")
    async with AsyncExitStack() as stack:

        async def multicast_on(chosen: Interface) -> None:
            sender = send_to(group, downlink.incidents, chosen, ttl)
            downlink.groups.append(await stack.enter_async_context(sender))

        if delivery != "unicast":
            chosen = choose_interface(interface, socket.address.host, group)
            # Listening everywhere, it serves the default route's network and this machine too.
            everywhere = chosen == Interface() and not group.is_ipv6
            try:
                await multicast_on(chosen)
            except InputError as error:
                if everywhere:
                    _logger.warning("no default route, so frames stay on loopback; see --interface")
                elif delivery == "multicast" or interface:
                    raise
                else:
                    _logger.warning("%s; frames go by unicast only", error)
            if everywhere:
                await multicast_on(Interface(LOOPBACK, LOOPBACK))
        yield downlink
