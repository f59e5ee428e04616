"""`--state`: an agent's unsettled messages, in SQLite (docs/files.md, "A device's state")."""

import logging
import os
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta

from commonack.errors import InputError, RunError
from commonack.files.held_file import numbered_name
from commonack.files.sqlite.database import (
    BootColumn,
    DatabaseFormat,
    DeviceColumn,
    open_for_reading,
)
from commonack.files.sqlite.side_files import side_file
from commonack.files.sqlite.writable import WritableDatabase
from commonack.ids import ROUNDS, SEQ_MASK, format_boot, format_device, join_number, split_number
from commonack.wire.uplink import MAX_PAYLOAD
from commonack_device.emulation.messages import Saved

FORMAT = DatabaseFormat(
    "state file",
    b"CAKd",
    1,
    [
        """CREATE TABLE messages (
            id INTEGER PRIMARY KEY,
            device TEXT NOT NULL,
            boot TEXT NOT NULL,
            seq INTEGER NOT NULL,
            data BLOB NOT NULL
        )""",
        """CREATE TABLE rounds (
            first INTEGER NOT NULL, count INTEGER NOT NULL, newest_id INTEGER NOT NULL
        )""",
    ],
)
_Row = tuple[
    int,
    DeviceColumn,
    BootColumn,
    Annotated[int, Meta(ge=0, le=SEQ_MASK)],
    Annotated[bytes, Meta(max_length=MAX_PAYLOAD)],
]
# A span is extended across up to this many rounds with no uplink. After more, a new span starts.
_LONGEST_PAUSE = 64

_logger = logging.getLogger("commonack")


class _RoundSpan(NamedTuple):
    """A range of rounds in which the messages up to `newest_id` may have been sent."""

    first: int
    length: int
    newest_id: int

    def offset_of(self, round: int) -> int:
        return (round - self.first) % ROUNDS


class _CoveredRounds:
    """The set of rounds that some spans cover."""

    def __init__(self, spans: Iterable[_RoundSpan]) -> None:
        self._spans = tuple(spans)

    def __contains__(self, round: object) -> bool:
        return isinstance(round, int) and any(s.offset_of(round) < s.length for s in self._spans)


