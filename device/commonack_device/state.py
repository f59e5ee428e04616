"""`--state`: an agent's unsettled messages, in SQLite (docs/files.md, "A device's state")."""

import os
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta

from commonack.errors import InputError, RunError
from commonack.files.database import Database, Format, open_for_writing
from commonack.ids import ROUNDS, SEQ_MASK, format_boot, format_device, join_number, split_number
from commonack.wire.uplink import MAX_PAYLOAD
from commonack_device.journal import Saved

FORMAT = Format(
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
    Annotated[str, Meta(pattern=r"^([0-9a-f]{8}){1,2}\Z")],
    Annotated[str, Meta(pattern=r"^[0-9a-f]{10}\Z")],
    Annotated[int, Meta(ge=0, le=SEQ_MASK)],
    Annotated[bytes, Meta(max_length=MAX_PAYLOAD)],
]
# A span grows over a pause of up to this many rounds. After a longer one, a new span starts.
_LONGEST_PAUSE = 64


class _Span(NamedTuple):
    """Rounds in which the messages up to `newest_id` may have been sent."""

    first: int
    length: int
    newest_id: int

    def offset_of(self, round: int) -> int:
        return (round - self.first) % ROUNDS


class _Rounds:
    def __init__(self, spans: Iterable[_Span]) -> None:
        self._spans = tuple(spans)

    def __contains__(self, round: object) -> bool:
        return isinstance(round, int) and any(s.offset_of(round) < s.length for s in self._spans)


class State:
    """A fleet's journal. Only `save` writes, and it raises RunError if it can't.

    A resumed message keeps its number, so that the station knows a copy. Its nonce then differs
    only by the round, which is why rounds are saved before they are used.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        found = database.read("SELECT id, device, boot, seq, data FROM messages ORDER BY id")
        rows = msgspec.convert(found, list[_Row], builtin_types=[bytes])
        spans = database.read("SELECT first, count, newest_id FROM rounds")
        self._spans = msgspec.convert(spans, list[_Span])
        self.barred: Container[int] = _Rounds(self._spans)
        self.resumed: Sequence[Saved] = [
            Saved(int(device, 16), join_number(int(boot, 16), seq), data)
            for _, device, boot, seq, data in rows
        ]
        self._ids = {saved[:2]: row[0] for saved, row in zip(self.resumed, rows, strict=True)}
        if len(self._ids) < len(rows):
            raise msgspec.ValidationError("two messages have one number")
        self._newest_id = max([0, *self._ids.values()])
        self._added: list[tuple[int, str, str, int, bytes]] = []
        self._removed: list[tuple[int]] = []
        self._synced = True

    def __len__(self) -> int:
        return len(self._ids)

    def accepted(self, message: Saved) -> None:
        self._newest_id = self._ids[message[:2]] = self._newest_id + 1
        boot, seq = split_number(message.number)
        row = format_device(message.device), format_boot(boot), seq, message.payload
        self._added.append((self._newest_id, *row))
        self._synced = False

    def sending(self, round: int) -> None:
        spans = self._spans
        index = next(
            (i for i, s in enumerate(spans) if s.offset_of(round) < s.length + _LONGEST_PAUSE), None
        )
        if index is None:
            spans.append(_Span(round, 1, self._newest_id))
        else:
            old = spans[index]
            spans[index] = _Span(
                old.first, max(old.length, old.offset_of(round) + 1), self._newest_id
            )
            if spans[index] == old:
                return
        self._synced = False

    def forget(self, messages: Iterable[tuple[int, int]]) -> None:
        """These devices' numbers are settled, and whoever should know has been told."""
        self._removed += [(self._ids.pop(message),) for message in messages]

    def save(self, *, sync: bool) -> None:
        """Make it all survive a kill. With `sync`, all but `forget` survives a power cut too."""
        sync = sync and not self._synced
        if not (sync or self._added or self._removed):
            return
        oldest_id = next(iter(self._ids.values()), self._newest_id + 1)
        self._spans = [span for span in self._spans if span.newest_id >= oldest_id]
        with self._database.transaction(sync=sync) as connection:
            connection.executemany("INSERT INTO messages VALUES (?, ?, ?, ?, ?)", self._added)
            connection.executemany("DELETE FROM messages WHERE id = ?", self._removed)
            # This always writes a page, so a sync also covers the unsynced commits before it.
            connection.execute(f"PRAGMA user_version = {FORMAT.version}")
            connection.execute("DELETE FROM rounds")
            connection.executemany("INSERT INTO rounds VALUES (?, ?, ?)", self._spans)
        self._added, self._removed = [], []
        self._synced |= sync


@contextmanager
def open_state(path: str | os.PathLike[str]) -> Iterator[State]:
    """The file is made if it is missing. Raises InputError."""
    with open_for_writing(path, FORMAT) as database:
        try:
            state = State(database)
        except (RunError, msgspec.ValidationError) as error:
            raise InputError(f"{database.name} is damaged: {error}") from None
        try:
            yield state
        finally:
            state.save(sync=True)
