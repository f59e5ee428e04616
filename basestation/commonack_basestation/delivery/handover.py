"""Copying rows from a store file that has lost its name into the one that has it now."""

from commonack.errors import RunError
from commonack_basestation.delivery.feeds import Entry
from commonack_basestation.delivery.store_file import StoreFile


class UnreadableError(Exception):
    """The old file can't be read any further. Its cause says why."""


class Handover:
    """It goes a few rows at a time, so that rounds keep their deadlines.

    The rows after `position`, which a reader still lacks, go first. The earlier ones follow if the
    old file was deleted. If it was only moved they stay in it, but for those that a reader skipped.

    Attributes:
        shift: what is added to an old id to give the new one.
        copied: how many rows have been copied.
    """

    def __init__(self, old: StoreFile, position: int, shift: int) -> None:
        self.old = old
        self.shift = shift
        self.copied = 0
        # The unread rows are copied upwards from here, and then the others downwards.
        self._upwards: int | None = position
        self._downwards = position

    @property
    def readable_up_to(self) -> int | None:
        """The new id that readers must not pass, while unread rows have yet to arrive."""
        return None if self._upwards is None else self._upwards + self.shift

    def step(self, new: StoreFile, most: int) -> bool:
        """Copy up to `most` rows. Returns whether any may be left.

        Raises RunError if the new file fails, and UnreadableError if the old one does.
        """
        try:
            entries = self._next_rows(most)
            ids = [entry.id for entry in entries]
            skips = self.old.skips_between(min(ids), max(ids)) if ids else []
        except RunError as error:
            raise UnreadableError from error
        if entries:
            new.take_over(
                [Entry(id + self.shift, message) for id, message in entries],
                [(id + self.shift, reader) for id, reader in skips],
            )
            self.copied += len(entries)
        if self._upwards is not None:
            self._upwards = ids[-1] if len(ids) == most else None
            return True
        self._downwards = min(ids, default=0) - 1
        return len(ids) == most

    def _next_rows(self, most: int) -> list[Entry]:
        if self._upwards is not None:
            return self.old.after(self._upwards, most)
        return self.old.before(self._downwards, most, only_skipped=not self.old.database.lost)
