"""Following a device's uplinks and a station's frames. `inspect` and `check` both use this."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from commonack.ids import NUMBERS, ROUNDS, SAME_START, distance, split_number
from commonack.wire.uplink import MASK_BITS, SHORT_ROUNDS, Question
from commonack_lab.conformance.inspection.rules import Finding, Rule

# How many of a device's messages are remembered, and how many uplinks of each.
_MESSAGES, _UPLINKS = 2 * MASK_BITS, 256

# How many starts of a station, or stations at once, are remembered.
_STARTS = 4


class Role(StrEnum):
    """What an uplink that listens does for downlink messages."""

    LISTENING = "listening"
    POLL = "poll"
    CONFIRMATION = "confirmation"


# These uplinks belong to no message. They borrow the number of one that has not been sent yet.
BORROWERS = (Role.POLL, Role.CONFIRMATION)


def role_of(question: Question) -> Role | None:
    """None for an uplink that doesn't listen."""
    if not question.listens:
        return None
    if question.confirms is not None:
        return Role.CONFIRMATION
    return Role.POLL if question.empty and not question.mask else Role.LISTENING


class Sent(NamedTuple):
    """A device's uplink. `payload` is None if it is empty, or if it could not be decrypted."""

    packet: int
    time: float | None
    datagram: bytes
    number: int
    round: int
    mask: int
    empty: bool
    payload: bytes | None
    role: Role | None = None

    def asks_about(self, number: int) -> bool:
        """An empty uplink asks about its own number, and the mask about the numbers before it."""
        behind = distance(self.number, number, NUMBERS)
        if behind == 0:
            return self.empty and self.role is not Role.CONFIRMATION
        return 0 < behind <= MASK_BITS and bool(self.mask & (1 << (behind - 1)))


@dataclass(slots=True)
class _SentMessage:
    """One number's uplinks by round, and the frame that answered its last transmission."""

    uplinks: dict[int, Sent] = field(default_factory=dict)
    first: Sent | None = None
    transmissions: int = 0
    answered_in: int | None = None
    acknowledged: bool = False


class History:
    """One device's recent messages. The owner passes it uplinks and frames' answers, in order.

    Attributes:
        acks: how many uplinks with a message have been acknowledged.
    """

    def __init__(self, max_tx: int) -> None:
        self.acks = 0
        self._max_tx = max_tx
        self._messages: dict[int, _SentMessage] = {}
        self._last: Sent | None = None
        self._newest: int | None = None

    def transmissions(self, number: int) -> int:
        return self._messages[number].transmissions if number in self._messages else 0

    def twin_of(self, uplink: Sent) -> Sent | None:
        """An earlier uplink with the same number and round."""
        message = self._messages.get(uplink.number)
        return message.uplinks.get(uplink.round) if message else None

    def add(self, uplink: Sent) -> list[Finding]:
        """Take the device's next uplink. An exact copy is ignored, since networks make those."""
        if twin := self.twin_of(uplink):
            text = "two different uplinks have one number and round, so they reuse a nonce"
            is_copy = twin.datagram == uplink.datagram
            return [] if is_copy else [Finding(Rule.UNIQUE_NONCE, text, twin.packet)]
        findings = self._against_the_last(uplink)
        message = self._messages.setdefault(uplink.number, _SentMessage())
        message.uplinks[uplink.round] = self._last = uplink
        for table, most in ((message.uplinks, _UPLINKS), (self._messages, _MESSAGES)):
            if len(table) > most:
                del table[next(iter(table))]
        if not uplink.empty:
            findings += self._transmit(message, uplink)
        return findings

    def answer(self, number: int, round: int, frame: int, *, hit: bool, gap: bool) -> None:
        """Take what the frame in packet `frame` says to the uplink with this number and round."""
        if gap:
            # Repair now sends an acknowledged message again.
            for held in self._messages.values():
                held.answered_in = None
        message = self._messages.get(number)
        if message and round in message.uplinks and not message.uplinks[round].empty:
            message.answered_in, message.acknowledged = frame, hit or gap
            if message.acknowledged:
                self.acks += 1

    def _against_the_last(self, uplink: Sent) -> list[Finding]:
        last, newest = self._last, self._newest
        if uplink.role in BORROWERS:
            # Its number may be far ahead of the device's messages, and says nothing about them.
            return self._in_one_round(uplink)
        if last is None or newest is None or not _is_same_start(uplink.number, newest):
            self._newest = uplink.number
            return self._in_one_round(uplink)
        step = distance(uplink.number, newest, NUMBERS)
        if step < -MASK_BITS:
            self._messages, self._newest = {}, uplink.number
            text = "its numbers start again under the same boot; each start needs a new random one"
            return [Finding(Rule.RANDOM_BOOT, text, last.packet)]
        findings = self._in_one_round(uplink)
        if step > 0:
            self._newest = uplink.number
            left = self._messages.get(newest, _SentMessage())
            if left.answered_in and not left.acknowledged and left.transmissions < self._max_tx:
                text = (
                    "it moves on although the last message was not acknowledged, after "
                    f"{left.transmissions} of {self._max_tx} transmissions"
                )
                findings.append(Finding(Rule.RETRANSMIT, text, left.answered_in))
        return findings

    def _in_one_round(self, uplink: Sent) -> list[Finding]:
        last = self._last
        if last and last.round == uplink.round and _is_same_start(uplink.number, last.number):
            return [Finding(Rule.ONE_PER_ROUND, "two uplinks in one round", last.packet)]
        return []

    def _transmit(self, message: _SentMessage, uplink: Sent) -> list[Finding]:
        first = message.first = message.first or uplink
        if uplink.payload != first.payload:
            text = (
                "another payload has this number; a retransmission must keep its payload, and "
                "each start needs a new random boot"
            )
            return [Finding(Rule.SAME_PAYLOAD, text, first.packet)]
        findings = []
        message.transmissions += 1
        if message.answered_in and message.acknowledged:
            text = (
                "it is sent again although acknowledged, which is right only if that frame was lost"
            )
            findings.append(Finding(Rule.ACKNOWLEDGMENT, text, message.answered_in))
        message.answered_in = None
        if message.transmissions > self._max_tx:
            text = f"transmission {message.transmissions} exceeds L, if that is {self._max_tx}"
            findings.append(Finding(Rule.MAX_TX, text, first.packet))
        return findings


