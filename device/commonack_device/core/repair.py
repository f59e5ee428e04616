"""A device's unsettled messages under `--repair` (docs/protocol.md, "Repair").

An acknowledged message is held, and later uplinks ask about it, until it is beyond doubt.

    the frame of an uplink's round   result
    holds its token                  its message is held; all that it asked about gain evidence
    holds its gap token              its message is held; one that it asked about is sent again
    holds neither, or never comes    as in the plain protocol

Invariant: held messages are in order of number. They, and the head of the queue once it has been
sent, are at most MASK_BITS apart, so that one mask can ask about them.
"""

import random
from collections import deque

from commonack.ids import NUMBERS, distance
from commonack.keys import DeviceCipher
from commonack.schemes import is_keyed
from commonack.schemes.base import DEFAULT_MAX_FP, Ack
from commonack.wire.uplink import MASK_BITS, nonce_of
from commonack_device.core.outbox import Entry, Outbox, Outcome, Reason

# A message that is still in doubt after this many tests is given up.
MAX_TESTS = 255
# All held messages are given up after L + EXTRA_ATTEMPTS fruitless empty uplinks in a row. An
# uplink is fruitless if it gets neither a gap nor a hit whose ε_fp is within the default cap.
EXTRA_ATTEMPTS = 15
# The random backoff after a fruitless empty uplink is less than this many rounds.
MAX_BACKOFF = 32
# A message that has had its L transmissions is given up only after this many gaps with no hit
# between them, since a gap may be a false positive.
CONVINCING_GAPS = 4
# While frames list identifiers, a device sends this many empty uplinks before its first message.
INTRODUCTIONS = 4


def weigh(entry: Entry, false_positive_rate: float, *, hit: bool) -> None:
    """Update a message's doubt with the result of one frame.

    The doubt is (tests + 1) * C(tests, hits) * the product of the hits' ε_fp. While the station
    lacks the message, 1 / doubt is a supermartingale. So the chance that it ever reaches 1 / p is
    at most p (Ville's inequality), however many frames are tried and whoever makes them. The
    product alone would not do: given enough frames, false positives would take it below any
    threshold.
    """
    # A miss in a frame with an ε_fp of 0, as when K = 0, is no test: a false hit was impossible.
    if hit or false_positive_rate:
        entry.tests += 1
        if hit:
            entry.hits += 1
        alike = entry.hits if hit else entry.tests - entry.hits
        entry.doubt *= (entry.tests + 1) / alike * (false_positive_rate if hit else 1)


