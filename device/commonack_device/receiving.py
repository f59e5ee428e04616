"""Handing an agent's downlink messages to a program, which says whether it has kept each."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Callable, Iterable

from commonack.wire.downlink import format_id
from commonack_device.core.mailbox import DownlinkReady

# Tells a device, by its identifier, whether its message was kept.
Settle = Callable[[int, bool], None]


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


class Reception:
    """The messages that devices have taken, and that the program has not read yet.

    A device takes no further message until its last is settled, so there is at most one of each.
    """

    def __init__(self, settle: Settle) -> None:
        self._settle = settle
        self._unread: deque[ReceivedMessage] = deque()
        self._changed = asyncio.Event()
        self._is_closed = False

    def add(self, messages: Iterable[DownlinkReady]) -> None:
        for ready in messages:
            self._unread.append(ReceivedMessage(ready, self._settle))
            self._changed.set()

    def close(self) -> None:
        """End the reading. Messages that are unread are declined."""
        self._is_closed = True
        self._changed.set()
        while self._unread:
            self._unread.popleft().decline()

    async def read(self) -> AsyncGenerator[ReceivedMessage, None]:
        """Yield each message, and confirm it when the next is asked for. Otherwise decline it."""
        while not self._is_closed:
            if not self._unread:
                self._changed.clear()
                await self._changed.wait()
                continue
            message = self._unread.popleft()
            try:
                yield message
                message.confirm()
            finally:
                message.decline()
