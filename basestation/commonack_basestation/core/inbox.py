"""Authenticating uplinks and sorting them into their rounds, and learning from those dropped.

Inbox takes an uplink or drops it with a reason. Of the dropped ones, Lateness measures how late the
late ones are, and Rejects keeps a sample to explain to the operator.
"""

from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from itertools import islice

from cryptography.exceptions import InvalidTag

from commonack import kernel
from commonack.errors import DatagramError, Drop
from commonack.ids import ROUNDS, format_message
from commonack.keys import DeviceCipher, RootKey
from commonack.wire import UPLINK
from commonack.wire.diagnosis import find_mistake
from commonack.wire.reception import MOST_RECEPTIONS, Reception, best_first
from commonack.wire.uplink import (
    SHORT_ROUNDS,
    nonce_of,
    open_uplink,
    read_question,
    read_uplink_header,
    split_usual_uplink,
)
from commonack_basestation.core.values import Address, Received, Reject, Uplink

MAX_UPLINKS_PER_ROUND = 2**17
MAX_RECEPTIONS_PER_ROUND = 2**16
MAX_CACHED_CIPHERS = 100_000
# A full cache takes only one in this many new ciphers. If it took all, devices that send in turn
# would each be evicted just before their next uplink.
_ADMITTED_ONE_IN = 16
# An uplink up to this many rounds old is dropped as late, and an older one as stale.
LATE_ROUNDS = 16

# After a late uplink, the driver is asked to read promptly for this many rounds.
_MEASURING_ROUNDS = 64
# The measurements needed for a result. Devices send at random times, so one alone says little.
_FEWEST_SAMPLES = 4

# The reasons that may point to faulty firmware, and how many uplinks a round are kept for each.
_SUSPECT_REASONS = (Drop.MALFORMED, Drop.BAD_TAG, Drop.STALE, Drop.LATE, Drop.REUSED_NONCE)
_SAMPLE = 8
# A healthy device is late now and then, and sends up to three stale uplinks when its station
# restarts. So these reasons count only after _STREAK uplinks in a row.
_TRANSIENT_REASONS = (Drop.LATE, Drop.STALE)
_STREAK = 4
_MOST_STREAKS = 1024
_TRY_CHECK = "`commonack check` tests its firmware"

DiscardTap = Callable[[DatagramError, bytes, Address | None], None]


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
        # Each round's receptions, by the uplink's key and the report's source, and then by gateway.
        self._receptions: list[dict[tuple[int, Address | None], dict[str, Reception]]] = [{}, {}]
        self._receptions_left = MAX_RECEPTIONS_PER_ROUND

    def __len__(self) -> int:
        return len(self._rounds[0])

    def add_usual(self, batch: Iterable[Received]) -> Iterator[Received]:
        """The fast path of `add`, for an uplink of the open round that has no flags and is valid.

        It yields each datagram that it can't take, which the caller must give to `add` at once.
        """
        split = kernel.native.split_usual_uplink if kernel.in_use else split_usual_uplink
        round, uplinks, cached, denied = self.round, self._rounds[0], self._ciphers.get, self.denied
        for datagram, source in batch:
            if (fields := split(datagram, round)) and len(uplinks) < MAX_UPLINKS_PER_ROUND:
                device, number, nonce, sealed, header = fields
                key = device << 64 | number
                if key not in uplinks and device not in denied:
                    known = cached(device)
                    cipher = known or self._new_cipher(device)
                    try:
                        payload = cipher.ccm.decrypt(nonce, sealed, header)
                    except InvalidTag:
                        pass
                    else:
                        uplinks[key] = Uplink(
                            device, number, payload, len(datagram), nonce, cipher, source, key
                        )
                        if not known:
                            self._cache(cipher)
                        continue
            yield datagram, source

    def add(self, datagram: bytes, source: Address | None) -> None:
        """Authenticate an uplink, and put it in its round.

        Raises DatagramError, and changes nothing, unless the datagram is a fresh, authentic uplink.
        """
        ahead, uplink = self._open(datagram, source)
        device, payload = uplink.device, uplink.payload
        if device in self.denied:
            raise DatagramError(Drop.DENIED, "the station refuses this device")
        if ahead < 0:
            self.rounds_behind = max(self.rounds_behind, -ahead)
            raise DatagramError(Drop.LATE, "the uplink's round has closed")
        uplinks = self._rounds[ahead]
        if earlier := uplinks.get(uplink.key):
            question = earlier.mask, earlier.empty, earlier.listens, earlier.confirms
            if (earlier.payload, question) != (payload, read_question(datagram)):
                raise DatagramError(Drop.REUSED_NONCE, "another uplink had this number and round")
            raise DatagramError(Drop.REPEATED, "the round already has this uplink")
        if len(uplinks) >= MAX_UPLINKS_PER_ROUND:
            raise DatagramError(Drop.OVERFLOW, "the round is full")
        uplinks[uplink.key] = uplink
        # The first byte has flags set, so the uplink may have a mask or be empty.
        if datagram[0] != UPLINK:
            uplink.mask, uplink.empty, uplink.listens, uplink.confirms = read_question(datagram)
        if device not in self._ciphers:
            self._cache(uplink.cipher)

    def add_reception(self, reception: Reception, datagram: bytes, source: Address | None) -> bool:
        """Note how a gateway heard an uplink, which may itself come before or after this.

        Returns whether that is a fresh, authentic uplink. If not, its own arrival is counted.
        """
        try:
            ahead, uplink = self._open(datagram, source)
        except DatagramError:
            return False
        if ahead >= 0 and self._receptions_left:
            heard = self._receptions[ahead].setdefault((uplink.key, source), {})
            if len(heard) < MOST_RECEPTIONS and reception.gateway not in heard:
                heard[reception.gateway] = reception
                self._receptions_left -= 1
        return ahead >= 0

    @property
    def has_receptions(self) -> bool:
        return bool(self._receptions[0])

    def attach_receptions(self) -> None:
        """Give each uplink of the open round the receptions that came from its own source."""
        for (key, source), heard in self._receptions[0].items():
            if (uplink := self._rounds[0].get(key)) and uplink.source == source:
                uplink.radio = best_first(heard.values())

    def _open(self, datagram: bytes, source: Address | None) -> tuple[int, Uplink]:
        """An authentic uplink, and how far it is ahead of the open round. Raises DatagramError."""
        _, device, number, short_round = read_uplink_header(datagram)
        # The header has only the round's low bits. Find its offset from the open round.
        ahead = (short_round - self.round + LATE_ROUNDS) % SHORT_ROUNDS - LATE_ROUNDS
        if ahead > 1:
            raise DatagramError(Drop.STALE, "the uplink is for another round")
        cipher = self._ciphers.get(device) or self._new_cipher(device)
        nonce = nonce_of(number, (self.round + ahead) % ROUNDS)
        payload, key = open_uplink(cipher, datagram, nonce), device << 64 | number
        return ahead, Uplink(device, number, payload, len(datagram), nonce, cipher, source, key)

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
        # Read from the end, so that the time doesn't grow with `count`.
        return list(islice(reversed(uplinks.values()), len(uplinks) - count))[::-1]

    def open_next_round(self) -> None:
        self._rounds = [self._rounds[1], {}]
        self._receptions = [self._receptions[1], {}]
        self._receptions_left = MAX_RECEPTIONS_PER_ROUND
        self.round = (self.round + 1) % ROUNDS


