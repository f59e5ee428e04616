"""Storing a round's new messages before they are acknowledged, and delivering from the store."""

from collections.abc import Sequence
from functools import partial

from commonack.incidents import STORE_ERRORS
from commonack.problems import JobHealth, problems_of
from commonack_basestation.core.message import Deliver, Message, Receipt
from commonack_basestation.delivery.direct_sink import NO_ACKS, DirectSink
from commonack_basestation.delivery.store.backlog import StoreBacklog
from commonack_basestation.delivery.store.pruner import Pruner
from commonack_basestation.delivery.store.store import Store

# The most backlog messages that a round delivers on top of its own, while `deliver` catches up.
_CATCH_UP = 5000
# While `deliver` is stalled, it is offered twice what it last took, plus this many. Reading a full
# batch from the store in each round would only waste the round's time.
_PROBE = 16


class StoreSink(DirectSink):
    """The MessageSink of a station with a store: a message is safe once it is stored.

    `deliver` is fed from the store at its own pace. With `keep`, messages older than that many
    seconds are deleted.
    """

    deduplicates = needs_maintenance = True

    def __init__(self, deliver: Deliver, store: Store, keep: float | None = None) -> None:
        super().__init__(deliver)
        self._store = store
        self._backlog = StoreBacklog(store, "output")
        self._last_taken = 0
        self._pruner = None if keep is None else Pruner(store, keep)
        health = partial(
            JobHealth, counts_as=(self.incidents, STORE_ERRORS), recovery="the store works again"
        )
        self._reopening = health(meanwhile=NO_ACKS)
        self._writing = health(meanwhile=NO_ACKS)
        self._reading = health(meanwhile="the output waits meanwhile")
        self._looking_up = health(meanwhile="devices send those messages again")
        self._maintaining = health(
            meanwhile="old messages are neither copied nor deleted meanwhile"
        )

    @property
    def problems(self) -> list[str]:
        jobs = self._reopening, self._writing, self._reading, self._looking_up, self._maintaining
        return super().problems + problems_of(*jobs)

    @property
    def pruned(self) -> int:
        return self._pruner.deleted if self._pruner else 0

    def take(self, messages: Sequence[Message]) -> Receipt:
        receipt = Receipt(0)
        self.reopen_if_moved()
        if messages and not self._reopening.problem:
            with self._writing:
                receipt = Receipt(len(messages), self._store.add(messages))
        waiting, most = [], receipt.taken + _CATCH_UP
        if self._stall:
            most = min(most, 2 * self._last_taken + _PROBE)
        with self._reading:
            waiting = self._backlog.peek(most)
        # Outside the `with` blocks, so that an error from `deliver` is not blamed on the store.
        taken = self._last_taken = self._deliver_batch([entry.message for entry in waiting])
        if taken:
            with self._reading:
                self._backlog.advance(waiting[taken - 1].id)
        return receipt

    def holds(self, device: int, number: int) -> bool:
        with self._looking_up:
            return self._store.file.holds(device, number)
        return False

    def reopen_if_moved(self) -> None:
        with self._reopening:
            self._store.reopen_if_moved()

    def maintenance_step(self, most: int) -> bool:
        store, more = self._store, False
        if self._reopening.problem:
            return False
        with self._maintaining:
            if store.handing_over:
                more = store.hand_over(most)
            elif store.file.database.intact and store.file.index.drop_deleted(most):
                more = True
            elif self._pruner:
                more = self._pruner.step(most)
            if more:
                # Checkpoint here, so that no round's commit has to write all these pages back.
                store.writable().database.checkpoint(wait=False)
        return more
