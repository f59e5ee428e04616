"""Authenticating uplinks, and sorting them into their rounds."""

from collections import OrderedDict
from typing import NamedTuple

from commonack.errors import DatagramError, Drop
from commonack.ids import ROUNDS, distance
from commonack.keys import DeviceCipher, RootKey
from commonack.wire.uplink import SHORT_ROUNDS, open_uplink, read_uplink_header

MAX_UPLINKS_PER_ROUND = 2**17
MAX_CACHED_CIPHERS = 2**17
# An uplink at most this many rounds old is late. An older one is stale.
LATE_ROUNDS = 16


class Uplink(NamedTuple):
    device: int
    number: int
    payload: bytes
    size: int
    cipher: DeviceCipher


class Inbox:
    """The authentic uplinks of the open round, and of the next, for devices that are ahead."""

    def __init__(self, key: RootKey, first_round: int) -> None:
        self.round = first_round
        self._key = key
        self._ciphers: OrderedDict[int, DeviceCipher] = OrderedDict()
        self._rounds: list[dict[tuple[int, int], Uplink]] = [{}, {}]

    def add(self, datagram: bytes) -> None:
        """Raises DatagramError, and changes nothing, unless this is a fresh, authentic uplink."""
        header = read_uplink_header(datagram)
        ahead = distance(header.short_round, self.round, SHORT_ROUNDS)
        if not -LATE_ROUNDS <= ahead < len(self._rounds):
            raise DatagramError(Drop.STALE, "the uplink is for another round")
        device = header.device
        cipher = self._ciphers.get(device) or DeviceCipher(self._key.for_device(device))
        payload = open_uplink(cipher, datagram, header, (self.round + ahead) % ROUNDS)
        if ahead < 0:
            raise DatagramError(Drop.LATE, "the uplink's round has closed")
        uplinks = self._rounds[ahead]
        if (device, header.number) in uplinks:
            raise DatagramError(Drop.REPEATED, "the round already has this uplink")
        if len(uplinks) >= MAX_UPLINKS_PER_ROUND:
            raise DatagramError(Drop.OVERFLOW, "the round is full")
        uplinks[device, header.number] = Uplink(
            device, header.number, payload, len(datagram), cipher
        )
        self._ciphers[device] = cipher
        if len(self._ciphers) > MAX_CACHED_CIPHERS:
            self._ciphers.popitem(last=False)

    def close_round(self) -> list[Uplink]:
        """The open round's uplinks, in order of arrival. The next round opens."""
        self._rounds.append({})
        self.round = (self.round + 1) % ROUNDS
        return list(self._rounds.pop(0).values())
