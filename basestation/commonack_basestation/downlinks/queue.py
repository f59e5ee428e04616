"""The queries on the table of downlink messages (docs/store.md), in a store or in memory.

The table is the only record of a message, so the station and `commonack send` can share it. A row
leaves the state `waiting` once, by whichever of them comes first, and never returns to it.
"""

import json
import sqlite3
import weakref
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Annotated, Any

import msgspec
from msgspec.structs import astuple, replace

from commonack.errors import InputError, QueueFullError, RunError
from commonack.files.sqlite.database import Database, DeviceColumn
from commonack.ids import format_device
from commonack.wire.downlink import MAX_ID, format_id
from commonack_basestation.core.downlinks import Contact, Head
from commonack_basestation.core.values import Progress, Wait
from commonack_basestation.downlinks.message import (
    MOST_FOR_A_DEVICE,
    MOST_RESULTS,
    MOST_WAITING,
    MessageState,
    QueuedMessage,
)

# `place` gives the order of queueing, and `ending` that of the results.
TABLES = (
    """CREATE TABLE commonack_downlinks (
    place INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    device TEXT NOT NULL,
    data BLOB NOT NULL,
    state TEXT NOT NULL,
    reason TEXT,
    transmissions INTEGER NOT NULL,
    queued REAL NOT NULL,
    expires REAL,
    ended REAL,
    reference TEXT,
    ending INTEGER,
    published INTEGER NOT NULL DEFAULT 0
)""",
    "CREATE INDEX commonack_downlinks_by_device ON commonack_downlinks (device, ending, place)",
    "CREATE INDEX commonack_downlinks_by_ending ON commonack_downlinks (ending, published)",
    "CREATE INDEX commonack_downlinks_by_expiry ON commonack_downlinks (expires)"
    " WHERE ending IS NULL",
    "CREATE INDEX commonack_downlinks_by_reference ON commonack_downlinks (reference)"
    " WHERE reference IS NOT NULL",
)
_COLUMNS = "id, device, data, state, reason, transmissions, queued, expires, ended, reference"
_IdColumn = Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]{8}\Z")]
_Row = tuple[
    _IdColumn,
    DeviceColumn,
    bytes,
    MessageState,
    Wait | None,
    int,
    float,
    float | None,
    float | None,
    str | None,
]
_IS_WAITING = "ending IS NULL"
_AMONG = "id IN (SELECT value FROM json_each(?))"

Transaction = Callable[..., AbstractContextManager[sqlite3.Connection]]


