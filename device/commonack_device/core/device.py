"""One device's core. It does no I/O and reads no clock.

Theory of operation
-------------------

A station divides time into rounds, and ends each with one frame that acknowledges all the uplinks
that it decoded in that round. A device learns the rounds from those frames, so it sends nothing
before it has heard one. It then sends at most one uplink in a round, and tests the frame of that
round, and no other, for its ACK. Without one it sends again, up to L times.

Four parts share that work:

- `FrameCheck` (frames.py) turns a datagram into a `HeardDatagram`, or says why it is dropped. It
  stands outside the `Device`, so that a fleet can check a datagram once for all its devices.
- The `Scheduler` (scheduler.py) decides when: the round and the time of the next uplink, and the
  times at which the receiver must be on.
- The `Outbox` (outbox.py, or repair.py under `--repair`) decides what: the next uplink's bytes, and
  what an answer means for the messages.
- The `Mailbox` (mailbox.py), if the device receives, takes downlink messages. Its polls and
  confirmations are uplinks too, which are scheduled and tested as the outbox's are.

A driver gives the device its messages with `submit`, passes it each datagram that reaches it with
`hear`, and calls `wake` at its `deadline`. The last two return events, on which the driver acts.

    state     input                              result
    waiting   its deadline                       send; awaiting. Or sit the round out; waiting
    awaiting  the frame of that round            the outbox tests it; waiting
    awaiting  a later frame                      unanswered; waiting
    awaiting  its deadline, and no frame yet     unanswered, and send by the device's own clock

Every message ends in exactly one `Outcome`.
"""

import math
import random
from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from commonack.ids import NUMBERS, ROUNDS, SEQ_BITS
from commonack.keys import DeviceCipher, DeviceKey
from commonack.schemes.base import DEFAULT_MAX_FP, Ack
from commonack.wire.control import Announcement
from commonack.wire.downlink import SealedDownlink
from commonack.wire.uplink import check_payload, read_question, read_uplink_header
from commonack_device.core.frames import HeardFrame
from commonack_device.core.mailbox import DownlinkReady, Mailbox, PolledRounds
from commonack_device.core.outbox import Entry, Outbox, Outcome, Reason
from commonack_device.core.repair import RepairingOutbox
from commonack_device.core.scheduler import FAST_LINK, RadioSettings, Scheduler


class ProtocolSettings(NamedTuple):
    """The options that affect a device's protocol. `confirm` is None without repair.

    The core takes this in place of a DeviceConfig, which reads the files of channel models.
    """

    max_tx: int
    confirm: float | None = None
    max_fp: float = DEFAULT_MAX_FP
    backoff: bool = False


class UplinkReady(msgspec.Struct, frozen=True, gc=False):
    """A datagram that `device` must send at once, at `time`. It is sealed for that `round`.

    `is_poll` says that it is a poll or a confirmation, and so belongs to no message.
    """

    device: int
    datagram: bytes
    round: int
    time: float
    is_poll: bool = False


class UplinkDeferred(msgspec.Struct, frozen=True, gc=False):
    """The device was woken too late in its round, and keeps its uplink for the next."""


DeviceEvent = UplinkReady | UplinkDeferred | Outcome | DownlinkReady


