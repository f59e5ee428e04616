"""The agents that get frames by unicast (docs/protocol.md, "Unicast").

Frames go only to an address that has recently echoed a cookie, which proves that it receives what
is sent there. Until then it gets at most one challenge for each request, and a challenge is shorter
than a request, so a spoofed source address gains no amplification.
"""

import hmac
from collections import Counter
from collections.abc import Container

from commonack.errors import DatagramError, Drop
from commonack.keys import DeviceCipher, DeviceKey, Mac, RootKey
from commonack.wire import control
from commonack_basestation.core.values import Address

MAX_SUBSCRIBERS = 10_000
# Rate limits for each second: the challenges to one host, and the number of hosts challenged.
# Renewals of a live subscription are exempt.
MAX_CHALLENGES = 64
MAX_HOSTS = 10_000
# A cookie starts with its time of issue, in ms since the station started, in this many bytes.
_TIME_BYTES = 5


class Subscriptions:
    """The table of unicast subscribers, and the cookie exchange that admits them.

    A device has at most one subscription. `secret` is the AES key that authenticates cookies, and
    is random for each start.
    """

    def __init__(self, key: RootKey | DeviceKey, secret: bytes, now: float) -> None:
        self._key = key
        self._denied: Container[int] = ()
        self._mac = Mac(secret)
        self._started = now
        # Each device's address, and when its cookie was made, in ms.
        self._table: dict[int, tuple[Address, int]] = {}
        self._second = 0
        self._challenged: Counter[str] = Counter()

    def deny(self, devices: Container[int]) -> None:
        """End these devices' subscriptions, and refuse their requests from now on."""
        self._denied = devices
        self._table = {device: row for device, row in self._table.items() if device not in devices}

    def receive(self, datagram: bytes, source: Address, now: float) -> bytes | None:
        """Take a request, and return any challenge to send back. Raises DatagramError."""
        device, cookie = control.read_request(datagram)
        control.check_request(DeviceCipher(self._key.for_device(device)), datagram, cookie)
        if device in self._denied:
            raise DatagramError(Drop.DENIED, "the station refuses this device")
        time = self._milliseconds(now)
        known, newest = self._table.get(device, (None, 0))
        if cookie == control.NO_COOKIE:
            if source != known or _expired(newest, time):
                self._limit_challenges(source[0], time // 1000)
            return control.pack_challenge(self._cookie(device, source, time))
        made = int.from_bytes(cookie[:_TIME_BYTES])
        genuine = hmac.compare_digest(cookie, self._cookie(device, source, made))
        if not genuine or made < newest or _expired(made, time):
            raise DatagramError(Drop.STALE, "the cookie is old, or is not for this address")
        if known is None and len(self._table) >= MAX_SUBSCRIBERS:
            raise DatagramError(Drop.OVERFLOW, "there are too many subscribers")
        self._table[device] = source, made
        return None

    def addresses(self, now: float) -> list[Address]:
        """Each subscribed address, once."""
        time = self._milliseconds(now)
        self._table = {key: row for key, row in self._table.items() if not _expired(row[1], time)}
        return list(dict.fromkeys(address for address, _ in self._table.values()))

    def _milliseconds(self, now: float) -> int:
        return int(1000 * (now - self._started))

    def _cookie(self, device: int, source: Address, made: int) -> bytes:
        time = made.to_bytes(_TIME_BYTES)
        return (time + self._mac(time + repr((device, source)).encode()))[: control.COOKIE_BYTES]

    def _limit_challenges(self, host: str, second: int) -> None:
        if second != self._second:
            self._second, self._challenged = second, Counter()
        if self._challenged[host] >= MAX_CHALLENGES or len(self._challenged) >= MAX_HOSTS:
            raise DatagramError(Drop.THROTTLED, "this host has had enough challenges for now")
        self._challenged[host] += 1


def _expired(made: int, time: int) -> bool:
    return time - made >= 1000 * control.LIFETIME_SECONDS