class State:
    """The state file, which implements a fleet's Journal.

    Changes are buffered: only `save` writes, and it raises RunError if it can't.

    A resumed message keeps its number, so that the station recognises a duplicate. Its nonce then
    differs only by the round, which is why rounds are saved before they are used. It is also why a
    message must be in one file only: a second file would lack the later rounds, so resuming from it
    could repeat a nonce.
    """

    def __init__(self, database: WritableDatabase) -> None:
        self._database = database
        found = database.read("SELECT id, device, boot, seq, data FROM messages ORDER BY id")
        rows = msgspec.convert(found, list[_Row], builtin_types=[bytes])
        spans = database.read("SELECT first, count, newest_id FROM rounds")
        self._spans = msgspec.convert(spans, list[_RoundSpan])
        self.used_before: Container[int] = _CoveredRounds(self._spans)
        self.resumed: Sequence[Saved] = [
            Saved(int(device, 16), join_number(int(boot, 16), seq), data)
            for _, device, boot, seq, data in rows
        ]
        # Every unsettled message is kept here too, so that a new file can be written from memory.
        self._rows = {
            (saved.device, saved.number): row for saved, row in zip(self.resumed, rows, strict=True)
        }
        if len(self._rows) < len(rows):
            raise msgspec.ValidationError("two messages have one number")
        # The boots of all the messages that this process has had, settled ones included.
        self._boots = {boot for _, _, boot, _, _ in rows}
        self._newest_id = max([0, *(row[0] for row in rows)])
        self._added: list[_Row] = []
        self._removed: list[tuple[int]] = []
        self._synced = True

    def __len__(self) -> int:
        return len(self._rows)

    def accepted(self, message: Saved) -> None:
        self._newest_id += 1
        boot, seq = split_number(message.number)
        row = (
            self._newest_id,
            format_device(message.device),
            format_boot(boot),
            seq,
            message.payload,
        )
        self._rows[message.device, message.number] = row
        self._boots.add(row[2])
        self._added.append(row)
        self._synced = False

    def sending(self, round: int, rounds: int = 1) -> None:
        """Record that the numbers accepted so far may be used in so many `rounds` from this one."""
        spans = self._spans
        index = next(
            (i for i, s in enumerate(spans) if s.offset_of(round) < s.length + _LONGEST_PAUSE), None
        )
        if index is None:
            spans.append(_RoundSpan(round, rounds, self._newest_id))
        else:
            old = spans[index]
            spans[index] = _RoundSpan(
                old.first, max(old.length, old.offset_of(round) + rounds), self._newest_id
            )
            if spans[index] == old:
                return
        self._synced = False

    def forget(self, messages: Iterable[tuple[int, int]]) -> None:
        """Remove messages, given as (device, number), once their outcomes have been reported."""
        self._removed += [(self._rows.pop(message)[0],) for message in messages]

    def save(self, *, sync: bool) -> None:
        """Commit the added and forgotten messages, so that they survive a kill of the process.

        With `sync`, new rounds are committed too, and all but `forget` also survives a power cut.
        """
        if not self._database.intact:
            self._move_to_a_new_file()
        sync = sync and not self._synced
        if sync or self._added or self._removed:
            self._write(self._database, self._added, sync=sync)

    def close(self) -> None:
        self._database.close()

    def _write(self, database: WritableDatabase, rows: Iterable[_Row], *, sync: bool) -> None:
        # Drop the spans whose messages have all been forgotten.
        oldest_id = next((row[0] for row in self._rows.values()), self._newest_id + 1)
        self._spans = [span for span in self._spans if span.newest_id >= oldest_id]
        with database.transaction(sync=sync) as connection:
            connection.executemany("REPLACE INTO messages VALUES (?, ?, ?, ?, ?)", rows)
            connection.executemany("DELETE FROM messages WHERE id = ?", self._removed)
            connection.execute("DELETE FROM rounds")
            connection.executemany("INSERT INTO rounds VALUES (?, ?, ?)", self._spans)
        self._added, self._removed = [], []
        if sync:
            self._synced = True

    def _move_to_a_new_file(self) -> None:
        """Write the whole state at its path again, and remove its messages from the old file."""
        old = self._database
        old.detach()
        # If the database is still at its path, only a side file (such as the WAL) was lost.
        same_file = old.file.is_at_path and not old.overwritten
        if not same_file:
            self._set_aside_other_file(old.file.path)
        with ExitStack() as stack:
            new = stack.enter_context(closing(old.successor()))
            if not same_file and new.read("SELECT 1 FROM messages LIMIT 1"):
                raise RunError(f"{new.name} keeps being replaced by other files")
            self._write(new, self._rows.values(), sync=True)
            stack.pop_all()
        self._database = new
        with closing(old):
            if not (same_file or old.file.deleted or old.overwritten):
                self._remove_own_messages(old)
        if old.old_wal:
            with suppress(OSError):
                old.old_wal.unlink()
        _logger.warning("%s was moved, deleted or replaced; it has been written anew", new.name)

    def _set_aside_other_file(self, path: Path) -> None:
        """Rename any other file that has appeared at the state's path. It is never adopted."""
        try:
            if not (path.exists() and path.stat().st_size):
                return
            kept = path.rename(numbered_name(path))
            with suppress(FileNotFoundError):
                side_file(path, "wal").rename(side_file(kept, "wal"))
        except OSError as error:
            raise RunError(f"cannot set aside the file at {path}: {error.strerror}") from None
        self._strip_copy(kept)

    def _strip_copy(self, path: Path) -> None:
        """Make sure that a file which was set aside can resume none of this agent's messages."""
        if self._may_be_a_copy(path):
            with suppress(InputError), closing(WritableDatabase(path, FORMAT)) as copy:
                self._remove_own_messages(copy)
        _logger.warning("a file that took the state file's place is now %s", path)

    def _may_be_a_copy(self, path: Path) -> bool:
        with suppress(InputError, RunError), open_for_reading(path, FORMAT) as other:
            return any(boot in self._boots for (boot,) in other.read("SELECT boot FROM messages"))
        return False

    def _remove_own_messages(self, database: WritableDatabase) -> None:
        with database.transaction(sync=True) as connection:
            connection.create_function("is_own", 1, self._boots.__contains__)
            connection.execute("DELETE FROM messages WHERE is_own(boot)")
        if not database.checkpoint(wait=True):
            raise RunError(f"another program is reading an old copy of {database.name}")


@contextmanager
def open_state(path: str | os.PathLike[str]) -> Iterator[State]:
    """The file is made if it is missing. Raises InputError."""
    with closing(WritableDatabase(path, FORMAT)) as database:
        try:
            state = State(database)
        except (RunError, msgspec.ValidationError) as error:
            raise InputError(f"{database.name} is damaged: {error}") from None
        with closing(state):
            try:
                yield state
            finally:
                state.save(sync=True)
