"""Following one device from uplink to uplink. Both `inspect` and `check` do so with this."""

from dataclasses import dataclass, field
from typing import NamedTuple

from commonack.ids import NUMBERS, distance, split_number
from commonack.wire.uplink import MASK_BITS
from commonack_lab.conformance.inspection.rules import Finding, Rule

# How many of a device's messages are remembered, and how many uplinks of each.
_MESSAGES, _UPLINKS = 2 * MASK_BITS, 256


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

    def asks_about(self, number: int) -> bool:
        behind = distance(self.number, number, NUMBERS)
        return 0 <= behind <= MASK_BITS and bool((self.mask << 1 | self.empty) >> behind & 1)


@dataclass(slots=True)
class _Message:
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
        self._messages: dict[int, _Message] = {}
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
        message = self._messages.setdefault(uplink.number, _Message())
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
            self.acks += message.acknowledged

    def _against_the_last(self, uplink: Sent) -> list[Finding]:
        last, newest = self._last, self._newest
        step = 0 if newest is None else distance(uplink.number, newest, NUMBERS)
        if last is None or newest is None or abs(step) > split_number(newest)[1] + 2**16:
            # The device has started, with a new boot.
            self._newest = uplink.number
            return []
        if step < -MASK_BITS:
            self._messages, self._newest = {}, uplink.number
            text = "its numbers start again under the same boot; each start needs a new random one"
            return [Finding(Rule.RANDOM_BOOT, text, last.packet)]
        findings = []
        if last.round == uplink.round:
            findings.append(Finding(Rule.ONE_PER_ROUND, "two uplinks in one round", last.packet))
        if step > 0:
            self._newest, left = uplink.number, self._messages.get(newest, _Message())
            if left.answered_in and not left.acknowledged and left.transmissions < self._max_tx:
                text = (
                    "it moves on although the last message was not acknowledged, after "
                    f"{left.transmissions} of {self._max_tx} transmissions"
                )
                findings.append(Finding(Rule.RETRANSMIT, text, left.answered_in))
        return findings

    def _transmit(self, message: _Message, uplink: Sent) -> list[Finding]:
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