class Device:
    """One device's state machine. `boot` must be random for each start.

    Attributes:
        deadline: when to call `wake`; infinity if only a frame or a message can change anything.
        mailbox: None until the device first receives.
    """

    __slots__ = (
        "_awaiting",
        "_cipher",
        "_next_number",
        "_polled",
        "_settings",
        "deadline",
        "id",
        "mailbox",
        "outbox",
        "scheduler",
    )

    def __init__(
        self,
        key: DeviceKey,
        settings: ProtocolSettings,
        *,
        boot: int,
        rng: random.Random,
        radio: RadioSettings = FAST_LINK,
    ) -> None:
        self.id = key.device
        self.deadline = math.inf
        self.mailbox: Mailbox | None = None
        cipher = self._cipher = DeviceCipher(key)
        if settings.confirm is None:
            self.outbox = Outbox(cipher, settings.max_tx)
        else:
            self.outbox = RepairingOutbox(cipher, settings.max_tx, settings.confirm, rng)
        self.scheduler = Scheduler(self.outbox, radio, rng)
        self._settings = settings
        self._next_number = boot << SEQ_BITS
        # Whether the last uplink's frame is still to come, and whether the mailbox sent it.
        self._awaiting = self._polled = False

    @property
    def is_active(self) -> bool:
        """Whether the device has an uplink to send."""
        return self.outbox.is_active() or bool(self.mailbox and self.mailbox.polls_left)

    def new_entry(self, payload: bytes) -> Entry:
        """Give a message its number. Raises InputError if the payload is too long."""
        check_payload(payload)
        entry = Entry(self._next_number, payload)
        self._next_number = (entry.number + 1) % NUMBERS
        if mailbox := self.mailbox:
            entry.used_before, mailbox.polled_rounds = mailbox.polled_rounds, PolledRounds()
        return entry

    def submit(self, entry: Entry, now: float) -> None:
        self.outbox.add(entry)
        if self.deadline == math.inf:
            self.deadline = self.scheduler.plan(now, awaiting=self._awaiting)

    def confirm(self, now: float) -> None:
        """Stop waiting for a next message, and confirm the held ones with empty uplinks."""
        self.outbox.confirm()
        self.deadline = self.scheduler.plan(now, awaiting=self._awaiting)

    def set_receiving(self, *, on: bool) -> None:
        """Say whether the application takes downlink messages from now on."""
        if self.mailbox is None:
            self.mailbox = self.scheduler.mailbox = Mailbox(self._cipher, self._settings.max_tx)
        self.mailbox.is_on = on

    def ask(self, now: float) -> None:
        """Poll for a downlink message, unless an uplink that listens is to be sent anyway."""
        assert self.mailbox
        self.mailbox.ask()
        if self.deadline == math.inf:
            self.deadline = self.scheduler.plan(now, awaiting=self._awaiting)

    def settle_downlink(self, now: float, *, kept: bool) -> None:
        """Take the application's word on the last `DownlinkReady`."""
        assert self.mailbox
        self.mailbox.settle(kept=kept)
        if self.deadline == math.inf:
            self.deadline = self.scheduler.plan(now, awaiting=self._awaiting)

    def take_downlink(self, sealed: SealedDownlink, now: float) -> Sequence[DeviceEvent]:
        """Take a downlink message. Raises DatagramError unless it is authentic and fresh."""
        assert self.mailbox
        ready = self.mailbox.take(sealed, now, self.scheduler.clock.period)
        # The message shows that the station has heard the poll, so its frame is not needed.
        if self._polled:
            self._awaiting = False
        self.scheduler.expect_message(is_coming=False)
        self.deadline = self.scheduler.plan(now, awaiting=self._awaiting)
        return [ready] if ready else []

    def hear(self, heard: HeardFrame | Announcement) -> Sequence[DeviceEvent]:
        """Obey an announcement, or follow a frame and test it for the last uplink's ACK."""
        if not isinstance(heard, HeardFrame):
            self.scheduler.announcement = heard
            return []
        if not self.scheduler.follow(heard):
            return []
        outcomes = []
        round, sent_in = heard.ack.round, self.scheduler.last_round
        # The frame that opens the uplink's round may arrive late, after the uplink has left.
        if self._awaiting and (round + 1) % ROUNDS != sent_in:
            is_answer = round == sent_in and heard.false_positive_rate <= self._settings.max_fp
            if is_answer and self.mailbox and self.mailbox.expects_message(heard.ack):
                self.scheduler.expect_message(is_coming=True)
            outcomes = self._conclude(heard.ack if is_answer else None)
        self.deadline = self.scheduler.plan(heard.heard_at, awaiting=self._awaiting)
        return outcomes

    def wake(self, now: float) -> Sequence[DeviceEvent]:
        """Act on the deadline, if it has come."""
        if now < self.deadline:
            return []
        scheduler = self.scheduler
        scheduler.woke(now)
        events: list[DeviceEvent] = []
        if self._awaiting:
            events += self._conclude(None)
        if self.is_active and not scheduler.sits_out():
            if scheduler.defers(now):
                events.append(UplinkDeferred())
            elif uplink := self._transmit(scheduler.round, now):
                events.append(uplink)
        self.deadline = scheduler.plan(now, awaiting=self._awaiting, soonest=scheduler.ahead + 1)
        return events

    def excuse_silence(self, next_heard: int) -> None:
        """Don't count the last uplink towards L if its round's frame never came, for any device.

        `next_heard` is the round of the first frame after the silence.
        """
        if self._awaiting and next_heard != self.scheduler.last_round:
            self._awaiting = False
            if not self._polled:
                self.outbox.excuse()

    def supersede(self) -> list[Outcome]:
        """Give up the messages that have no ACK yet. If there were any, `submit` or `confirm`."""
        outcomes = self.outbox.drop_queue(Reason.SUPERSEDED)
        if outcomes:
            self._cancel_plan()
        return outcomes

    def abandon(self, reason: Reason) -> list[Outcome]:
        """Give up every unsettled message."""
        self._cancel_plan()
        if self.mailbox:
            self.mailbox.stop_asking()
        if self.scheduler.sleep:
            self.scheduler.sleep.turn_off()
        return self.outbox.abandon(reason)

    def _conclude(self, ack: Ack | None) -> list[Outcome]:
        """End the wait for the last uplink's frame. `ack` is None if no usable frame came."""
        self._awaiting = False
        if self.mailbox and self._polled:
            if ack is None:
                self.mailbox.unanswered()
            else:
                self.mailbox.test(ack)
            return []
        outcomes = self.outbox.unanswered() if ack is None else self.outbox.test(ack)
        if self._settings.backoff:
            self.scheduler.back_off(self.outbox.tries)
        return outcomes

    def _transmit(self, round: int, now: float) -> UplinkReady | None:
        mailbox, introduction = self.mailbox, None
        # A confirmation goes ahead of messages. A mere poll doesn't, since their uplinks listen.
        self._polled = bool(mailbox and (mailbox.to_confirm or not self.outbox.is_active()))
        if mailbox and self._polled:
            datagram = self._poll(mailbox, round, now)
        else:
            self.outbox.listens = bool(mailbox and mailbox.listens)
            introduction = self.outbox.introduction(round) if self.scheduler.hears_lists else None
            datagram = introduction or self.outbox.uplink(round)
            if mailbox and datagram and read_question(datagram).listens:
                mailbox.stop_asking()
                mailbox.note_listening(read_uplink_header(datagram)[2], round, now)
        if datagram is None:
            return None
        self._awaiting = introduction is None
        self.scheduler.sent(len(datagram), now)
        return UplinkReady(self.id, datagram, round, now, is_poll=self._polled)

    def _poll(self, mailbox: Mailbox, round: int, now: float) -> bytes | None:
        if mailbox.polled_rounds.is_full:
            # Skip the number, so that the rounds in which it was used may be forgotten.
            self.new_entry(b"")
        return mailbox.poll(self._next_number, round, now)

    def _cancel_plan(self) -> None:
        self._awaiting = False
        self.deadline = math.inf
        self.scheduler.pause = 0
