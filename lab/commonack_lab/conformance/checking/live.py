"""A check's link to a real device: a station's sockets, and the device's command if it has one."""

import asyncio
import logging
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing

from commonack.errors import InputError
from commonack.keys import DeviceKey, RootKey
from commonack.net.receiver import Receiver
from commonack.problems import LimitedWarnings
from commonack.wire.subscription import REQUEST
from commonack_basestation.link.frame_sender import FrameSender
from commonack_basestation.link.link import open_sockets
from commonack_basestation.link.options import LinkOptions
from commonack_lab.conformance.checking.device_command import DeviceCommand
from commonack_lab.conformance.checking.setup import Exit, Received

_OTHER_SUBSCRIBER = (
    "a request for unicast is not signed by the device, so answering it needs the root key"
)

_logger = logging.getLogger("commonack")


class LiveLink:
    """A `DeviceLink` on sockets.

    Attributes:
        address: where it receives uplinks.
        group: where it multicasts frames, or None if it doesn't.
    """

    def __init__(
        self, socket: Receiver, frames: FrameSender, command: DeviceCommand | None
    ) -> None:
        self.address, self.group = str(socket.address), frames.group
        self._socket = socket
        self._frames = frames
        self._command = command
        self._warnings = LimitedWarnings()

    def now(self) -> float:
        return asyncio.get_running_loop().time()

    async def receive(self, deadline: float) -> list[Received]:
        await self._socket.alarm.wait(deadline)
        received = []
        for datagram, time, source in self._socket.drain_timed():
            if not datagram.startswith(REQUEST):
                received.append(Received(datagram, time, repr(source)))
                continue
            try:
                self._frames.answer(datagram, source)
            except InputError:
                self._warnings.warn(_OTHER_SUBSCRIBER, _OTHER_SUBSCRIBER, time)
        return received

    async def send(self, datagrams: Sequence[bytes]) -> None:
        if datagrams:
            await self._frames.send(datagrams)

    def offer_message(self) -> None:
        if self._command:
            self._command.offer_message()

    async def reset_device(self) -> bool:
        if self._command:
            self._command.restart()
        else:
            _logger.info("now reset the device, or cut its power and restore it")
        return self._command is not None

    def exit(self) -> Exit | None:
        return self._command.exit() if self._command else None


@asynccontextmanager
async def open_link(
    key: RootKey | DeviceKey, options: LinkOptions, words: Sequence[str]
) -> AsyncIterator[LiveLink]:
    """Open the sockets, and start the command in `words` if there is one. Raises InputError."""
    async with AsyncExitStack() as stack:
        listener, frames = await stack.enter_async_context(open_sockets(key, options))
        command = stack.enter_context(closing(DeviceCommand(words))) if words else None
        if command:
            command.restart()
        yield LiveLink(listener.socket, frames, command)
