"""Queues of delivered messages, which a reader such as the MQTT publisher takes at its own pace."""

from collections import deque
from collections.abc import Collection, Iterable, Sequence
from itertools import islice
from typing import NamedTuple, Protocol

from commonack.errors import RunError
from commonack_basestation.core.values import Message

MAX_IN_MEMORY = 100_000


class RenumberedError(RunError):
    """Another store has replaced this one, so the ids that a reader has seen are invalid."""


class BacklogEntry(NamedTuple):
    """A message and its place in the order of delivery. Ids rise, from 1."""

    id: int
    message: Message


class StorePosition(NamedTuple):
    """A stored message's id, and the store's `numbering` under which that id is valid."""

    numbering: int
    id: int


class MessagePage(NamedTuple):
    """Stored messages after `start`, up to `end`. `ids` are in the numbering of `end`."""

    start: StorePosition | None
    end: StorePosition
    ids: Sequence[int]
    messages: Sequence[Message]


class Backlog(Protocol):
    """One reader's queue of messages, with a position that marks how far it has read.

    The reader may skip a message that it can't take. Skipped messages are kept separately, to be
    retried. The coroutines raise RunError, which may be a RenumberedError.
    """

    async def peek(self, most: int, after: int | None = None) -> list[BacklogEntry]:
        """Up to `most` messages, oldest first, after the reader's position or the id `after`."""

    def advance(self, position: int, skipped: Collection[int] = ()) -> None:
        """Record that the reader has had every message up to this id, except those `skipped`."""

    async def peek_skipped(self, most: int, after: int) -> list[BacklogEntry]:
        """Up to `most` of the skipped messages, oldest first, after the id `after`."""

    def unskip(self, ids: Collection[int]) -> None:
        """Record that the reader has taken these skipped messages after all."""


class MemoryBacklog:
    """A Backlog in memory, for a station with no store. Check `room` before calling `extend`."""

    def __init__(self) -> None:
        self._messages: deque[Message] = deque()
        self._position = 0
        self._skipped: dict[int, Message] = {}

    @property
    def waiting(self) -> int:
        return len(self._messages) + len(self._skipped)

    @property
    def room(self) -> int:
        return MAX_IN_MEMORY - self.waiting

    def extend(self, messages: Iterable[Message]) -> None:
        self._messages.extend(messages)

    async def peek(self, most: int, after: int | None = None) -> list[BacklogEntry]:
        after = self._position if after is None else after
        start = after - self._position
        messages = islice(self._messages, start, start + most)
        return [BacklogEntry(id, message) for id, message in enumerate(messages, after + 1)]

    def advance(self, position: int, skipped: Collection[int] = ()) -> None:
        while self._position < position:
            self._position += 1
            message = self._messages.popleft()
            if self._position in skipped:
                self._skipped[self._position] = message

    async def peek_skipped(self, most: int, after: int) -> list[BacklogEntry]:
        later = (BacklogEntry(id, message) for id, message in self._skipped.items() if id > after)
        return list(islice(later, most))

    def unskip(self, ids: Collection[int]) -> None:
        for id in ids:
            del self._skipped[id]
