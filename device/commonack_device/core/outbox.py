"""A device's unsettled messages and their outcomes.

The plain protocol is stop and wait:

    the head of the queue, once sent        result
    its round's frame acknowledges it       acked
    that frame doesn't, or never comes      sent again, or given up after L transmissions
"""

from collections import deque
from collections.abc import Container
from enum import StrEnum

import msgspec

from commonack.ids import SEQ_BITS, split_number
from commonack.keys import DeviceCipher
from commonack.schemes import is_keyed
from commonack.schemes.base import Ack
from commonack.wire.uplink import MOST_OVERHEAD, nonce_of, seal_uplink


class Reason(StrEnum):
    """Why a device gave up."""

    MAX_TX = "max_tx"
    NO_FRAMES = "no_frames"
    STOPPED = "stopped"
    UNCONFIRMED = "unconfirmed"
    # Under `--period`, the device's next message was due first.
    SUPERSEDED = "superseded"
    # Not given up for good: the agent has stopped, and its state file has the message.
    KEPT = "kept"


class Outcome(msgspec.Struct, frozen=True, gc=False):
    """The result of a settled message, as its device sees it.

    Without repair, `acked` may be a false positive. A message that was given up may still have
    arrived. `reason` is None if it was acknowledged. `first_round` and `round` are those of its
    first and last transmissions, or None if it was never sent. Under repair, `empty_uplinks` counts
    the empty uplinks sent with its number, and `resent_in` has the rounds of its transmissions
    after a gap. `delay_s` is the seconds from when the agent took the message until it was settled,
    or None if it was resumed from a state file.
    """

    device: int
    boot: int
    seq: int
    reason: Reason | None
    transmissions: int
    payload_bytes: int
    first_round: int | None
    round: int | None
    empty_uplinks: int = 0
    resent_in: tuple[int, ...] = ()
    delay_s: float | None = None

    @property
    def acked(self) -> bool:
        return self.reason is None


def message_key(outcome: Outcome) -> tuple[int, int]:
    """The device and the message number."""
    return outcome.device, outcome.boot << SEQ_BITS | outcome.seq


class Entry(msgspec.Struct, gc=False, eq=False):
    """An unsettled message."""

    number: int
    payload: bytes
    # `used_before` has the rounds in which polls or an earlier process may have used this number,
    # and `rounds` those in which this message has. The nonce is the number and the round, so
    # avoiding both keeps nonces unique, even if replays turn the clock back.
    used_before: Container[int] = ()
    rounds: tuple[int, ...] = ()
    transmissions: int = 0
    # Whether an earlier process took it. Its number then has another boot than a poll's would.
    is_resumed: bool = False
    # Transmissions that don't count towards L, because the station was away.
    excused: int = 0
    first_round: int | None = None
    last_round: int | None = None
    # The remaining fields are for repair (docs/protocol.md, "Repair"). `tests` counts the frames
    # that tested the message, and `hits` those that were hits.
    tests: int = 0
    hits: int = 0
    # The gaps that it was asked about in, since its last hit or since a gap last requeued it.
    gaps: int = 0
    doubt: float = 1.0
    # How often a gap has requeued it, and the rounds of its transmissions since the first time.
    suspicions: int = 0
    resent_in: tuple[int, ...] = ()