def _is_same_start(number: int, earlier: int) -> bool:
    """False if the number has jumped so far that the device must have a new boot."""
    return abs(distance(number, earlier, NUMBERS)) <= split_number(earlier)[1] + 2**16


class LastFrame(NamedTuple):
    """A station's latest frame. Only `round` is known of the one that `--round` stands for."""

    round: int
    packet: int | None = None
    time: float | None = None
    period: float = 0

    def open_round(self, time: float | None) -> int:
        """The round at `time`, allowing for frames that the capture lacks."""
        if not self.period:
            return self.round % ROUNDS
        elapsed = 0 if time is None or self.time is None else max(time - self.time, 0)
        return (self.round + 1 + int(elapsed / self.period)) % ROUNDS

    def whole_round(self, low_bits: int) -> int:
        """The nearest round that has these low 16 bits."""
        return (self.round + distance(low_bits, self.round, SHORT_ROUNDS)) % ROUNDS

    def judge(self, uplink: Sent) -> Finding | None:
        """What is wrong with the timing of an uplink that came after this frame, if anything."""
        if self.packet is None:
            return None
        behind = distance(self.round, uplink.round, ROUNDS)
        if behind >= 0:
            delay = ""
            if uplink.time is not None and self.time is not None:
                delay = f" {1000 * (uplink.time - self.time + behind * self.period):.0f} ms"
            text = (
                f"it comes{delay} after its round's frame. The device is a round behind, sends "
                "after the round's end, or has too slow a path"
            )
            return Finding(Rule.SEND_WINDOW, text, self.packet)
        # A station holds an uplink for the round after the open one.
        ahead = distance(uplink.round, self.open_round(uplink.time), ROUNDS)
        if ahead > 1 and self.time is not None:
            return Finding(Rule.UPLINK_ROUND, f"its round is {ahead} ahead", self.packet)
        return None


class FrameTimeline:
    """The last frame from each start of a station.

    Attributes:
        frames: those frames, the latest first.
    """

    def __init__(self, round: int | None) -> None:
        self.frames = [] if round is None else [LastFrame(round)]

    def add(self, frame: LastFrame) -> None:
        others = (
            f for f in self.frames if abs(distance(f.round, frame.round, ROUNDS)) > SAME_START
        )
        self.frames = [frame, *others][:_STARTS]
