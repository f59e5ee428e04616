"""Finding a station by its name, which may not exist yet, and whose address may change."""

import math
import threading

from commonack.net.addresses import Address, look_up

_RETRY_SECONDS = 1.0
# A name may move while frames still arrive, so it is also looked up this often without a cause.
_REFRESH_SECONDS = 5.0


class Resolver:
    """Its owner polls it. A look-up runs in a thread, since it can take seconds.

    Attributes:
        address: the station's, as last found.
        failed: whether the last look-up found nothing.
    """

    def __init__(self, name: Address, found: Address | None = None) -> None:
        self.name = name
        self.address = found if name.is_name else name
        self.failed = False
        self._is_name = self._in_doubt = name.is_name
        self._asked_at = -math.inf
        self._thread: threading.Thread | None = None
        self._found: list[Address] = []

    @property
    def busy(self) -> bool:
        return self._thread is not None

    def doubt(self, *, at_once: bool = False) -> None:
        """The station has gone quiet or come back, so it may have moved."""
        self._in_doubt = self._is_name
        if at_once:
            self._asked_at = -math.inf

    def poll(self, now: float) -> None:
        if self._thread is not None and not self._thread.is_alive():
            self._thread, self.failed = None, not self._found
            self._in_doubt |= self.failed
            # A name with several addresses gives them in any order.
            if self._found and self.address not in self._found:
                self.address = self._found[0]
        wait = _RETRY_SECONDS if self._in_doubt else _REFRESH_SECONDS
        if self._is_name and not self.busy and now >= self._asked_at + wait:
            self._in_doubt, self._asked_at = False, now
            # A daemon, so that a look-up that hangs doesn't hold up a stop.
            self._thread = threading.Thread(target=self._look_up, daemon=True)
            self._thread.start()

    def _look_up(self) -> None:
        self._found = look_up(self.name)