class Outbox:
    """A device's queue of messages, sent one at a time until acknowledged or given up.

    After each uplink from `uplink`, the owner calls one of `test`, `unanswered` and `excuse`, once.
    A method that may settle messages returns their outcomes.

    Attributes:
        listens: whether an uplink that carries a message asks for a downlink message too.
    """

    __slots__ = ("_cipher", "_max_tx", "_queue", "listens")

    def __init__(self, cipher: DeviceCipher, max_tx: int) -> None:
        self.listens = False
        self._cipher = cipher
        self._max_tx = max_tx
        # An empty deque takes 700 bytes, so an idle device has none.
        self._queue: deque[Entry] | tuple[()] = ()

    def is_active(self) -> bool:
        """Whether the outbox has something to send."""
        return bool(self._queue)

    @property
    def resting(self) -> bool:
        """Whether messages are held for repair, with nothing to send until `confirm` is called."""
        return False

    @property
    def sends_again(self) -> bool:
        """Whether the outbox will send in the coming round, unless it is acknowledged first."""
        queue = self._queue
        return bool(queue and (len(queue) > 1 or self._may_send(queue[0])))

    @property
    def tries(self) -> int:
        """The transmissions so far of the message that is next to be sent, or 0 if none is."""
        return self._queue[0].transmissions - self._queue[0].excused if self._queue else 0

    @property
    def longest_uplink(self) -> int:
        """The most bytes that the next uplink may have."""
        return MOST_OVERHEAD + (len(self._queue[0].payload) if self._queue else 0)

    def add(self, entry: Entry) -> None:
        self._queue = self._queue or deque()
        self._queue.append(entry)

    def confirm(self) -> None:
        """Start to confirm the held messages, of which the plain protocol has none."""

    def introduction(self, round: int) -> bytes | None:
        """Any uplink to send ahead of messages while frames list identifiers. It gets no ACK."""
        return None

    def uplink(self, round: int) -> bytes | None:
        """The uplink for this round, or None to skip the round. Call only while `is_active`."""
        assert self._queue
        return self._seal(self._queue[0], round)

    def test(self, ack: Ack) -> list[Outcome]:
        """Check whether the frame of the last uplink's round acknowledges it, and act on that."""
        assert self._queue
        if self._is_in(ack, self._queue[0]):
            return [self._outcome(self._take_head(), None)]
        return self.unanswered()

    def unanswered(self) -> list[Outcome]:
        """Note that the last uplink got no ACK. Its message is given up after L transmissions."""
        assert self._queue
        if self._may_send(self._queue[0]):
            return []
        return [self._outcome(self._take_head(), Reason.MAX_TX)]

    def excuse(self) -> None:
        """Don't count the last uplink towards L, because no station was there to hear it."""
        assert self._queue
        self._queue[0].excused += 1

    def abandon(self, reason: Reason) -> list[Outcome]:
        """Give up every message."""
        return self.drop_queue(reason)

    def drop_queue(self, reason: Reason) -> list[Outcome]:
        """Give up the messages that have no ACK."""
        queue, self._queue = self._queue, ()
        return [self._outcome(entry, reason) for entry in queue]

    def _may_send(self, entry: Entry) -> bool:
        return entry.transmissions - entry.excused < self._max_tx

    def _seal(
        self, entry: Entry, round: int, mask: int = 0, *, empty: bool = False
    ) -> bytes | None:
        """Build an uplink and record it in `entry`. Returns None if its nonce may be a repeat."""
        if round in entry.rounds or round in entry.used_before:
            return None
        entry.rounds += (round,)
        if empty:
            return seal_uplink(self._cipher, entry.number, round, None, mask)
        if not entry.transmissions:
            entry.first_round = round
        entry.transmissions += 1
        entry.last_round = round
        if entry.suspicions:
            entry.resent_in += (round,)
        listens = self.listens and not entry.is_resumed
        return seal_uplink(self._cipher, entry.number, round, entry.payload, mask, listens=listens)

    def _is_in(self, ack: Ack, entry: Entry) -> bool:
        if is_keyed(ack.scheme):
            return self._cipher.token(nonce_of(entry.number, ack.round)) in ack
        return self._cipher.device in ack

    def _take_head(self) -> Entry:
        assert self._queue
        entry = self._queue.popleft()
        if not self._queue:
            self._queue = ()
        return entry

    def _outcome(self, entry: Entry, reason: Reason | None) -> Outcome:
        boot, seq = split_number(entry.number)
        return Outcome(
            device=self._cipher.device,
            boot=boot,
            seq=seq,
            reason=reason,
            transmissions=entry.transmissions,
            payload_bytes=len(entry.payload),
            first_round=entry.first_round,
            round=entry.last_round,
            empty_uplinks=len(entry.rounds) - entry.transmissions,
            resent_in=entry.resent_in,
        )
