"""Queues of delivered messages, which a reader such as the MQTT publisher takes at its own pace."""

from collections import deque
from collections.abc import Collection, Iterable
from contextlib import nullcontext, suppress
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple, Protocol

from commonack.errors import RunError
from commonack_basestation.core.message import Message

if TYPE_CHECKING:
    from commonack_basestation.delivery.store.store import Store

MAX_IN_MEMORY = 100_000


class RenumberedError(RunError):
    """Another store has replaced this one, so the ids that a reader has seen are invalid."""


class BacklogEntry(NamedTuple):
    """A message and its place in the order of delivery. Ids rise, from 1."""

    id: int
    message: Message


class Backlog(Protocol):
    """One reader's queue of messages, with a position that marks how far it has read.

    The reader may skip a message that it can't take. Skipped messages are kept separately, to be
    retried. The methods raise RunError, which may be a RenumberedError.
    """

    def peek(self, most: int, after: int | None = None) -> list[BacklogEntry]:
        """Up to `most` messages, oldest first, after the reader's position or the id `after`."""

    def advance(self, position: int, skipped: Collection[int] = ()) -> None:
        """Record that the reader has had every message up to this id, except those `skipped`."""

    def peek_skipped(self, most: int, after: int) -> list[BacklogEntry]: ...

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

    def peek(self, most: int, after: int | None = None) -> list[BacklogEntry]:
        after = self._position if after is None else after
        messages = islice(self._messages, start := after - self._position, start + most)
        return list(map(BacklogEntry._make, enumerate(messages, after + 1)))

    def advance(self, position: int, skipped: Collection[int] = ()) -> None:
        while self._position < position:
            self._position += 1
            message = self._messages.popleft()
            if self._position in skipped:
                self._skipped[self._position] = message

    def peek_skipped(self, most: int, after: int) -> list[BacklogEntry]:
        later = (BacklogEntry(id, message) for id, message in self._skipped.items() if id > after)
        return list(islice(later, most))

    def unskip(self, ids: Collection[int]) -> None:
        for id in ids:
            del self._skipped[id]


class StoreBacklog:
    """A Backlog in the store, which keeps the named `reader`'s position across restarts."""

    def __init__(self, store: "Store", reader: str) -> None:
        self._store = store
        self._reader = reader
        self._renumberings = store.renumberings
        self._unsaved_skips: list[int] = []
        store.register(reader)

    def peek(self, most: int, after: int | None = None) -> list[BacklogEntry]:
        # Renumbering matters only if the caller passed an id, which would be out of date.
        with suppress(RenumberedError) if after is None else nullcontext():
            self._check_ids()
        after = self._store.positions[self._reader] if after is None else after
        return self._store.after(after, most)

    def advance(self, position: int, skipped: Collection[int] = ()) -> None:
        with suppress(RunError):
            self._store.follow()
        self._check_ids()
        self._store.positions[self._reader] = position
        self._unsaved_skips += skipped
        # Ignore a failure to save the position: it only causes duplicates after a restart.
        with suppress(RunError):
            if self._store.file.database.intact:
                self._store.file.save_position(self._reader, position, self._unsaved_skips)
                self._unsaved_skips = []

    def peek_skipped(self, most: int, after: int) -> list[BacklogEntry]:
        self._check_ids()
        return self._store.file.skipped_after(self._reader, after, most)

    def unskip(self, ids: Collection[int]) -> None:
        file = self._store.writable()
        self._check_ids()
        file.unskip(self._reader, ids)

    def _check_ids(self) -> None:
        """Raise RenumberedError if the store's ids have changed since the last check."""
        if self._renumberings != self._store.renumberings:
            self._renumberings, self._unsaved_skips = self._store.renumberings, []
            raise RenumberedError("another store has taken the name")
