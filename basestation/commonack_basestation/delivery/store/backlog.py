"""The stored messages that one reader has yet to take."""

from collections.abc import Collection
from contextlib import nullcontext, suppress

from commonack.errors import RunError
from commonack_basestation.delivery.backlog import BacklogEntry, RenumberedError
from commonack_basestation.delivery.store.store import Store


class StoreBacklog:
    """A Backlog in the store, which keeps the named `reader`'s position across restarts."""

    def __init__(self, store: Store, reader: str) -> None:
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
            self._store.reopen_if_moved()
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
