"""Copying rows from a store file that was moved, deleted or replaced into its successor."""

from contextlib import suppress

from commonack.errors import RunError
from commonack_basestation.delivery.backlog import BacklogEntry
from commonack_basestation.delivery.store.store_file import LAST_ID, StoreFile


class UnreadableError(Exception):
    """The old file can't be read any further. The exception's `__cause__` says why."""


class Handover:
    """A copy from an old store file, made a few rows at a time so that rounds keep their deadlines.

    The rows after `position`, which some reader has not had, are copied first. The earlier rows
    follow if the old file was deleted. If it was only moved they stay in it, except for those that
    a reader skipped.

    Attributes:
        shift: what is added to an old id to give the new one.
        copied: how many rows have been copied.
    """

    def __init__(self, old: StoreFile, position: int, last_id: int, shift: int) -> None:
        self.old = old
        self.shift = shift
        self.copied = 0
        # Two cursors. Unread rows are copied in rising order of id, after which `_upwards` is None.
        # The earlier rows are then copied in falling order.
        self._upwards: int | None = position
        self._downwards = position
        self._last_id = last_id

    @property
    def has_unread_rows(self) -> bool:
        """Whether unread rows may still be waiting to be copied."""
        return self._upwards is not None

    def limit_for(self, position: int) -> int:
        """The highest new id that a reader at `position` can read without missing uncopied rows."""
        if self._upwards is None or position >= self._last_id + self.shift:
            return LAST_ID
        return self._upwards + self.shift

    def step(self, new: StoreFile, most: int) -> bool:
        """Copy up to `most` rows. Returns whether any may be left.

        Raises RunError if the new file fails, and UnreadableError if the old one does.
        """
        try:
            entries = self._next_rows(most)
        except RunError as error:
            raise UnreadableError from error
        if ids := [entry.id for entry in entries]:
            skips = []
            # An overwritten file may have lost its `skipped` table but still have the messages.
            with suppress(RunError):
                skips = self.old.skips_between(min(ids), max(ids))
            new.insert_copied(
                [BacklogEntry(id + self.shift, message) for id, message in entries],
                [(id + self.shift, reader) for id, reader in skips],
            )
            self.copied += len(entries)
        if self._upwards is not None:
            self._upwards = ids[-1] if len(ids) == most else None
            return True
        self._downwards = min(ids, default=0) - 1
        return len(ids) == most

    def _next_rows(self, most: int) -> list[BacklogEntry]:
        if self._upwards is not None:
            return self.old.after(self._upwards, most)
        return self.old.before(self._downwards, most, only_skipped=not self.old.database.lost)
