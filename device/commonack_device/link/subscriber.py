"""When an agent asks for frames by unicast (docs/protocol.md, "Unicast"). It does no I/O."""

import math

from commonack.keys import DeviceCipher, DeviceKey
from commonack.wire.subscription import LIFETIME_SECONDS, seal_request

# Early enough that two renewals in a row may be lost.
_RENEW_SECONDS = LIFETIME_SECONDS / 3 - 0.5
# The shortest and longest waits, in seconds, before a request is retried.
_SOONEST_RETRY, _LATEST_RETRY = 0.2, 1.0


class Subscriber:
    """Builds subscription requests, and times their renewals and retries."""

    def __init__(self, key: DeviceKey) -> None:
        self._cipher = DeviceCipher(key)
        self._asked_at = -math.inf
        self._awaits_challenge = False

    def request(self, now: float, silence: float | None) -> bytes | None:
        """A request, if one is due. `silence` is how long frames have been missing, if they are."""
        if silence is not None:
            # The station may have restarted, and forgotten its subscribers.
            wait = min(max(silence / 4, _SOONEST_RETRY), _LATEST_RETRY)
        else:
            wait = _LATEST_RETRY if self._awaits_challenge else _RENEW_SECONDS
        if now < self._asked_at + wait:
            return None
        self._asked_at, self._awaits_challenge = now, True
        return seal_request(self._cipher)

    def answer(self, cookie: bytes) -> bytes | None:
        """The request that answers a challenge, or None if no challenge is awaited.

        Only one is answered for each `request`, so forged challenges can't draw more traffic.
        """
        awaited, self._awaits_challenge = self._awaits_challenge, False
        return seal_request(self._cipher, cookie) if awaited else None
