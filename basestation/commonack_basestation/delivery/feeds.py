"""Delivered messages that wait for a reader who takes them at its own pace."""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from typing import TYPE_CHECKING, Protocol

from commonack.errors import RunError
from commonack_basestation.core.message import Message

if TYPE_CHECKING:
    from commonack_basestation.delivery.store import Store

MAX_IN_MEMORY = 100_000


class Feed(Protocol):
    def peek(self, most: int) -> Sequence[Message]:
        """The oldest messages that the reader has not had. Raises RunError."""

    def advance(self, count: int) -> None:
        """The reader has had this many of those that it last saw."""


class MemoryFeed:
    def __init__(self) -> None:
        self.messages: deque[Message] = deque()

    @property
    def room(self) -> int:
        return MAX_IN_MEMORY - len(self.messages)

    def peek(self, most: int) -> Sequence[Message]:
        return list(islice(self.messages, most))

    def advance(self, count: int) -> None:
        for _ in range(count):
            self.messages.popleft()


class StoreFeed:
    """It goes on where the `reader` of this name left off, in this process or an earlier one."""

    def __init__(self, store: "Store", reader: str) -> None:
        self._store = store
        self._reader = reader
        self._position = store.position_of(reader)
        self._seen: list[int] = []

    def peek(self, most: int) -> Sequence[Message]:
        self._seen, messages = self._store.after(self._position, most)
        return messages

    def advance(self, count: int) -> None:
        if count:
            self._position = self._seen[count - 1]
            # A position that is not saved costs only repeats, and only after a restart.
            with suppress(RunError):
                self._store.save_position(self._reader, self._position)
