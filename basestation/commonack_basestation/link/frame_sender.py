"""Sending a round's frames to the group and to each subscriber, and its downlink messages."""

import asyncio
import logging
import secrets
from collections import Counter
from collections.abc import AsyncIterator, Callable, Container, Iterable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from itertools import product

from commonack.errors import DatagramError, InputError
from commonack.incidents import SEND_ERRORS
from commonack.keys import AES_KEY_BYTES, DeviceKey, RootKey
from commonack.net.addresses import LOOPBACK, Address, SocketAddress
from commonack.net.interfaces import Interface, find_interface, named_interface
from commonack.net.receiver import Receiver
from commonack.net.sender import Sender, send_to
from commonack.options.station import ServeOptions
from commonack.problems import JobHealth, problems_of
from commonack.wire.control import read_path_response
from commonack_basestation.core.downlinks import ReturnPaths
from commonack_basestation.core.inbox import DiscardTap
from commonack_basestation.core.subscriptions import Subscriptions
from commonack_basestation.core.values import Outgoing, Progress, Wait

# The longest that one round's unicast copies, all together, wait for room in the send buffer.
_SEND_WAIT_SECONDS = 0.1

_logger = logging.getLogger("commonack")


class Multicaster:
    """Multicasts frames on one interface.

    A socket is tied to its interface's index, which changes if the interface is recreated, so a new
    socket is opened after any failure. `find_interface` raises InputError while the interface is
    missing.

    Attributes:
        has_worked: whether a socket was ever opened. Until then, failures are not reported to
            /health, since some networks have no multicast.
        outdated: set this to have the interface looked up again before the next frame.
    """

    def __init__(
        self,
        group: Address,
        find_interface: Callable[[], Interface],
        ttl: int,
        incidents: Counter[str],
    ) -> None:
        self.has_worked = self.outdated = False
        self.health = JobHealth(meanwhile="trying again each round", recovery="frames leave again")
        self._group = group
        self._find_interface = find_interface
        self._ttl = ttl
        self._incidents = incidents
        self._stack = AsyncExitStack()
        self._sender: Sender | None = None

    async def open(self) -> Sender:
        """Return the sender, opening its socket first if necessary. Raises InputError."""
        if self._sender is None:
            opening = send_to(self._group, self._incidents, self._find_interface(), self._ttl)
            self._sender = await self._stack.enter_async_context(opening)
            self.has_worked = True
        return self._sender

    async def close(self) -> None:
        self._sender = None
        await self._stack.aclose()

    async def send(self, frames: Sequence[bytes]) -> bool:
        """Multicast the frames. Returns whether they were sent without error."""
        if self.outdated:
            self.outdated = False
            await self.close()
        try:
            sender = await self.open()
        except InputError as error:
            if self.has_worked:
                self._incidents[SEND_ERRORS] += len(frames)
                self.health.fail(f"frames can't leave: {error.problem}")
            return False
        for frame in frames:
            await sender.send(frame)
        if failure := sender.take_failure():
            self.health.fail(f"frames can't leave: {failure}")
            await self.close()
        else:
            self.health.succeed()
        return not failure


