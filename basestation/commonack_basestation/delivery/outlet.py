"""Where a round's new messages go before they are acknowledged: the store, and the application."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

from commonack.errors import RunError
from commonack.incidents import MQTT_STALLS, OUTPUT_STALLS, STORE_ERRORS
from commonack_basestation.core.message import Deliver, Message, StalledError
from commonack_basestation.delivery.feeds import MemoryFeed, StoreFeed

if TYPE_CHECKING:
    from commonack_basestation.delivery.store import Store

# How many messages a round may hand on beyond its own, while the application catches up.
_CATCH_UP = 5000
T = TypeVar("T")

_logger = logging.getLogger("commonack")


class Outlet:
    """Without a store, a message is safe once `deliver` has it.

    What it takes is also put in `unpublished`, if there is one, which must have room.

    Attributes:
        delivered: the messages that `deliver` has taken.
        problems: what went wrong at the last attempt, by what was attempted.
    """

    def __init__(self, deliver: Deliver, unpublished: MemoryFeed | None = None) -> None:
        self._unpublished = unpublished
        self.delivered = 0
        self.incidents: Counter[str] = Counter()
        self.problems: dict[str, str] = {}
        self._deliver = deliver

    def take(self, messages: Sequence[Message]) -> int:
        if self._unpublished is None:
            return self._hand_on(messages)
        if len(messages) > (room := self._unpublished.room):
            self.incidents[MQTT_STALLS] += 1
        taken = self._hand_on(messages[:room])
        self._unpublished.messages.extend(messages[:taken])
        return taken

    def holds(self, device: int, number: int) -> bool:
        return False

    def _hand_on(self, messages: Sequence[Message]) -> int:
        taken = len(messages)
        try:
            if messages:
                self._deliver(messages)
                self.problems.pop("deliver", None)
        except StalledError as stall:
            self.incidents[OUTPUT_STALLS] += 1
            self.problems["deliver"] = "the output is read too slowly"
            taken = stall.taken
        self.delivered += taken
        return taken


class StoredOutlet(Outlet):
    """A message is safe once it is in the store, from which `deliver` gets it at its own pace."""

    def __init__(self, deliver: Deliver, store: "Store") -> None:
        super().__init__(deliver)
        self._store = store
        self._feed = StoreFeed(store, "output")

    def take(self, messages: Sequence[Message]) -> int:
        stored = (self._attempt("write", self._add, messages) if messages else 0) or 0
        waiting = self._attempt("read", self._feed.peek, stored + _CATCH_UP)
        self._feed.advance(self._hand_on(waiting or []))
        return stored

    def holds(self, device: int, number: int) -> bool:
        return bool(self._attempt("look up", self._store.holds, device, number))

    def _add(self, messages: Sequence[Message]) -> int:
        try:
            self._store.add(messages)
        except RunError as error:
            raise RunError(f"{error}; nothing new is acknowledged meanwhile") from None
        return len(messages)

    def _attempt(self, what: str, action: Callable[..., T], *arguments: object) -> T | None:
        """Its result, or None if the store fails. A cause is told once for as long as it lasts."""
        try:
            result = action(*arguments)
        except RunError as error:
            self.incidents[STORE_ERRORS] += 1
            if self.problems.get(what) != str(error):
                self.problems[what] = str(error)
                _logger.error("%s", error)
            return None
        if self.problems.pop(what, None):
            _logger.info("the store works again")
        return result