class RepairingOutbox(Outbox):
    """An outbox that holds acknowledged messages until later frames confirm their delivery.

    A message is acked once its doubt is at most `threshold`, so outcomes may come out of order.
    """

    def __init__(
        self, cipher: DeviceCipher, max_tx: int, threshold: float, rng: random.Random
    ) -> None:
        super().__init__(cipher, max_tx)
        self._threshold = threshold
        self._rng = rng
        self._held: list[Entry] = []
        # The held messages that the last uplink asked about, and the one that it carried, if any.
        self._asked: tuple[list[Entry], Entry | None] | None = None
        self._confirming = False
        self._introductions = INTRODUCTIONS
        self._fruitless = self._pause = 0

    def is_active(self) -> bool:
        return bool(self._queue or (self._confirming and self._held))

    @property
    def resting(self) -> bool:
        return bool(self._held) and not self.is_active()

    @property
    def sends_again(self) -> bool:
        return super().sends_again or (self._confirming and bool(self._held) and not self._pause)

    def add(self, entry: Entry) -> None:
        super().add(entry)
        self._confirming = False

    def confirm(self) -> None:
        """Send empty uplinks until all is settled, or until a new message can carry the mask."""
        self._confirming = True

    def introduction(self, round: int) -> bytes | None:
        """An empty uplink that shows the station this boot, or None once enough have been sent.

        These go out before a listed identifier is taken as certain. If another device has the same
        identifier, the station then notices, and lists neither. The station doesn't acknowledge
        introductions, since they ask about a message that it lacks.
        """
        if not (self._introductions and self._queue):
            return None
        uplink = self._seal(self._queue[0], round, empty=True)
        if uplink:
            self._introductions -= 1
        return uplink

    def uplink(self, round: int) -> bytes | None:
        head = self._queue[0] if self._queue else None
        # Send the head if its mask can reach the oldest held message, or else an empty uplink.
        if head and not (self._held and abs(_behind(head, self._held[0])) > MASK_BITS):
            own, asked = head, [entry for entry in self._held if _behind(head, entry) > 0]
        elif self._pause:
            self._pause -= 1
            return None
        else:
            head, own, asked = None, self._held[-1], self._held.copy()
        self._asked = asked, head
        # Bit i asks about `own.number - 1 - i`. The shift drops an empty uplink's own number.
        mask = sum(1 << _behind(own, entry) for entry in asked) >> 1
        return self._seal(own, round, mask, empty=head is None)

    def test(self, ack: Ack) -> list[Outcome]:
        assert self._asked
        (asked, head), self._asked = self._asked, None
        own = head or asked[-1]
        rate, keyed = ack.false_positive_rate, is_keyed(ack.scheme)
        hit = self._is_in(ack, own)
        gap = bool(asked) and not hit
        if gap and keyed:
            gap = self._cipher.gap_token(nonce_of(own.number, ack.round)) in ack
        for entry in [*asked, head] if head else asked:
            weigh(entry, rate, hit=hit)
        for entry in asked:
            if hit:
                entry.gaps = 0
            elif gap:
                entry.gaps += 1

        # A hit beyond the default cap doesn't reset the backoff: such a frame is overloaded, and
        # more empty uplinks would only raise K.
        fruitful = gap or (hit and rate <= DEFAULT_MAX_FP)
        if fruitful:
            self._fruitless = self._pause = 0
        outcomes = []
        if head and (hit or (gap and keyed)):
            self._held.insert(len(asked), self._take_head())
        elif head:
            outcomes += super().unanswered()
        if gap:
            outcomes += self._resend(min(asked, key=_support))
        outcomes += self._settle_the_decided()
        if not (head or fruitful):
            outcomes += self._back_off()
        return outcomes

    def unanswered(self) -> list[Outcome]:
        assert self._asked
        (_, head), self._asked = self._asked, None
        return super().unanswered() if head else self._back_off()

    def excuse(self) -> None:
        assert self._asked
        (_, head), self._asked = self._asked, None
        if head:
            head.excused += 1

    def abandon(self, reason: Reason) -> list[Outcome]:
        return self._give_up_held(reason) + super().abandon(reason)

    def _resend(self, entry: Entry) -> list[Outcome]:
        """Requeue the message blamed for a gap. After L transmissions, enough gaps give it up."""
        if self._may_send(entry):
            self._held.remove(entry)
            entry.suspicions, entry.gaps = entry.suspicions + 1, 0
            self._queue = self._queue or deque()
            self._queue.appendleft(entry)
        elif entry.gaps >= CONVINCING_GAPS:
            self._held.remove(entry)
            return [self._outcome(entry, Reason.MAX_TX)]
        return []

    def _settle_the_decided(self) -> list[Outcome]:
        outcomes = []
        held, self._held = self._held, []
        for entry in held:
            if entry.doubt <= self._threshold:
                outcomes.append(self._outcome(entry, None))
            elif entry.tests >= MAX_TESTS:
                outcomes.append(self._outcome(entry, Reason.UNCONFIRMED))
            else:
                self._held.append(entry)
        return outcomes

    def _back_off(self) -> list[Outcome]:
        """Pause after a fruitless empty uplink, or give up the held messages after too many."""
        self._pause = self._rng.randrange(min(2**self._fruitless, MAX_BACKOFF))
        self._fruitless += 1
        if self._fruitless == self._max_tx + EXTRA_ATTEMPTS or not self._held:
            return self._give_up_held(Reason.UNCONFIRMED)
        return []

    def _give_up_held(self, reason: Reason) -> list[Outcome]:
        held, self._held = self._held, []
        self._fruitless = self._pause = 0
        return [self._outcome(entry, reason) for entry in held]


def _support(entry: Entry) -> int:
    """Roughly, how many false positives it would take for this message to be the missing one.

    A gap is blamed on the message with the least support, which is nearly always the latest one. If
    that guess is wrong, the gap recurs.
    """
    return entry.hits + 2 * entry.suspicions - entry.gaps


def _behind(later: Entry, earlier: Entry) -> int:
    """How far `earlier`'s number is behind `later`'s; negative if it is ahead."""
    return distance(later.number, earlier.number, NUMBERS)
