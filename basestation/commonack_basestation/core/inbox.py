"""Authenticating uplinks, and sorting them into their rounds."""

from collections import OrderedDict
from collections.abc import Container

import msgspec

from commonack.errors import DatagramError, Drop
from commonack.ids import ROUNDS
from commonack.keys import DeviceCipher, RootKey
from commonack.wire.prefix import UPLINK
from commonack.wire.uplink import (
    SHORT_ROUNDS,
    nonce_of,
    open_uplink,
    open_usual_uplink,
    read_question,
    read_uplink_header,
)
from commonack_basestation.core.subscriptions import Address

MAX_UPLINKS_PER_ROUND = 2**17
MAX_CACHED_CIPHERS = 2**17
# An uplink up to this many rounds old is dropped as late, and an older one as stale.
LATE_ROUNDS = 16


class Uplink(msgspec.Struct, gc=False):
    """An authenticated, decrypted uplink. `size` is its whole datagram's length in bytes.

    `source` is where it came from, if the driver has said. It serves only for warnings.
    """

    device: int
    number: int
    payload: bytes
    size: int
    nonce: bytes
    cipher: DeviceCipher
    source: Address | None
    mask: int = 0
    empty: bool = False
    # Whether the station lacks a message that the uplink asks about.
    gap: bool = False


class Inbox:
    """The authentic uplinks of the open round, and of the next, for devices that are ahead.

    Attributes:
        denied: the devices whose uplinks are refused.
        rounds_behind: the most rounds by which an uplink was late, since the owner set it to 0.
    """

    def __init__(self, key: RootKey, first_round: int) -> None:
        self.round = first_round
        self.denied: Container[int] = ()
        self.rounds_behind = 0
        self._new_cipher = DeviceCipher.maker(key)
        self._ciphers: OrderedDict[int, DeviceCipher] = OrderedDict()
        self._rounds: list[dict[tuple[int, int], Uplink]] = [{}, {}]

    def add(self, datagram: bytes, source: Address | None) -> None:
        """Authenticate an uplink, and file it under its round.

        Raises DatagramError, and changes nothing, unless the datagram is a fresh, authentic uplink.
        """
        if usual := open_usual_uplink(datagram, self.round, self._ciphers):
            cipher, number, nonce, payload = usual
            uplinks, message = self._rounds[0], (device := cipher.device, number)
            if not (
                device in self.denied or message in uplinks or len(uplinks) >= MAX_UPLINKS_PER_ROUND
            ):
                uplinks[message] = Uplink(
                    device, number, payload, len(datagram), nonce, cipher, source
                )
                return
        self._add_any(datagram, source)

    def _add_any(self, datagram: bytes, source: Address | None) -> None:
        first, device, number, short_round = read_uplink_header(datagram)
        # The header has only the round's low bits. Find its offset from the open round.
        ahead = (short_round - self.round + LATE_ROUNDS) % SHORT_ROUNDS - LATE_ROUNDS
        if ahead > 1:
            raise DatagramError(Drop.STALE, "the uplink is for another round")
        known = self._ciphers.get(device)
        cipher = known or self._new_cipher(device)
        nonce = nonce_of(number, (self.round + ahead) % ROUNDS)
        payload = open_uplink(cipher, datagram, nonce)
        if device in self.denied:
            raise DatagramError(Drop.DENIED, "the station refuses this device")
        if ahead < 0:
            self.rounds_behind = max(self.rounds_behind, -ahead)
            raise DatagramError(Drop.LATE, "the uplink's round has closed")
        uplinks, message = self._rounds[ahead], (device, number)
        if earlier := uplinks.get(message):
            if (earlier.payload, earlier.mask, earlier.empty) != (
                payload,
                *read_question(datagram),
            ):
                raise DatagramError(Drop.REUSED_NONCE, "another uplink had this number and round")
            raise DatagramError(Drop.REPEATED, "the round already has this uplink")
        if len(uplinks) >= MAX_UPLINKS_PER_ROUND:
            raise DatagramError(Drop.OVERFLOW, "the round is full")
        uplink = Uplink(device, number, payload, len(datagram), nonce, cipher, source)
        uplinks[message] = uplink
        # The first byte has flags set, so the uplink may have a repair mask or be empty.
        if first != UPLINK:
            uplink.mask, uplink.empty = read_question(datagram)
        if not known:
            self._ciphers[device] = cipher
            if len(self._ciphers) > MAX_CACHED_CIPHERS:
                self._ciphers.popitem(last=False)

    @property
    def is_empty(self) -> bool:
        return not any(self._rounds)

    def close_round(self) -> list[Uplink]:
        """Open the next round, and return the closed round's uplinks in order of arrival."""
        self._rounds.append({})
        self.round = (self.round + 1) % ROUNDS
        return list(self._rounds.pop(0).values())
