"""Where a round's new messages go before they are acknowledged: the store, and the application."""

import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from commonack.errors import RunError
from commonack.incidents import OUTPUT_STALLS, STORE_ERRORS
from commonack_basestation.message import Deliver, Message, StalledError
from commonack_basestation.store import Store

# How many messages a round may hand on beyond its own, while the application catches up.
_CATCH_UP = 5000
_READER = "output"

_logger = logging.getLogger("commonack")


class Outlet:
    """Without a store, a message is safe once `deliver` has it.

    Attributes:
        delivered: the messages that `deliver` has taken.
    """

    def __init__(self, deliver: Deliver) -> None:
        self.delivered = 0
        self.incidents: Counter[str] = Counter()
        self._deliver = deliver

    def take(self, messages: Sequence[Message]) -> int:
        taken = len(messages)
        try:
            if messages:
                self._deliver(messages)
        except StalledError as stall:
            self.incidents[OUTPUT_STALLS] += 1
            taken = stall.taken
        self.delivered += taken
        return taken

    def holds(self, device: int, number: int) -> bool:
        return False


class StoredOutlet(Outlet):
    """A message is safe once it is in the store, from which `deliver` gets it at its own pace."""

    def __init__(self, deliver: Deliver, store: Store) -> None:
        super().__init__(deliver)
        self._store = store
        self._position = store.position_of(_READER)
        # Each cause is told once, until writing works again.
        self._told: set[str] = set()
        self._writes_fail = False

    def take(self, messages: Sequence[Message]) -> int:
        stored = len(messages) if messages and self._save(messages) else 0
        try:
            positions, waiting = self._store.after(self._position, stored + _CATCH_UP)
        except RunError as error:
            self._note_failure(error)
            return stored
        if taken := super().take(waiting):
            self._position = positions[taken - 1]
            # A position that is not saved costs only repeats, and only after a restart.
            with suppress(RunError):
                self._store.save_position(_READER, self._position)
        return stored

    def holds(self, device: int, number: int) -> bool:
        try:
            return self._store.holds(device, number)
        except RunError as error:
            self._note_failure(error)
            return False

    def _save(self, messages: Sequence[Message]) -> bool:
        try:
            self._store.add(messages)
        except RunError as error:
            self._note_failure(error, "; nothing new is acknowledged until it can be written")
            self._writes_fail = True
            return False
        if self._writes_fail:
            self._writes_fail = False
            self._told.clear()
            _logger.info("the store is being written again")
        return True

    def _note_failure(self, error: RunError, consequence: str = "") -> None:
        self.incidents[STORE_ERRORS] += 1
        if str(error) not in self._told:
            self._told.add(str(error))
            _logger.error("%s%s", error, consequence)
