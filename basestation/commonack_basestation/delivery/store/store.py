"""`--store`: a station's messages, in whichever SQLite file is at the store's path.

When the file is moved, deleted or replaced, a new one takes over (docs/operation.md, "The store").
Ids go on rising from one file to the next, so readers keep their positions.
"""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress

from commonack.errors import InputError, RunError
from commonack.files.held_file import numbered_name
from commonack.files.sqlite.writable import WritableDatabase
from commonack_basestation.core.message import Message
from commonack_basestation.delivery.backlog import BacklogEntry
from commonack_basestation.delivery.store.handover import Handover, UnreadableError
from commonack_basestation.delivery.store.schema import FORMAT
from commonack_basestation.delivery.store.store_file import LAST_ID, StoreFile

# Rows that a handover copies at a time during shutdown, when there are no deadlines to meet.
_ROWS_AT_STOP = 1000

_logger = logging.getLogger("commonack")


class Store:
    """The message store, which carries on in a new file when its own is moved or replaced.

    Its methods raise RunError if the file can't be read or written.

    Attributes:
        file: the current file.
        positions: the last id that each of this station's own readers has had.
        renumberings: how many times the ids have changed because another store replaced the file.
    """

    def __init__(self, file: StoreFile) -> None:
        self.file = file
        self.positions: dict[str, int] = {}
        self.renumberings = 0
        self._handovers: list[Handover] = []

    @property
    def handing_over(self) -> bool:
        return bool(self._handovers)

    def add(self, messages: Sequence[Message]) -> list[Message]:
        """Like `StoreFile.add`, but first make sure that the next start will find the file."""
        self.reopen_if_moved()
        return self.file.add(messages)

    def register(self, reader: str) -> None:
        """Add a reader. It resumes from its saved position, even one from an earlier process."""
        saved = self.file.positions()
        self.positions[reader] = saved.get(reader, 0)
        if reader not in saved:
            # Save it at once, so that --keep spares its unread messages even in a run without it.
            self.file.save_position(reader, 0)

    def after(self, position: int, most: int) -> list[BacklogEntry]:
        """The messages after `position`, stopping before any that a handover has yet to copy."""
        up_to = min((one.limit_for(position) for one in self._handovers), default=LAST_ID)
        return self.file.after(position, most, up_to)

    def writable(self) -> StoreFile:
        self.reopen_if_moved()
        return self.file

    def reopen_if_moved(self) -> None:
        """Reopen the store if its file was moved, deleted or overwritten, or lost a side file."""
        old = self.file.database
        if old.intact:
            return
        old.detach()
        # End the handover from a file that was moved back to the store's path. It needs no copy of
        # its own rows, and can't be opened twice.
        for handover in [h for h in self._handovers if h.old.database.file.is_at_path]:
            self._end(handover)
        if old.file.is_at_path:
            self.file = StoreFile(old.successor())
            _logger.warning("a side file of %s was removed; it has been made anew", old.name)
            return
        self._hand_over_to(StoreFile(old.successor()))
        if old.set_aside:
            _logger.error(
                "%s was overwritten while in use. That file is now %s, and what can still be read "
                "of the store goes to a new one",
                *(old.name, old.set_aside),
            )
        elif old.lost:
            _logger.warning("%s was deleted or replaced; its messages are being saved", old.name)
        else:
            _logger.info("%s was moved, and is whole; a new one takes over", old.name)

    def hand_over(self, most: int) -> bool:
        """Copy up to `most` rows from an earlier file. Returns whether any may be left."""
        if self._handovers:
            self.reopen_if_moved()
            self._copy(most)
        return self.handing_over

    def close(self) -> None:
        """Finish all handovers and close the files. Raises RunError if rows can't be saved.

        The rows of a deleted file exist only while this process has it open.
        """
        with ExitStack() as stack:
            stack.callback(self._close_files)
            try:
                self.reopen_if_moved()
            except RunError:
                if not (self.file.database.lost or self._handovers):
                    raise
                self._hand_over_to_a_free_name()
            while self._handovers:
                self._copy(_ROWS_AT_STOP)

    def _hand_over_to(self, new: StoreFile) -> None:
        """Make `new` the current file, and start a handover from the old one.

        The new file is empty, unless another store was moved to the path. In that case the old
        file's ids are shifted up, to follow that store's.
        """
        old = self.file
        last_id = max(self.positions.values(), default=0)
        saved: dict[str, int] = {}
        # An overwritten file may be unreadable.
        with suppress(RunError):
            last_id, saved = max(last_id, old.last_id()), old.positions()
        with ExitStack() as stack:
            stack.callback(new.database.close)
            shift, theirs = new.last_id(), new.positions()
            # A reader with unread rows in the other store starts with those. Any other reader keeps
            # its position, shifted to the new ids.
            positions = {
                name: own if new.after(own := theirs.get(name, 0), 1) else position + shift
                for name, position in (self.positions | saved).items()
            }
            new.reserve(last_id + shift, positions)
            stack.pop_all()
        for handover in self._handovers:
            handover.shift += shift
        unread_after = min(
            (saved.get(name, position) for name, position in self.positions.items()),
            default=last_id,
        )
        self._handovers.append(Handover(old, unread_after, last_id, shift))
        self.file = new
        if shift:
            self.positions = {name: positions[name] for name in self.positions}
            self.renumberings += 1

    def _hand_over_to_a_free_name(self) -> None:
        """Switch to a new file with a numbered name, for when the store's own path is unusable."""
        path = numbered_name(self.file.database.file.path)
        try:
            self._hand_over_to(StoreFile(WritableDatabase(path, FORMAT)))
        except InputError as error:
            raise RunError(f"the messages of a deleted store are lost: {error}") from None
        _logger.warning("the store's name can't be used, so its messages are saved in %s", path)

    def _copy(self, most: int) -> None:
        """Run one step of a handover, and end the handover if it is complete or unreadable."""
        # Prefer a handover that still has unread rows to copy, since readers are waiting for them.
        handover = max(self._handovers, key=lambda one: one.has_unread_rows)
        name = self.file.database.name
        try:
            if handover.step(self.file, most):
                return
            _logger.info("%s has all that it needs of the old file: %d rows", name, handover.copied)
        except UnreadableError as error:
            _logger.error("only %d rows could be saved: %s", handover.copied, error.__cause__)
        self._end(handover)

    def _end(self, handover: Handover) -> None:
        self._handovers.remove(handover)
        handover.old.database.close()

    def _close_files(self) -> None:
        for handover in list(self._handovers):
            self._end(handover)
        self.file.database.close()


@contextmanager
def open_store(path: str | os.PathLike[str]) -> Iterator[Store]:
    """A station's store, which is made if it is missing. Raises InputError."""
    try:
        store = Store(StoreFile(WritableDatabase(path, FORMAT)))
    except RunError as error:
        raise InputError(str(error)) from None
    with closing(store):
        yield store
