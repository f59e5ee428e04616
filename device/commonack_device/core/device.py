"""One device's core: when it sends, and which frame it tests. It does no I/O and reads no clock.

A driver calls `submit` with messages, `hear` with each frame that reaches the device, and `wake` at
`deadline`. The device's outbox decides what is sent, and what an answer means. Its pacing decides
which rounds it sits out, and takes the station's announcements. On a slow radio, its `radio` picks
the times for sending, and says when the receiver must be on.

    state     event                              result
    waiting   its deadline                       send; awaiting. Or sit the round out; waiting
    awaiting  the frame of that round            the outbox tests it; waiting
    awaiting  a later frame                      unanswered; waiting
    awaiting  its deadline, and no frame yet     unanswered, and send by the device's own clock
"""

import math
import random
from collections.abc import Callable
from typing import NamedTuple

from commonack import timing
from commonack.ids import NUMBERS, ROUNDS, SAME_START, SEQ_BITS
from commonack.keys import DeviceCipher, DeviceKey
from commonack.schemes import is_keyed
from commonack.schemes.base import Ack
from commonack.wire.uplink import check_payload
from commonack_device.core.frames import ProtocolSettings, RoundClock
from commonack_device.core.outbox import Entry, Outbox, Outcome, Reason
from commonack_device.core.repair import RepairingOutbox
from commonack_device.core.scheduler import Pacing, RadioSettings, SlowRadio, send_probability

# The most times in a row that a device defers an uplink because it woke too late. It then sends
# however late it is, so that an overloaded agent still finishes.
MAX_DEFERRALS = 8


class HeardFrame(NamedTuple):
    """An authentic frame and its timing. `believed` is False if its ε_fp exceeds the cap."""

    ack: Ack
    period: float
    heard_at: float
    believed: bool


