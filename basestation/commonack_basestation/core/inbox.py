"""Authenticating uplinks, and sorting them into their rounds."""

from collections import OrderedDict
from collections.abc import Container, Iterable, Iterator
from itertools import islice

import msgspec
from cryptography.exceptions import InvalidTag

from commonack import kernel
from commonack.errors import DatagramError, Drop
from commonack.ids import ROUNDS
from commonack.keys import DeviceCipher, RootKey
from commonack.wire.prefix import UPLINK
from commonack.wire.uplink import (
    SHORT_ROUNDS,
    nonce_of,
    open_uplink,
    read_question,
    read_uplink_header,
    split_usual_uplink,
)
from commonack_basestation.core.subscriptions import Address

MAX_UPLINKS_PER_ROUND = 2**17
MAX_CACHED_CIPHERS = 100_000
# A full cache takes only one in this many new ciphers. If it took all, devices that send in turn
# would each be evicted just before their next uplink.
_ADMITTED_ONE_IN = 16
# An uplink up to this many rounds old is dropped as late, and an older one as stale.
LATE_ROUNDS = 16

# A datagram and its source, if the driver knows that.
Received = tuple[bytes, Address | None]


class Uplink(msgspec.Struct, gc=False):
    """An authenticated, decrypted uplink. `size` is its whole datagram's length in bytes.

    `source` is where it came from, if the driver has said. It serves only for warnings.
    `key` is its device and number, packed into one integer.
    """

    device: int
    number: int
    payload: bytes
    size: int
    nonce: bytes
    cipher: DeviceCipher
    source: Address | None
    key: int
    mask: int = 0
    empty: bool = False
    # Whether the station lacks a message that the uplink asks about.
    gap: bool = False
    # What stands for the uplink in a keyed scheme's frame, once it has survived the channel.
    token: bytes = b""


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
        self._misses = 0
        # Each round's uplinks, by their keys.
        self._rounds: list[dict[int, Uplink]] = [{}, {}]

    def __len__(self) -> int:
        return len(self._rounds[0])

    def add_usual(self, batch: Iterable[Received]) -> Iterator[Received]:
        """A fast path for nearly all uplinks. Yields each other datagram, in turn, for `add`."""
        split = kernel.native.split_usual_uplink if kernel.in_use else split_usual_uplink
        round, uplinks, cached, denied = self.round, self._rounds[0], self._ciphers.get, self.denied
        for datagram, source in batch:
            if (fields := split(datagram, round)) and len(uplinks) < MAX_UPLINKS_PER_ROUND:
                device, number, nonce, sealed, header = fields
                if (message := device << 64 | number) not in uplinks and device not in denied:
                    cipher = (known := cached(device)) or self._new_cipher(device)
                    try:
                        payload = cipher.ccm.decrypt(nonce, sealed, header)
                    except InvalidTag:
                        pass
                    else:
                        uplinks[message] = Uplink(
                            device, number, payload, len(datagram), nonce, cipher, source, message
                        )
                        if not known:
                            self._cache(cipher)
                        continue
            yield datagram, source

    def add(self, datagram: bytes, source: Address | None) -> None:
        """Authenticate an uplink, and file it under its round.

        Raises DatagramError, and changes nothing, unless the datagram is a fresh, authentic uplink.
        """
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
        uplinks, message = self._rounds[ahead], device << 64 | number
        if earlier := uplinks.get(message):
            if (earlier.payload, earlier.mask, earlier.empty) != (
                payload,
                *read_question(datagram),
            ):
                raise DatagramError(Drop.REUSED_NONCE, "another uplink had this number and round")
            raise DatagramError(Drop.REPEATED, "the round already has this uplink")
        if len(uplinks) >= MAX_UPLINKS_PER_ROUND:
            raise DatagramError(Drop.OVERFLOW, "the round is full")
        uplink = Uplink(device, number, payload, len(datagram), nonce, cipher, source, message)
        uplinks[message] = uplink
        # The first byte has flags set, so the uplink may have a repair mask or be empty.
        if first != UPLINK:
            uplink.mask, uplink.empty = read_question(datagram)
        if not known:
            self._cache(cipher)

    def _cache(self, cipher: DeviceCipher) -> None:
        if len(self._ciphers) >= MAX_CACHED_CIPHERS:
            self._misses += 1
            if self._misses % _ADMITTED_ONE_IN:
                return
            self._ciphers.popitem(last=False)
        cipher.keep()
        self._ciphers[cipher.device] = cipher

    @property
    def is_empty(self) -> bool:
        return not any(self._rounds)

    def after(self, count: int) -> list[Uplink]:
        """The open round's uplinks in order of arrival, without the first `count`."""
        uplinks = self._rounds[0]
        return list(islice(reversed(uplinks.values()), len(uplinks) - count))[::-1]

    def open_next_round(self) -> None:
        self._rounds = [self._rounds[1], {}]
        self.round = (self.round + 1) % ROUNDS
