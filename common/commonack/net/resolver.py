"""Finding a station by its name, which may not exist yet, and whose address may change."""

import math
import threading

from commonack.net.addresses import Address, look_up

# The interval between look-ups after one has failed, or after a call of `refresh_soon`.
_RETRY_SECONDS = 1.0
# The interval otherwise. A name's address may change even while frames still arrive.
_REFRESH_SECONDS = 5.0


class Resolver:
    """Keeps the address of a station's host name up to date.

    The owner calls `poll` regularly. Each look-up runs in a thread, since it can take seconds.

    Attributes:
        address: the station's address, as last found.
        failed: whether the last look-up found nothing.
    """

    def __init__(self, name: Address, found: Address | None = None) -> None:
        self.name = name
        self.address = found if name.is_name else name
        self.failed = False
        self._is_name = self._refresh_soon = name.is_name
        self._asked_at = -math.inf
        self._thread: threading.Thread | None = None
        self._found: list[Address] = []

    @property
    def busy(self) -> bool:
        return self._thread is not None

    def refresh_soon(self, *, at_once: bool = False) -> None:
        """Look the name up again soon: the station went quiet or came back, so may have moved."""
        self._refresh_soon = self._is_name
        if at_once:
            self._asked_at = -math.inf

    def poll(self, now: float) -> None:
        """Collect the result of a finished look-up, and start another if one is due."""
        if self._thread is not None and not self._thread.is_alive():
            self._thread, self.failed = None, not self._found
            self._refresh_soon |= self.failed
            # A name's addresses come in any order, so keep the current one while it is listed.
            if self._found and self.address not in self._found:
                self.address = self._found[0]
        wait = _RETRY_SECONDS if self._refresh_soon else _REFRESH_SECONDS
        if self._is_name and not self.busy and now >= self._asked_at + wait:
            self._refresh_soon, self._asked_at = False, now
            # A daemon thread, so that a look-up that hangs doesn't delay the process's exit.
            self._thread = threading.Thread(target=self._look_up, daemon=True)
            self._thread.start()

    def _look_up(self) -> None:
        self._found = look_up(self.name)