class FrameSender:
    """Sends frames by multicast and unicast, and answers subscription requests.

    Unicast is sent from the socket that receives uplinks, so that it gets through the same NATs.

    Attributes:
        sent: how many copies of frames were sent, by multicast and by unicast.
        tap: an optional callback that gets each datagram sent, and its destination.
        tap_refused: an optional callback that gets each request that is refused.
        note_progress: a callback that learns which downlink messages have left, and which can't.
        paths: holds downlink messages until their addresses have answered a challenge.
        subscribers: how many addresses the last round's frames were unicast to.
    """

    def __init__(
        self, key: RootKey | DeviceKey, socket: Receiver, group: Address, *, serves_unicast: bool
    ) -> None:
        self.tap: Callable[[bytes, SocketAddress], None] | None = None
        self.tap_refused: DiscardTap | None = None
        self.note_progress: Callable[[Iterable[Progress]], None] = lambda progress: None
        self._group = group
        self.incidents: Counter[str] = Counter()
        self.sent = {"multicast": 0, "unicast": 0}
        self.subscribers = 0
        self.multicasters: list[Multicaster] = []
        self._unicast = JobHealth(
            meanwhile="trying again each round", recovery="frames leave again"
        )
        self._socket = socket
        self._serves_unicast = serves_unicast
        self._now = asyncio.get_running_loop().time
        self._subscriptions = Subscriptions(key, secrets.token_bytes(AES_KEY_BYTES), self._now())
        self.paths = ReturnPaths(secrets.token_bytes(AES_KEY_BYTES))

    @property
    def group(self) -> str | None:
        """The multicast group, or None if no frame can be multicast."""
        return str(self._group) if any(one.has_worked for one in self.multicasters) else None

    @property
    def problems(self) -> list[str]:
        return problems_of(self._unicast, *(one.health for one in self.multicasters))

    def deny(self, devices: Container[int]) -> None:
        self._subscriptions.deny(devices)

    def answer(self, request: bytes, source: SocketAddress) -> None:
        """Handle a subscription request or a path response, and send whatever is then due."""
        if cookie := read_path_response(request):
            try:
                self._send_messages(self.paths.respond(cookie, source, self._now()))
            except DatagramError as error:
                self.incidents[error.reason] += 1
            return
        try:
            challenge = self._subscriptions.receive(request, source, self._now())
        except DatagramError as error:
            self.incidents[error.reason] += 1
            if self.tap_refused:
                self.tap_refused(error, request, source)
            return
        if challenge and self._serves_unicast:
            self.send_to(challenge, source)

    def send_downlinks(self, messages: Sequence[Outgoing]) -> None:
        """Send downlink messages, or first challenge their addresses. Call it in every round."""
        now = self._now()
        subscribers = set(self._subscriptions.addresses(now)) if messages else ()
        ready, challenges = self.paths.open_round(messages, subscribers, now)
        self.note_progress(Progress(message.id, Wait.NO_RETURN_PATH) for message in messages)
        self._send_messages(ready)
        for challenge, address in challenges:
            self.send_to(challenge, address)

    def _send_messages(self, messages: Iterable[Outgoing]) -> None:
        sent = [one for one in messages if one.address and self.send_to(one.datagram, one.address)]
        self.note_progress(Progress(message.id, Wait.UNCONFIRMED) for message in sent)

    def send_to(self, datagram: bytes, address: SocketAddress) -> bool:
        is_sent = self._socket.send(datagram, address)
        if not is_sent:
            self.incidents[SEND_ERRORS] += 1
        if self.tap:
            self.tap(datagram, address)
        return is_sent

    async def send(self, frames: Sequence[bytes]) -> None:
        interfaces = [one for one in self.multicasters if await one.send(frames)]
        self.sent["multicast"] += len(interfaces) * len(frames)
        addresses = self._subscriptions.addresses(self._now())
        sent = await self._socket.send_all(frames, addresses, _SEND_WAIT_SECONDS)
        self.subscribers = len(addresses)
        self.sent["unicast"] += sent
        self.incidents[SEND_ERRORS] += len(frames) * len(addresses) - sent
        if addresses and not sent:
            self._unicast.fail("frames can't leave: the network refuses those for every subscriber")
        else:
            self._unicast.succeed()
        if self.tap:
            targets = [self._group, *addresses] if interfaces else addresses
            for address, frame in product(targets, frames):
                self.tap(frame, address)


@asynccontextmanager
async def open_frame_sender(
    key: RootKey | DeviceKey, socket: Receiver, group: Address, options: ServeOptions
) -> AsyncIterator[FrameSender]:
    """Open a FrameSender, with the multicast sockets that `options` call for. Raises InputError."""
    delivery, interface = options.delivery, options.interface
    sender = FrameSender(key, socket, group, serves_unicast=delivery != "multicast")

    async with AsyncExitStack() as stack:

        async def multicast_on(find: Callable[[], Interface]) -> None:
            multicaster = Multicaster(group, find, options.ttl, sender.incidents)
            sender.multicasters.append(multicaster)
            stack.push_async_callback(multicaster.close)
            await multicaster.open()

        if delivery != "unicast":
            named = named_interface(interface, group)

            def chosen() -> Interface:
                return find_interface(named or socket.address.host, group)

            # A station on the IPv4 wildcard address multicasts on both the default route's
            # interface and loopback, to serve devices on this machine too.
            everywhere = chosen() == Interface() and not group.is_ipv6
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
                await multicast_on(lambda: Interface(LOOPBACK, LOOPBACK))
        yield sender
