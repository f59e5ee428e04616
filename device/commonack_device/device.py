"""One device's core: stop-and-wait ARQ. It does no I/O and reads no clock.

A driver calls `submit` with messages, `hear` with each frame that the downlink spares, and `wake`
at `deadline`. The head of the queue moves like this:

    state     event                                   result
    waiting   its deadline                            send; awaiting
    awaiting  the frame of that round holds it        acked
    awaiting  that frame doesn't, or a later frame    waiting, or gave up after L transmissions
    awaiting  its deadline, and no frame has come     the same, and send by the device's own clock
"""

import math
import random
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from commonack import timing
from commonack.ids import NUMBERS, ROUNDS, SEQ_BITS, split_number
from commonack.keys import DeviceCipher, DeviceKey
from commonack.schemes import SCHEMES
from commonack.schemes.base import Ack
from commonack.wire.uplink import check_payload, nonce_of, seal_uplink
from commonack_device.clock import RoundClock
from commonack_device.outcome import Outcome, Reason

# After this many it sends however late it is, so that an overloaded agent still comes to an end.
MAX_DEFERRALS = 8


class Frame(NamedTuple):
    """An authentic frame. It is `believed` unless its contents exceed the cap on ε_fp."""

    ack: Ack
    period: float
    heard_at: float
    believed: bool


class Device:
    """`boot` must be random for each start. `settle` is called once for each message, in order."""

    def __init__(
        self,
        key: DeviceKey,
        *,
        boot: int,
        max_tx: int,
        rng: random.Random,
        settle: Callable[[Outcome], None],
    ) -> None:
        self.id = key.device
        self.clock = RoundClock()
        self.deadline = math.inf
        # How many of its latest wakes came too late to send.
        self.deferrals = 0
        self._cipher = DeviceCipher(key)
        self._max_tx = max_tx
        self._rng = rng
        self._settle = settle
        # An empty deque takes 700 bytes, so an idle device has none.
        self._queue: deque[bytes] | tuple[()] = ()
        self._number = boot << SEQ_BITS
        self._transmissions = 0
        self._awaiting = False
        # The rounds of its last L uplinks. Never sending in one again keeps nonces unique, even
        # if replayed frames turn the clock back.
        self._used_rounds: tuple[int, ...] = ()
        # How many rounds after the clock's the deadline falls.
        self._ahead = 0

    @property
    def pending(self) -> int:
        return len(self._queue)

    @property
    def sends_again(self) -> bool:
        """Whether it will send in the coming round, unless a frame acknowledges it first."""
        left = self._max_tx * len(self._queue) - self._transmissions
        return self.clock.synchronised and left > 0

    def submit(self, payload: bytes, now: float) -> int:
        """Queue a message, and return its number. Raises InputError if it is too long."""
        check_payload(payload)
        if self._queue:
            self._queue.append(payload)
        else:
            self._queue = deque([payload])
            self._plan(now)
        return (self._number + len(self._queue) - 1) % NUMBERS

    def hear(self, frame: Frame) -> None:
        round = frame.ack.round
        if not self.clock.follow(round, frame.period, frame.heard_at):
            return
        if self._awaiting:
            sent_in = self._used_rounds[-1]
            if round == sent_in and frame.believed and self._is_in(frame.ack):
                self._finish(None)
            # The frame that opens that round may arrive late, after the uplink has left.
            elif (round + 1) % ROUNDS != sent_in:
                self._unacknowledged()
        self._plan(frame.heard_at)

    def wake(self, now: float) -> bytes | None:
        """Act on the deadline. Returns an uplink to send at once, if there is one."""
        if now < self.deadline:
            return None
        if self._awaiting:
            self._unacknowledged()
        uplink = None
        if self._queue:
            too_late = now > self._start(self._ahead) + timing.LAST_SEND * self.clock.period
            if too_late and self.deferrals < MAX_DEFERRALS:
                self.deferrals += 1
            else:
                self.deferrals = 0
                uplink = self._transmit((self.clock.round + self._ahead) % ROUNDS)
        self._plan(now)
        return uplink

    def abandon(self, reason: Reason) -> None:
        """Give up every queued message."""
        while self._queue:
            self._finish(reason)
        self.deadline = math.inf

    def _is_in(self, ack: Ack) -> bool:
        keyed = SCHEMES[ack.scheme].keyed
        return (self._cipher.token(nonce_of(self._number, ack.round)) if keyed else self.id) in ack

    def _transmit(self, round: int) -> bytes:
        self._transmissions += 1
        self._awaiting = True
        self._used_rounds = (*self._used_rounds, round)[-self._max_tx :]
        assert self._queue
        return seal_uplink(self._cipher, self._number, round, self._queue[0])

    def _unacknowledged(self) -> None:
        self._awaiting = False
        if self._transmissions == self._max_tx:
            self._finish(Reason.MAX_TX)

    def _finish(self, reason: Reason | None) -> None:
        assert self._queue
        count, size = self._transmissions, len(self._queue.popleft())
        self._queue = self._queue or ()
        first, last = (self._used_rounds[-count], self._used_rounds[-1]) if count else (None, None)
        outcome = Outcome(self.id, *split_number(self._number), reason, count, size, first, last)
        self._number = (self._number + 1) % NUMBERS
        self._transmissions, self._awaiting = 0, False
        self._settle(outcome)

    def _start(self, ahead: int) -> float:
        return self.clock.heard_at + (ahead - 1) * self.clock.period

    def _plan(self, now: float) -> None:
        """Put the deadline at a random time in the first window that it can still use."""
        clock = self.clock
        if not (self._queue and clock.period):
            self.deadline = math.inf
            return
        ahead = max(int((now - clock.heard_at) / clock.period), 0) + 1
        while True:
            low, high = timing.HEARD if ahead == 1 else timing.BLIND
            start = self._start(ahead)
            opens, closes = start + low * clock.period, start + high * clock.period
            if now < closes and (clock.round + ahead) % ROUNDS not in self._used_rounds:
                break
            ahead += 1
        self._ahead = ahead
        opens = now if now > opens else opens
        # One that was put off goes early, so that it isn't put off again.
        self.deadline = opens + (closes - opens) * self._rng.random() / (1 + 3 * self.deferrals)