class Lateness:
    """The worst lateness of an uplink. The driver reports each round's end and each late read."""

    def __init__(self) -> None:
        self._closed_at: deque[float] = deque(maxlen=LATE_ROUNDS)
        self._measuring_rounds = self._samples = 0
        self._worst = 0.0

    @property
    def is_measuring(self) -> bool:
        """Whether the driver should read datagrams as they come, so that their times are right."""
        return self._measuring_rounds > 0

    @property
    def worst(self) -> float | None:
        """In seconds, or None until there are enough measurements."""
        return round(self._worst, 4) if self._samples >= _FEWEST_SAMPLES else None

    def round_closed(self, deadline: float) -> None:
        self._closed_at.appendleft(deadline)
        self._measuring_rounds = max(self._measuring_rounds - 1, 0)

    def note(self, rounds_behind: int, now: float) -> None:
        """Note an uplink that was read at `now`, and was `rounds_behind` the open round."""
        if self.is_measuring and rounds_behind <= len(self._closed_at):
            self._samples += 1
            self._worst = max(self._worst, now - self._closed_at[rounds_behind - 1])
        self._measuring_rounds = _MEASURING_ROUNDS


class Rejects:
    """Keeps a few of each round's discarded uplinks, so that a flood costs no more than those.

    Attributes:
        tap: an optional callback that gets every one.
    """

    def __init__(self, key: RootKey) -> None:
        self.tap: DiscardTap | None = None
        self._key = key
        self._sample: dict[Drop, list[Reject]] = {reason: [] for reason in _SUSPECT_REASONS}
        self._streaks: Counter[int | None] = Counter()

    def add(
        self, error: DatagramError, datagram: bytes, source: Address | None, round: int
    ) -> None:
        if self.tap:
            self.tap(error, datagram, source)
        kept = self._sample.get(error.reason)
        if kept is not None and len(kept) < _SAMPLE:
            kept.append(Reject(error.reason, str(error), datagram, source, round))

    def end_round(self, accepted: Sequence[Uplink]) -> list[Reject]:
        """The round's rejects that deserve a warning."""
        if len(self._streaks) > _MOST_STREAKS:
            self._streaks.clear()
        if self._streaks:
            for uplink in accepted:
                self._streaks.pop(uplink.device, None)
        suspects = []
        for kept in self._sample.values():
            for reject in kept:
                if reject.reason in _TRANSIENT_REASONS:
                    self._streaks[reject.device] += 1
                    if self._streaks[reject.device] < _STREAK:
                        continue
                suspects.append(reject)
            kept.clear()
        return suspects

    def explain(self, reject: Reject) -> str:
        """What a reject's sender has done, as the rest of a sentence. It takes milliseconds."""
        if reject.reason == Drop.MALFORMED:
            return f"has sent a malformed uplink: {reject.problem}"
        if reject.reason == Drop.REUSED_NONCE:
            _, device, number, _ = read_uplink_header(reject.datagram)
            name = format_message(device, number)
            return (
                f"has sent two different uplinks as the message {name} in one round. That reuses a "
                "nonce and exposes both payloads, and only the first is delivered"
            )
        if reject.reason == Drop.LATE:
            return (
                f"has sent {_STREAK} uplinks in a row for rounds that had closed: it is a round "
                f"behind, sends after the round's end, or has too slow a path; {_TRY_CHECK}"
            )
        if mistake := find_mistake(self._key, reject.datagram, reject.open_round):
            return f"makes invalid uplinks: {mistake.text}"
        if reject.reason == Drop.STALE:
            return (
                f"has sent {_STREAK} uplinks in a row for other rounds: it has stopped listening "
                f"or follows another station, or they are replays; {_TRY_CHECK}"
            )
        return (
            "has sent an uplink with a wrong tag, which no usual mistake explains: its key is "
            "another network's, or the uplink is damaged or forged"
        )