class DownlinkQueue:
    """Every device's queue of messages. Its methods raise RunError if the database fails.

    `transaction` opens one on the `database`, and takes the keyword `sync`. Times are passed in.

    Attributes:
        waiting: the devices that have a message waiting. `refresh` adds what others have written.
    """

    def __init__(self, database: Database, transaction: Transaction | None = None) -> None:
        self.waiting: set[int] = set()
        self._database = database
        self._transaction = transaction or database.transaction
        self._data_version: int | None = None

    # What a sender calls.

    def add(self, message: QueuedMessage) -> QueuedMessage:
        """Queue a message from `new_message`, and return it as it is stored.

        If the device already has one with its `reference`, nothing is added, and that is returned.
        Raises QueueFullError at a limit, and InputError if that other message has other data.
        """
        device = format_device(message.device)
        with self._transaction(sync=True) as connection:
            for same in self._select("reference = ? AND +device = ?", message.reference, device):
                if same.data != message.data:
                    problem = f"the device's message {same.id} has this reference, and other data"
                    raise InputError(problem, option="reference")
                return same
            while other := self.get(message.id):
                # The store tries a write again if its file has changed, so it may be this message.
                if (other.device, other.queued) == (message.device, message.queued):
                    return other
                message = replace(message, id=format_id(int(message.id, 16) % MAX_ID + 1))
            if self._check_room(device):
                message = replace(message, reason=Wait.BEHIND)
            row = message.id, device, *astuple(message)[2:]
            marks = ", ".join("?" * len(row))
            connection.execute(
                f"INSERT INTO commonack_downlinks ({_COLUMNS}) VALUES ({marks})", row
            )
        self.waiting.add(message.device)
        return message

    def cancel(self, id: str, now: float) -> QueuedMessage | None:
        """Cancel a message unless it has ended, and return it as it then is."""
        self.expire(now)
        self._end(MessageState.CANCELLED, now, "id = ?", id)
        return self.get(id)

    def get(self, id: str) -> QueuedMessage | None:
        return next(iter(self._select("id = ?", id)), None)

    def get_each(self, ids: Collection[str]) -> list[QueuedMessage]:
        """Those of the messages that are known."""
        return self._select(_AMONG, json.dumps(list(ids)))

    def messages(self, device: int | None = None, *, ended: bool = False) -> list[QueuedMessage]:
        """One device's waiting messages, or all devices', oldest first. `ended` adds the rest."""
        which = "1" if ended else _IS_WAITING
        if device is None:
            return self._select(f"{which} ORDER BY place")
        return self._select(f"device = ? AND {which} ORDER BY place", format_device(device))

    def count_waiting(self) -> int:
        return int(self._value(f"count(*) FROM commonack_downlinks WHERE {_IS_WAITING}"))

    def expire(self, now: float) -> list[QueuedMessage]:
        """End the messages whose time is up, and return them."""
        index = "INDEXED BY commonack_downlinks_by_expiry"
        is_due = (
            f"SELECT place FROM commonack_downlinks {index} WHERE {_IS_WAITING} AND expires <= ?"
        )
        return self._end(MessageState.EXPIRED, now, f"place IN ({is_due})", now)

    # What a station calls.

    def refresh(self) -> None:
        """Bring `waiting` up to date. It is cheap unless another program has written."""
        [(version,)] = self._database.read("PRAGMA data_version")
        if version != self._data_version:
            query = f"SELECT DISTINCT device FROM commonack_downlinks WHERE {_IS_WAITING}"
            rows = self._converted(self._database.read(query), list[tuple[DeviceColumn]])
            self.waiting, self._data_version = {int(device, 16) for (device,) in rows}, version

    def exchange(
        self, contacts: Sequence[Contact], now: float
    ) -> tuple[list[Head], list[QueuedMessage]]:
        """Record a round's confirmations, and return the next message of each device in it.

        Also returns the messages that have ended. A confirmation goes before an expiry that nobody
        has recorded yet, since the device does have the message.
        """
        ended = []
        if confirmed := [(format_id(id), format_device(by)) for by, id in contacts if id]:
            pairs = (
                "SELECT json_extract(value, '$[0]'), json_extract(value, '$[1]') FROM json_each(?)"
            )
            which = f"(id, device) IN ({pairs})"
            ended += self._end(MessageState.DELIVERED, now, which, json.dumps(confirmed))
        ended += self.expire(now)
        heads = filter(None, map(self._head_of, dict.fromkeys(device for device, _ in contacts)))
        return [
            Head(head.device, int(head.id, 16), head.data, head.reason or Wait.NO_UPLINK)
            for head in heads
        ], ended

    def note(self, progress: Iterable[Progress]) -> None:
        """Record what the station has done about messages, even if they have ended since."""
        rows = [(reason, reason is Wait.UNCONFIRMED, format_id(id)) for id, reason in progress]
        with self._transaction(sync=False) as connection:
            connection.executemany(
                "UPDATE commonack_downlinks SET transmissions = transmissions + ?2,"
                " reason = CASE state WHEN 'delivered' THEN NULL ELSE ?1 END WHERE id = ?3",
                rows,
            )

    def unpublished(self, most: int) -> list[QueuedMessage]:
        """The oldest results that no MQTT broker has been given."""
        return self._select("ending IS NOT NULL AND published = 0 ORDER BY ending LIMIT ?", most)

    def mark_published(self, ids: Collection[str]) -> None:
        with self._transaction(sync=False) as connection:
            statement = f"UPDATE commonack_downlinks SET published = 1 WHERE {_AMONG}"
            connection.execute(statement, [json.dumps(list(ids))])

    def take_over(self, old: "DownlinkQueue") -> None:
        """Copy the messages of the store that this one replaces, unless that is unreadable."""
        columns = f"{_COLUMNS}, ending, published"
        try:
            rows = old._database.read(f"SELECT {columns} FROM commonack_downlinks ORDER BY place")
        except RunError:
            return
        if rows:
            marks = ", ".join("?" * len(rows[0]))
            with self._transaction(sync=True) as connection:
                statement = f"REPLACE INTO commonack_downlinks ({columns}) VALUES ({marks})"
                connection.executemany(statement, rows)

    def _check_room(self, device: str) -> int:
        """How many messages the device has waiting. Raises QueueFullError if no more may."""
        own = self._value(
            f"count(*) FROM commonack_downlinks WHERE device = ? AND {_IS_WAITING}", device
        )
        if own >= MOST_FOR_A_DEVICE:
            raise QueueFullError(
                f"{own:,} messages are waiting for device 0x{device}, which is the limit; "
                "cancel some, or give them a time to expire"
            )
        # Counting is slow, and needless while the table has never had that many rows.
        may_be_full = self._value("ifnull(max(place), 0) FROM commonack_downlinks") >= MOST_WAITING
        if may_be_full and self.count_waiting() >= MOST_WAITING:
            raise QueueFullError(
                f"{MOST_WAITING:,} messages are waiting, which is the limit; "
                "cancel some, or give them a time to expire"
            )
        return int(own)

    def _head_of(self, device: int) -> QueuedMessage | None:
        which = f"device = ? AND {_IS_WAITING} ORDER BY place LIMIT 1"
        return next(iter(self._select(which, format_device(device))), None)

    def _end(
        self, state: MessageState, now: float, condition: str, *values: object
    ) -> list[QueuedMessage]:
        """Give the waiting messages that meet a condition their result, and return them."""
        # The plus keeps SQLite from reading every waiting row, by the index of endings.
        which = f"+{_IS_WAITING} AND {condition}"
        if not self._select(f"{which} LIMIT 1", *values):
            return []
        with self._transaction(sync=True) as connection:
            ending = self._value("ifnull(max(ending), 0) FROM commonack_downlinks")
            ended = self._select(f"{which} ORDER BY place", *values)
            if state is MessageState.DELIVERED:
                ended = [replace(message, reason=None) for message in ended]
            connection.executemany(
                "UPDATE commonack_downlinks SET state = ?, reason = ?, ended = ?, ending = ?"
                " WHERE id = ?",
                [(state, one.reason, now, n, one.id) for n, one in enumerate(ended, ending + 1)],
            )
            heads = {device: self._head_of(device) for device in {one.device for one in ended}}
            connection.executemany(
                "UPDATE commonack_downlinks SET reason = ? WHERE id = ? AND reason = ?",
                [(Wait.NO_UPLINK, head.id, Wait.BEHIND) for head in heads.values() if head],
            )
            oldest_kept = ending + len(ended) - MOST_RESULTS
            connection.execute("DELETE FROM commonack_downlinks WHERE ending <= ?", [oldest_kept])
        self.waiting -= {device for device, head in heads.items() if head is None}
        return [replace(message, state=state, ended=now) for message in ended]

    def _value(self, selection: str, *values: object) -> Any:
        return self._database.read(f"SELECT {selection}", *values)[0][0]

    def _select(self, condition: str, *values: object) -> list[QueuedMessage]:
        query = f"SELECT {_COLUMNS} FROM commonack_downlinks WHERE {condition}"
        rows = self._converted(self._database.read(query, *values), list[_Row])
        return [QueuedMessage(id, int(device, 16), *rest) for id, device, *rest in rows]

    def _converted(self, rows: list[Any], kind: Any) -> Any:
        """Rows that are checked against their types, since users may edit the file."""
        try:
            return msgspec.convert(rows, kind, builtin_types=[bytes])
        except msgspec.ValidationError as error:
            name = self._database.name
            raise RunError(f"{name} has a damaged row in commonack_downlinks: {error}") from None


def queue_in_memory() -> DownlinkQueue:
    """An empty queue for a station with no store. One thread at a time may use it."""
    connection = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
    for statement in TABLES:
        connection.execute(statement)
    queue = DownlinkQueue(Database(connection, "the queue of downlink messages"))
    weakref.finalize(queue, connection.close)
    return queue
