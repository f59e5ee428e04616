"""Handing a round's new messages to the application, before they are acknowledged."""

import logging
import time
from collections import Counter
from collections.abc import Sequence

from commonack.incidents import MQTT_STALLS, OUTPUT_STALLS, UNPUBLISHED
from commonack.problems import LimitedWarnings
from commonack_basestation.core.message import Deliver, Message, Receipt, StalledError
from commonack_basestation.delivery.backlog import MemoryBacklog

NO_ACKS = "nothing new is acknowledged meanwhile"

_logger = logging.getLogger("commonack")


class DirectSink:
    """The MessageSink of a station with no store: a message is safe once `deliver` has taken it.

    Messages are also queued for the MQTT broker in `unpublished`, if that is given. While that
    backlog is full, no more are taken.

    Attributes:
        delivered: how many messages `deliver` has taken.
    """

    deduplicates = needs_maintenance = False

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
        backlog = is_full and f"too many messages await the broker; {NO_ACKS}"
        return [problem for problem in (self._stall, backlog) if problem]

    @property
    def pruned(self) -> int:
        return 0

    def take(self, messages: Sequence[Message]) -> Receipt:
        if self._unpublished is None:
            return Receipt(self._deliver_batch(messages))
        if len(messages) > (room := self._unpublished.room):
            self.incidents[MQTT_STALLS] += 1
        taken = self._deliver_batch(messages[:room])
        self._unpublished.extend(messages[:taken])
        return Receipt(taken)

    def holds(self, device: int, number: int) -> bool:
        return False

    def reopen_if_moved(self) -> None:
        """Reopen the store, if any, after a move or replacement, even when no message comes."""

    def maintenance_step(self, most: int) -> bool:
        """Copy or prune up to `most` rows of the store, if any. Returns whether more are due."""
        return False

    def count_unpublished(self) -> None:
        """At shutdown, count and log the messages still queued for the broker, which are lost."""
        if self._unpublished is not None and (lost := self._unpublished.waiting):
            self.incidents[UNPUBLISHED] = lost
            _logger.error("messages never published: %d; --store would keep them", lost)

    def _deliver_batch(self, messages: Sequence[Message]) -> int:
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
