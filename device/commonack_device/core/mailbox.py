"""A device's side of downlink messages (docs/protocol.md, "Downlink messages").

The mailbox knows which uplinks a message may still answer, which message the application has, and
whether a poll or a confirmation is owed.

    state       input                                result
    listening   a message with a new id              the application gets it; keeping
    listening   the id that was last kept            confirming
    keeping     the application has kept it          confirming
    keeping     the application declines it          listening
    confirming  a frame answers the confirmation     listening

A confirming device listens too. A poll or a confirmation is repeated, up to L times, until a frame
answers it and tells of no message.
"""

from collections.abc import Container, Iterator
from typing import NamedTuple

from commonack.errors import DatagramError, Drop
from commonack.ids import ROUNDS
from commonack.keys import DeviceCipher
from commonack.schemes import is_keyed
from commonack.schemes.base import Ack
from commonack.wire.downlink import ANSWER_ROUNDS, SealedDownlink, open_downlink
from commonack.wire.uplink import SHORT_ROUNDS, nonce_of, seal_confirmation, seal_uplink

# A span of rounds grows across a pause of up to this many rounds. After more, a new one starts.
_LONGEST_PAUSE = 2**24
# The most spans that are remembered. Each start of the station adds one.
_MOST_SPANS = 64


class DownlinkReady(NamedTuple):
    """A new message for the application, which must then say whether it has kept it."""

    device: int
    id: int
    data: bytes


class PolledRounds(Container[int]):
    """The rounds in which polls may have used one number. Iterating gives (first, length)."""

    def __init__(self) -> None:
        self._spans: dict[int, int] = {}

    @property
    def is_full(self) -> bool:
        return len(self._spans) >= _MOST_SPANS

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return iter(self._spans.items())

    def __contains__(self, round: object) -> bool:
        return isinstance(round, int) and any((round - first) % ROUNDS < n for first, n in self)

    def add(self, round: int) -> None:
        near = (first for first, n in self if (round - first) % ROUNDS < n + _LONGEST_PAUSE)
        first = next(near, round)
        self._spans[first] = (round - first) % ROUNDS + 1


class _OpenUplink(NamedTuple):
    """A listening uplink that no message has answered yet."""

    number: int
    round: int
    sent_at: float


class Mailbox:
    """One device's downlink messages. After `poll`, the owner calls `test` or `unanswered`, once.

    Attributes:
        is_on: whether the application takes messages at present.
        polls_left: how many more times a poll or a confirmation may be sent; 0 if none is owed.
        to_confirm: the id that the next of those confirms, if any.
        polled_rounds: where the next message's number has been used, which that message must avoid.
    """

    def __init__(self, cipher: DeviceCipher, max_tx: int) -> None:
        self.is_on = True
        self.polls_left = 0
        self.to_confirm: int | None = None
        self.polled_rounds = PolledRounds()
        self._cipher = cipher
        self._max_tx = max_tx
        # The last two, oldest first.
        self._open: list[_OpenUplink] = []
        # The id of the message that the application is keeping, and of the last that it has kept.
        self._keeping: int | None = None
        self._kept: int | None = None
        self._poll_number = 0

    @property
    def listens(self) -> bool:
        return self.is_on and self._keeping is None

    def ask(self) -> None:
        """Owe a poll, unless the device's next uplink turns out to carry a message."""
        if self.listens and not self.polls_left:
            self.polls_left = self._max_tx

    def stop_asking(self) -> None:
        self.polls_left, self.to_confirm = 0, None

    def poll(self, number: int, round: int, now: float) -> bytes | None:
        """The poll or confirmation for this round, or None if its nonce may be a repeat."""
        if round in self.polled_rounds:
            return None
        self.polled_rounds.add(round)
        self._poll_number = number
        self.note_listening(number, round, now)
        if self.to_confirm is None:
            return seal_uplink(self._cipher, number, round, None, listens=True)
        return seal_confirmation(self._cipher, number, round, self.to_confirm)

    def note_listening(self, number: int, round: int, now: float) -> None:
        """Note an uplink that a message may answer."""
        self._open = [*self._open[-1:], _OpenUplink(number, round, now)]

    def expects_message(self, ack: Ack) -> bool:
        """Whether a message may follow this frame, which answers the device's last uplink."""
        if not self._open or self._open[-1].round != ack.round:
            return False
        number = self._open[-1].number
        if is_keyed(ack.scheme):
            return self._cipher.notice(nonce_of(number, ack.round)) in ack
        # A list has no notices, and leaves a poll out.
        is_poll = number == self._poll_number and ack.round in self.polled_rounds
        return is_poll or self._cipher.device in ack

    def test(self, ack: Ack) -> None:
        """Act on the frame of the last poll's or confirmation's round."""
        is_told = False
        if is_keyed(ack.scheme):
            nonce = nonce_of(self._poll_number, ack.round)
            token = self._cipher.token if self.to_confirm else self._cipher.gap_token
            is_answered, is_told = token(nonce) in ack, self.expects_message(ack)
        else:
            is_answered = self.to_confirm is None or self._cipher.device in ack
        if is_answered:
            self.to_confirm = None
        if is_answered and not is_told:
            self.polls_left = 0
        else:
            self.unanswered()

    def unanswered(self) -> None:
        self.polls_left -= 1
        if not self.polls_left:
            self.to_confirm = None

    def take(self, sealed: SealedDownlink, now: float, period: float) -> DownlinkReady | None:
        """Take a message, and return it unless it was kept before. Raises DatagramError."""
        answered = [
            uplink
            for uplink in self._open
            if uplink.round % SHORT_ROUNDS == sealed.short_round
            and now - uplink.sent_at <= ANSWER_ROUNDS * period
        ]
        if not answered:
            raise DatagramError(Drop.STALE, "the downlink message answers no recent uplink")
        uplink = answered[-1]
        data = open_downlink(self._cipher.downlink_ccm(), sealed, uplink.number, uplink.round)
        self._open = self._open[self._open.index(uplink) + 1 :]
        if sealed.id == self._kept:
            self._confirm()
        elif self.listens:
            self._keeping = sealed.id
            self.stop_asking()
            return DownlinkReady(sealed.device, sealed.id, data)
        return None

    def settle(self, *, kept: bool) -> None:
        """Take the application's word on the message that it was given."""
        assert self._keeping is not None
        if kept:
            self._kept = self._keeping
            self._confirm()
        self._keeping = None

    def _confirm(self) -> None:
        self.to_confirm, self.polls_left = self._kept, self._max_tx
