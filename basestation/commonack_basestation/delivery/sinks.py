"""Where a round's new messages go before they are acknowledged: the store, and the application."""

import logging
import time
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from commonack.incidents import MQTT_STALLS, OUTPUT_STALLS, STORE_ERRORS, UNPUBLISHED
from commonack.problems import JobHealth, LimitedWarnings, problems_of
from commonack_basestation.core.message import Deliver, Message, Receipt, StalledError
from commonack_basestation.delivery.backlog import MemoryBacklog, StoreBacklog
from commonack_basestation.delivery.store.pruner import Pruner

if TYPE_CHECKING:
    from commonack_basestation.delivery.store.store import Store

# The most backlog messages that a round delivers on top of its own, while `deliver` catches up.
_CATCH_UP = 5000
# While `deliver` is stalled, it is offered twice what it last took, plus this many. Reading a full
# batch from the store in each round would only waste the round's time.
_PROBE = 16
_NO_ACKS = "nothing new is acknowledged meanwhile"

_logger = logging.getLogger("commonack")


class DirectSink:
    """The MessageSink of a station with no store: a message is safe once `deliver` has taken it.

    Messages are also queued for the MQTT broker in `unpublished`, if that is given. While that
    backlog is full, no more are taken.

    Attributes:
        delivered: how many messages `deliver` has taken.
    """

    knows_copies = False

    def __init__(self, deliver: Deliver, unpublished: MemoryBacklog | None = None) -> None:
        self.delivered = 0
        self.incidents: Counter[str] = Counter()
        self._deliver = deliver
        self._unpublished = unpublished
        self._stall: str | None = None
        self._warnings = LimitedWarnings()

    @property
    def problems(self) -> list[str]:
        """Why messages can't be accepted or delivered at present, for /health."""
        is_full = self._unpublished is not None and not self._unpublished.room
        backlog = is_full and f"too many messages await the broker; {_NO_ACKS}"
        return [problem for problem in (self._stall, backlog) if problem]

    @property
    def pruned(self) -> int:
        return 0

    def take(self, messages: Sequence[Message]) -> Receipt:
        if self._unpublished is None:
            return Receipt(self._hand_on(messages))
        if len(messages) > (room := self._unpublished.room):
            self.incidents[MQTT_STALLS] += 1
        taken = self._hand_on(messages[:room])
        self._unpublished.extend(messages[:taken])
        return Receipt(taken)

    def holds(self, device: int, number: int) -> bool:
        return False

    def follow(self) -> None:
        """Reopen the store, if any, after a move or replacement, even when no message comes."""

    def tidy(self, most: int) -> bool:
        """Copy or prune up to `most` rows of the store, if any. Returns whether more are due."""
        return False

    def count_unpublished(self) -> None:
        """At shutdown, count and log the messages still queued for the broker, which are lost."""
        if self._unpublished is not None and (lost := self._unpublished.waiting):
            self.incidents[UNPUBLISHED] = lost
            _logger.error("messages never published: %d; --store would keep them", lost)

    def _hand_on(self, messages: Sequence[Message]) -> int:
        """Pass messages to `deliver`. Returns how many it took."""
        taken = len(messages)
        try:
            if messages:
                self._deliver(messages)
                self._stall = None
        except StalledError as stall:
            self.incidents[OUTPUT_STALLS] += 1
            self._stall, taken = str(stall), stall.taken
            self._warnings.warn(self._stall, self._stall, time.monotonic())
        self.delivered += taken
        return taken


class StoreSink(DirectSink):
    """The MessageSink of a station with a store: a message is safe once it is stored.

    `deliver` is fed from the store at its own pace. With `keep`, messages older than that many
    seconds are deleted.
    """

    knows_copies = True

    def __init__(self, deliver: Deliver, store: "Store", keep: float | None = None) -> None:
        super().__init__(deliver)
        self._store = store
        self._backlog = StoreBacklog(store, "output")
        self._last_taken = 0
        self._pruner = None if keep is None else Pruner(store, keep)
        health = partial(
            JobHealth, counts_as=(self.incidents, STORE_ERRORS), recovery="the store works again"
        )
        self._naming = health(meanwhile=_NO_ACKS)
        self._writing = health(meanwhile=_NO_ACKS)
        self._reading = health(meanwhile="the output waits meanwhile")
        self._looking_up = health(meanwhile="devices send those messages again")
        self._tidying = health(meanwhile="old messages are neither copied nor deleted meanwhile")

    @property
    def problems(self) -> list[str]:
        jobs = self._naming, self._writing, self._reading, self._looking_up, self._tidying
        return super().problems + problems_of(*jobs)

    @property
    def pruned(self) -> int:
        return self._pruner.deleted if self._pruner else 0

    def take(self, messages: Sequence[Message]) -> Receipt:
        receipt = Receipt(0)
        self.follow()
        if messages and not self._naming.problem:
            with self._writing:
                receipt = Receipt(len(messages), self._store.add(messages))
        waiting, most = [], receipt.taken + _CATCH_UP
        if self._stall:
            most = min(most, 2 * self._last_taken + _PROBE)
        with self._reading:
            waiting = self._backlog.peek(most)
        # Outside the `with` blocks, so that an error from `deliver` is not blamed on the store.
        taken = self._last_taken = self._hand_on([entry.message for entry in waiting])
        if taken:
            with self._reading:
                self._backlog.advance(waiting[taken - 1].id)
        return receipt

    def holds(self, device: int, number: int) -> bool:
        with self._looking_up:
            return self._store.file.holds(device, number)
        return False

    def follow(self) -> None:
        with self._naming:
            self._store.follow()

    def tidy(self, most: int) -> bool:
        store, more = self._store, False
        if self._naming.problem or not (store.handing_over or self._pruner):
            return False
        with self._tidying:
            if store.handing_over:
                more = store.hand_over(most)
            elif self._pruner:
                more = self._pruner.step(most)
            if more:
                # Checkpoint here, so that no round's commit has to write all these pages back.
                store.writable().database.checkpoint(wait=False)
        return more
