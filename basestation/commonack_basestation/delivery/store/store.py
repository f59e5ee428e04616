"""`--store`: a station's messages, in whichever SQLite file is at the store's path.

A message is safe once it is committed to the file that the path leads to, so the file is checked
before and after each commit. If it is not as the station left it, nothing more is written to it.
The station first finishes with it: a moved file is made whole, and a deleted one is put back. Then
it opens what is at the path as a start would, and copies into that the downlink messages, and the
rows which its readers still lack. A WAL is removed only once its rows are in a file that has a
name. A file that was overwritten in place is not opened again, since the other program may still
be writing it.
"""

import logging
import os
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import ExitStack, closing, suppress
from functools import partial
from typing import TypeVar

from commonack.errors import RunError
from commonack.files.sqlite.database import as_input_error
from commonack.files.sqlite.writable import WritableDatabase
from commonack.incidents import STORE_ERRORS
from commonack.problems import JobHealth
from commonack_basestation.core.values import Batch, Receipt
from commonack_basestation.delivery.backlog import BacklogEntry, MessagePage, StorePosition
from commonack_basestation.delivery.collector import NO_ACKS
from commonack_basestation.delivery.store.pruner import Pruner
from commonack_basestation.delivery.store.schema import FORMAT
from commonack_basestation.delivery.store.store_file import Skips, StoreFile
from commonack_basestation.downlinks.queue import DownlinkQueue

T = TypeVar("T")

# The rows that a step of pruning looks at: first, and in its retry if the WAL had no room.
_STEP_ROWS = 500, 20
# The names that a step flushes to the index, for each of those rows.
_NAMES_A_ROW = 8
# A failing store is reported to work again only after this long without a failure.
_STEADY_SECONDS = 2

_logger = logging.getLogger("commonack")