class Device:
    """One device's timing state machine, which owns its round clock and its outbox.

    `boot` must be random for each start. `settle` is called once with each message's outcome.
    """

    __slots__ = (
        *(
            "_ahead",
            "_awaiting",
            "_backoff",
            "_frames_are_keyed",
            "_furthest_round",
            "_next_number",
        ),
        *(
            "_rng",
            "clock",
            "deadline",
            "deferrals",
            "id",
            "last_round",
            "outbox",
            "pacing",
            "radio",
        ),
    )

    def __init__(
        self,
        key: DeviceKey,
        settings: ProtocolSettings,
        *,
        boot: int,
        rng: random.Random,
        settle: Callable[[Outcome], None],
        radio: RadioSettings | None = None,
    ) -> None:
        self.id = key.device
        self.clock = RoundClock()
        self.deadline = math.inf
        # How many wake-ups in a row have come too late in the round to send.
        self.deferrals = 0
        self.last_round: int | None = None
        plain = DeviceCipher(key), settings.max_tx, settle
        self.outbox = (
            Outbox(*plain)
            if settings.confirm is None
            else RepairingOutbox(*plain, settings.confirm, rng)
        )
        self.pacing = Pacing(rng)
        self.radio = SlowRadio(radio, rng) if radio else None
        self._backoff = settings.backoff
        self._rng = rng
        self._next_number = boot << SEQ_BITS
        self._awaiting = False
        self._furthest_round: int | None = None
        self._frames_are_keyed = True
        # The deadline falls in round `clock.round + _ahead`.
        self._ahead = 0

    @property
    def sends_again(self) -> bool:
        """Whether the device will send in the coming round, unless it is acknowledged first."""
        return self.clock.synchronised and self.outbox.sends_again and not self.pacing.pause

    def new_entry(self, payload: bytes) -> Entry:
        """Give a message its number. Raises InputError if the payload is too long."""
        check_payload(payload)
        entry = Entry(self._next_number, payload)
        self._next_number = (entry.number + 1) % NUMBERS
        return entry

    def submit(self, entry: Entry, now: float) -> None:
        self.outbox.add(entry)
        if self.deadline == math.inf:
            self._plan(now)

    def supersede(self) -> bool:
        """Give up the messages that have no ACK yet, and return whether there were any.

        If so, the caller must then call `submit` or `confirm`.
        """
        if had_any := self.outbox.drop_queue(Reason.SUPERSEDED):
            self._awaiting, self.deadline, self.pacing.pause = False, math.inf, 0
        return had_any

    def listens(self, start: float, end: float) -> bool:
        """Whether the receiver is on for all of this time."""
        return not self.radio or any(on <= start and end <= off for on, off in self.radio.listening)

    def confirm(self, now: float) -> None:
        """Stop waiting for a next message, and confirm the held ones with empty uplinks."""
        self.outbox.confirm()
        self._plan(now)

    def hear(self, frame: HeardFrame) -> None:
        """Follow a frame, test it against any uplink that awaits it, and plan the next send."""
        round, keyed = frame.ack.round, is_keyed(frame.ack.scheme)
        if self.radio and not self.radio.admits(keyed):
            return
        if not self.clock.follow(round, frame.period, frame.heard_at):
            return
        self._frames_are_keyed = keyed
        # The frame that opens the uplink's round may arrive late, after the uplink has left.
        if self._awaiting and (round + 1) % ROUNDS != self.last_round:
            self._conclude(frame.ack if round == self.last_round and frame.believed else None)
        self._plan(frame.heard_at)

    def wake(self, now: float) -> bytes | None:
        """Act on the deadline. Returns an uplink to send at once, if there is one."""
        if now < self.deadline:
            return None
        if self.radio:
            self.radio.woke(now)
        if self._awaiting:
            self._conclude(None)
        uplink = None
        if self.outbox.active:
            round = (self.clock.round + self._ahead) % ROUNDS
            if self.pacing.sits_out(round):
                self.deferrals = 0
            elif self._is_too_late(now) and self.deferrals < MAX_DEFERRALS:
                self.deferrals += 1
            else:
                self.deferrals = 0
                uplink = self._transmit(round)
        if uplink and self.radio:
            self.radio.sent(len(uplink), now)
        self._plan(now, self._ahead + 1)
        return uplink

    def excuse_silence(self, next_heard: int) -> None:
        """Don't count the last uplink towards L if its round's frame never came, for any device.

        `next_heard` is the round of the first frame after the silence.
        """
        if self._awaiting and next_heard != self.last_round:
            self._awaiting = False
            self.outbox.excuse()

    def abandon(self, reason: Reason) -> None:
        """Give up every unsettled message."""
        self.outbox.abandon(reason)
        self._awaiting, self.deadline, self.pacing.pause = False, math.inf, 0
        if self.radio:
            self.radio.rest()

    def _conclude(self, ack: Ack | None) -> None:
        """End the wait for the last uplink's frame. `ack` is None if no usable frame came."""
        self._awaiting = False
        if ack is None:
            self.outbox.unanswered()
        else:
            self.outbox.test(ack)
        if self._backoff:
            self.pacing.back_off(self.outbox.tries)

    def _is_too_late(self, now: float) -> bool:
        start, period = self._start(self._ahead), self.clock.period
        if self.radio:
            return self.radio.is_too_late(now - start, period, self.outbox.longest_uplink)
        return now > start + timing.LAST_SEND * period

    def _transmit(self, round: int) -> bytes | None:
        introduction = None if self._frames_are_keyed else self.outbox.introduction(round)
        if uplink := introduction or self.outbox.uplink(round):
            self._awaiting = not introduction
            self.last_round = round
            if not self._rounds_spent(round):
                self._furthest_round = round
        return uplink

    def _rounds_spent(self, round: int) -> int:
        """How many rounds, from `round` on, the device may already have sent in."""
        if self._furthest_round is None:
            return 0
        behind = (self._furthest_round - round) % ROUNDS
        return behind + 1 if behind < SAME_START else 0

    def _start(self, ahead: int) -> float:
        """The time at which round `clock.round + ahead` starts."""
        return self.clock.heard_at + (ahead - 1) * self.clock.period

    def _plan(self, now: float, soonest: int = 1) -> None:
        """Set the deadline to a random time in the first send window that is still usable."""
        clock = self.clock
        if not (clock.period and self.outbox.active):
            self.deadline = math.inf
            if self.radio and self.outbox.active:
                self.radio.await_first_frame(now)
            elif self.radio:
                self.radio.rest()
            return
        ahead = int((now - clock.heard_at) / clock.period) + 1
        ahead = soonest if soonest > ahead else ahead
        # Skip the rounds already sent in. A stalled station falls behind the device's clock and
        # still holds its uplinks for them, and a list of identifiers can't say which of two it
        # answers.
        if not self._frames_are_keyed:
            ahead += self._rounds_spent(clock.round + ahead)
        if self.radio:
            self._plan_for_radio(self.radio, now, ahead)
            return
        while True:
            low, high = timing.HEARD if ahead == 1 else timing.BLIND
            start = clock.heard_at + (ahead - 1) * clock.period
            opens, closes = start + low * clock.period, start + high * clock.period
            if now < closes and (clock.round + ahead) % ROUNDS != self.last_round:
                break
            ahead += 1
        self._ahead = ahead
        opens = now if now > opens else opens
        # After a deferral, aim early in the window, so that the uplink isn't deferred again.
        self.deadline = opens + (closes - opens) * self._rng.random() / (1 + 3 * self.deferrals)

    def _plan_for_radio(self, radio: SlowRadio, now: float, soonest: int) -> None:
        clock, last_sent = self.clock, None
        if self.last_round is not None:
            last_sent = (self.last_round - clock.round) % ROUNDS
        self._ahead, self.deadline = radio.plan(
            clock,
            now,
            soonest=soonest + (soonest == last_sent),
            awaited=last_sent if self._awaiting else None,
            barred=send_probability(self.pacing.announcement, clock.round + soonest) < 1,
            size=self.outbox.longest_uplink,
        )
