"""Handing an agent's downlink messages to a program, which says whether it has kept each."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable
from contextlib import closing

from commonack.files.appender import JsonLines
from commonack.files.worker import Worker
from commonack.ids import format_device
from commonack.wire.downlink import format_id
from commonack_device.core.mailbox import DownlinkReady

# Tells a device, by its identifier, whether its message was kept.
Settle = Callable[[int, bool], None]
# How often a pipe is checked, until its reader has taken a line.
_PIPE_CHECK_SECONDS = 0.01


class ReceivedMessage:
    """A message from the station. Only the first call of `confirm` or `decline` counts.

    Attributes:
        id: eight hex digits, which the sender knows too. After a restart of the agent the last
            message may come again, with the same id.
    """

    __slots__ = ("_settle", "data", "device", "id")

    def __init__(self, ready: DownlinkReady, settle: Settle) -> None:
        self.device = ready.device
        self.id = format_id(ready.id)
        self.data = ready.data
        self._settle: Settle | None = settle

    def __repr__(self) -> str:
        return f"ReceivedMessage(device={self.device:#x}, id={self.id!r}, data={self.data!r})"

    def confirm(self) -> None:
        """Tell the station that the message is kept. `Agent.drain` waits until that is sent."""
        self._end(kept=True)

    def decline(self) -> None:
        """Don't confirm the message, so that the station sends it again."""
        self._end(kept=False)

    def _end(self, *, kept: bool) -> None:
        settle, self._settle = self._settle, None
        if settle:
            settle(self.device, kept)


class UnreadMessages:
    """The messages that devices have taken, and that the program has not read yet.

    A device takes no further message until its last is settled, so there is at most one of each.
    """

    def __init__(self, settle: Settle) -> None:
        self._settle = settle
        self._messages: deque[ReceivedMessage] = deque()
        self._changed = asyncio.Event()
        self._is_closed = False

    def add(self, messages: Iterable[DownlinkReady]) -> None:
        for ready in messages:
            self._messages.append(ReceivedMessage(ready, self._settle))
            self._changed.set()

    def close(self) -> None:
        """End the reading. Messages that are unread are declined."""
        self._is_closed = True
        self._changed.set()
        while self._messages:
            self._messages.popleft().decline()

    async def read(self) -> AsyncGenerator[ReceivedMessage, None]:
        """Yield each message, and confirm it when the next is asked for. Otherwise decline it."""
        while not self._is_closed:
            if not self._messages:
                self._changed.clear()
                await self._changed.wait()
                continue
            message = self._messages.popleft()
            try:
                yield message
                message.confirm()
            finally:
                message.decline()


async def append_to(lines: JsonLines, messages: AsyncIterator[ReceivedMessage]) -> None:
    """`--receive`: write each message, and confirm it once it is on the disk or has been read.

    A thread writes, so that a slow disk or reader holds up no uplink. Raises RunError.
    """
    with closing(Worker("received messages")) as worker:
        async for message in messages:
            line = {"device": format_device(message.device), "id": message.id, "data": message.data}
            await worker.run(lines.write, [line])
            while await worker.run(lines.file.confirm) < lines.file.written:  # noqa: ASYNC110
                await asyncio.sleep(_PIPE_CHECK_SECONDS)