class Store:
    """The message store. Only one thread may call its methods, and they may wait for the disk.

    `readers` are the station's own. With `keep`, messages are deleted after that many seconds. The
    file is made if it is missing. Opening raises InputError, and reading RunError.

    Attributes:
        numbering: rises when another store takes the path, which changes the ids.
        losses: rises when another program has destroyed messages.
        writing, upkeep: the health of storing messages, and of saving positions and pruning.
    """

    def __init__(
        self, path: str | os.PathLike[str], readers: Collection[str] = (), keep: float | None = None
    ) -> None:
        self.numbering = self.losses = 0
        self.incidents: Counter[str] = Counter()
        errors = self.incidents, STORE_ERRORS
        health = partial(JobHealth, counts_as=errors, steady_seconds=_STEADY_SECONDS)
        self.writing = health(meanwhile=NO_ACKS, recovery="the store works again")
        self.upkeep = health(meanwhile="its upkeep waits", recovery="the store is tended again")
        self.pruner = None if keep is None else Pruner(keep, readers)
        with ExitStack() as on_failure, as_input_error(path, FORMAT):
            self.file = StoreFile(on_failure.enter_context(closing(WritableDatabase(path, FORMAT))))
            saved = self.file.positions()
            on_failure.pop_all()
        # A position beyond the last id would make its reader pass over new messages.
        self._positions = {name: min(saved.get(name, 0), self.file.last_id) for name in readers}
        self._unsaved_skips: Skips = {}
        # Whether the positions are saved, a change of file is logged, and a deleted one put back.
        self._is_saved = self._is_reported = self._is_put_back = False
        # This syncs any rows that a killed station left unsynced, before they are relied on.
        self.keep(Batch())
        self._save_readers()

    @property
    def end(self) -> StorePosition:
        return StorePosition(self.numbering, self.file.last_id)

    def keep(self, batch: Batch) -> tuple[Receipt, MessagePage | None]:
        """Store a batch's messages and answer its questions. An empty batch tests the disk."""
        receipt, page = Receipt(batch, taken=0), None
        if batch.messages or not batch.questions:
            with self.writing:
                ids, new, changed = self._write(lambda: self.file.add(batch.messages))
                receipt = Receipt(batch, len(batch.messages), changed)
                page = MessagePage(StorePosition(self.numbering, ids.start - 1), self.end, ids, new)
        # A file that has left its path may have rows that were never safe, so it answers nothing. A
        # question without an answer only makes its device send that message again.
        if batch.questions and self.file.is_as_left:
            with suppress(RunError):
                receipt = receipt._replace(held=list(filter(self.file.holds, batch.questions)))
        return receipt, page

    def with_downlinks(self, job: Callable[[DownlinkQueue], T]) -> T:
        """Do a job with the queue of downlink messages. It may be tried twice. Raises RunError."""
        return self._write(lambda: job(self.file.downlinks))

    def read(self, reader: str, most: int, start: StorePosition | None = None) -> MessagePage:
        """Up to `most` messages after `start` if it is valid, or else the reader's position."""
        after = start.id if start and start.numbering == self.numbering else self._positions[reader]
        entries = self.file.after(after, most)
        ids = [entry.id for entry in entries]
        is_all = len(ids) < most and not self.file.database.closed
        end = self.end if is_all else StorePosition(self.numbering, max(ids, default=after))
        return MessagePage(start, end, ids, [entry.message for entry in entries])

    def read_skipped(self, reader: str, most: int, after: int) -> list[BacklogEntry]:
        """Up to `most` of the messages after an id that a reader has skipped."""
        entries = self.file.skipped_after(reader, after, most)
        return [entry for entry in entries if self._unsaved_skips.get((entry.id, reader), True)]

    def advance(self, reader: str, end: StorePosition, skipped: Collection[int] = ()) -> None:
        """Record that a reader has had every message up to `end`, except those `skipped`."""
        if end.numbering == self.numbering:
            self._positions[reader] = end.id
        self.mark_skipped(reader, end.numbering, skipped, lacks=True)

    def mark_skipped(self, reader: str, numbering: int, ids: Collection[int], lacks: bool) -> None:
        """Record whether a reader still lacks these messages, which are behind its position."""
        if numbering == self.numbering:
            self._unsaved_skips |= {(id, reader): lacks for id in ids}
            self._is_saved = False
            self._save_readers()

    def maintain(self) -> bool:
        """Do a short step of the store's upkeep. Returns whether more is due at once."""
        if self.writing.problem or not self.file.is_as_left:
            self.keep(Batch())
        self._save_readers()
        if self._is_saved and self.file.is_as_left:
            sizes = iter(_STEP_ROWS)
            with self.upkeep:
                return self._write(lambda: self._prune_and_flush(next(sizes)))
        return False

    def close(self) -> None:
        """Raises RunError if the operator has to reunite the file with its WAL."""
        if not self.file.is_as_left:
            self.keep(Batch())
        self._save_readers()
        with closing(self.file.database) as database:
            if self.file.is_as_left or database.closed:
                return
            if database.side_files.owns(wal := database.side_files.wal):
                raise RunError(
                    f"{wal} has the latest messages of {database.name}, which has left its path. "
                    "They belong together: put it beside that file, under its name plus -wal"
                )
            if min(self._positions.values(), default=0) < self.file.last_id:
                _logger.warning("the readers lack messages that only the former %s has", wal.stem)

    def _save_readers(self) -> None:
        """Save the positions if they have changed. A failure only causes later duplicates."""
        if not self._is_saved and self.file.is_as_left:
            with self.upkeep:
                self._write(lambda: self.file.save_readers(self._positions, self._unsaved_skips))
                self._is_saved, self._unsaved_skips = True, {}

    def _prune_and_flush(self, most: int) -> bool:
        # Pruning comes first, since on a full disk it makes room for the index.
        is_due = self.pruner is not None and self.pruner.step(self.file, most)
        return self.file.index.maintain(_NAMES_A_ROW * most) or is_due

    def _write(self, action: Callable[[], T]) -> T:
        """Do a write to the file that is at the path, with a second try. Raises RunError."""
        self._follow_path()
        with suppress(RunError):
            result = action()
            if self.file.is_as_left:
                return result
        self._follow_path()
        # After a checkpoint the WAL starts from its beginning, where it has room on a full disk.
        self.file.database.checkpoint(wait=False)
        result = action()
        if not self.file.is_as_left:
            raise RunError(f"{self.file.database.name} keeps changing")
        return result

    def _follow_path(self) -> None:
        """Change to the file that is at the path now, unless that is ours as we left it."""
        if self.file.is_as_left:
            self._is_reported = False
            return
        old = self.file.database
        if not self._is_reported:
            self._report_change()
            self._is_reported = True
        if old.file.deleted and not (self._is_put_back or old.overwritten):
            self._put_back()
        old.detach()
        if old.overwritten and old.file.is_at_path:
            raise RunError(
                f"{old.name} was overwritten while in use. To use what is there now, restart the "
                "station; to start a new store, move that file away"
            )
        with ExitStack() as on_failure:
            new = StoreFile(on_failure.enter_context(closing(old.successor())))
            new.downlinks.take_over(self.file.downlinks)
            if not new.mark.continues(self.file.mark):
                self._carry_over_to(new)
            on_failure.pop_all()
        old.close()
        self.file = new
        self._is_saved = self._is_reported = self._is_put_back = False
        _logger.info("finished with the old file; %s is open again", old.name)

    def _report_change(self) -> None:
        old = self.file.database
        if old.overwritten or self.file.was_rewritten:
            self.losses += 1
            lacking = {name: self.file.last_id - id for name, id in self._positions.items()}
            _logger.error(
                "%s was %s by another program, so messages up to id %d may be lost. %s",
                old.name,
                "overwritten" if old.overwritten else "restored or rewritten",
                self.file.last_id,
                "; ".join(f"{name} may lack the last {count}" for name, count in lacking.items()),
            )
        elif old.file.deleted:
            _logger.warning(
                "%s was deleted, replaced or moved to another disk. Until it is put back, this "
                "process may have the only copy of its messages",
                old.name,
            )
        else:
            change = "lost a side file" if old.file.is_at_path else "was moved"
            _logger.info("%s %s", old.name, change)

    def _put_back(self) -> None:
        old = self.file.database
        try:
            copy = old.put_back()
        except RunError as error:
            wal = old.side_files.wal
            owns_wal = old.side_files.owns(wal)
            step = f"put {wal} beside it under its name plus -wal, " if owns_wal else ""
            raise RunError(
                f"{error}. Either mend that, or, if you have moved the file, stop the "
                f"station, {step}and start it with the new path"
            ) from None
        _logger.warning("its messages are all in %s now; a moved copy may lack some", copy)
        self._is_put_back = True

    def _carry_over_to(self, new: StoreFile) -> None:
        """Give another file the readers' positions, and the rows that they lack.

        Ids go on rising. If the new file is not empty, the old ids are shifted past its own.
        """
        old, shift = self.file, new.last_id
        positions, skips = dict(self._positions), dict(self._unsaved_skips)
        with suppress(RunError):
            positions, skips = old.positions() | positions, old.skips() | skips
        for name, position in positions.items():
            # A reader with unread rows in the other file starts with those.
            theirs = new.positions().get(name, 0)
            positions[name] = theirs if new.after(theirs, 1) else position + shift
        unread_after = min(self._positions.values(), default=old.last_id)
        new.take_over(old, unread_after, positions, skips)
        self._positions = {name: positions[name] for name in self._positions}
        self._unsaved_skips = {}
        if shift:
            self.numbering += 1
