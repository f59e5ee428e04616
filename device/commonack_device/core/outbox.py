"""A device's unsettled messages under the plain protocol: stop and wait.

the head of the queue, once sent        result
the frame of that round holds it        acked
that frame doesn't, or never comes      sent again, or given up after L transmissions
"""

from collections import deque
from collections.abc import Callable, Container

import msgspec

from commonack.ids import split_number
from commonack.keys import DeviceCipher
from commonack.schemes import SCHEMES
from commonack.schemes.base import Ack
from commonack.wire.uplink import nonce_of, seal_uplink
from commonack_device.core.outcome import Outcome, Reason


class Entry(msgspec.Struct, gc=False, eq=False):
    """An unsettled message."""

    number: int
    payload: bytes
    # The rounds in which an earlier process may have used its number, and those in which this one
    # has. Never using it in one again keeps nonces unique, even if replays turn the clock back.
    barred: Container[int] = ()
    rounds: tuple[int, ...] = ()
    transmissions: int = 0
    # Those that don't count towards L, because the station was away.
    excused: int = 0
    first_round: int | None = None
    last_round: int | None = None
    # The rest serve repair.
    tests: int = 0
    hits: int = 0
    gaps: int = 0
    doubt: float = 1.0
    suspicions: int = 0
    resent_in: tuple[int, ...] = ()


class Outbox:
    """After each `uplink`, its owner calls `test`, `unanswered` or `excuse`, once.

    `settle` is called once for each message.
    """

    __slots__ = ("_cipher", "_max_tx", "_queue", "_settle")

    def __init__(
        self, cipher: DeviceCipher, max_tx: int, settle: Callable[[Outcome], None]
    ) -> None:
        self._cipher = cipher
        self._max_tx = max_tx
        self._settle = settle
        # An empty deque takes 700 bytes, so an idle device has none.
        self._queue: deque[Entry] | tuple[()] = ()

    @property
    def active(self) -> bool:
        """Whether it has something to send."""
        return bool(self._queue)

    @property
    def resting(self) -> bool:
        """Whether it has unsettled messages, but sends nothing until told to `confirm` them."""
        return False

    @property
    def sends_again(self) -> bool:
        """Whether it will send in the coming round, unless a frame acknowledges it first."""
        queue = self._queue
        return bool(queue and (len(queue) > 1 or self._may_send(queue[0])))

    def add(self, entry: Entry) -> None:
        self._queue = self._queue or deque()
        self._queue.append(entry)

    def confirm(self) -> None:
        pass

    def announcement(self, round: int) -> bytes | None:
        """What to send first, if anything, while frames list identifiers. It has no answer."""
        return None

    def uplink(self, round: int) -> bytes | None:
        """What to send in this round, or None to sit it out. Call it only while `active`."""
        assert self._queue
        return self._seal(self._queue[0], round)

    def test(self, ack: Ack) -> None:
        """Take the frame of the round of the last uplink."""
        assert self._queue
        if self._is_in(ack, self._queue[0]):
            self._finish(self._take_head(), None)
        else:
            self.unanswered()

    def unanswered(self) -> None:
        assert self._queue
        if not self._may_send(self._queue[0]):
            self._finish(self._take_head(), Reason.MAX_TX)

    def excuse(self) -> None:
        """The last uplink went to no station, so it doesn't count."""
        assert self._queue
        self._queue[0].excused += 1

    def abandon(self, reason: Reason) -> None:
        while self._queue:
            self._finish(self._take_head(), reason)

    def _may_send(self, entry: Entry) -> bool:
        return entry.transmissions - entry.excused < self._max_tx

    def _seal(self, entry: Entry, round: int, mask: int = 0, empty: bool = False) -> bytes | None:
        if round in entry.rounds or round in entry.barred:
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
        return seal_uplink(self._cipher, entry.number, round, entry.payload, mask)

    def _is_in(self, ack: Ack, entry: Entry) -> bool:
        if SCHEMES[ack.scheme].keyed:
            return self._cipher.token(nonce_of(entry.number, ack.round)) in ack
        return self._cipher.device in ack

    def _take_head(self) -> Entry:
        assert self._queue
        entry = self._queue.popleft()
        self._queue = self._queue or ()
        return entry

    def _finish(self, entry: Entry, reason: Reason | None) -> None:
        boot, seq = split_number(entry.number)
        outcome = Outcome(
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
        self._settle(outcome)
