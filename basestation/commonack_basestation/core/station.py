"""The station's core: one round, from its uplinks to its frames. It does no I/O and reads no clock.

One rule shapes the core: a frame acknowledges a message only once that message is safe. Making it
safe takes I/O, so the core hands new messages to its driver in a Batch, and gets a Receipt back.
In each round the driver makes these calls:

    receive        authenticates an uplink, and puts it in its round (inbox.py)
    end_round      at `deadline`, applies the channel model, tells new messages from copies
                   (history.py), and returns the new ones as a Batch
    contacts       if downlink messages are waiting, says whose devices were heard (downlinks.py)
    build_frames   takes the receipts, answers repair's questions, measures the load (barring.py),
                   and returns a ClosedRound with the `datagrams` to send (framer.py)
    frame_sent     sets the next deadline

An uplink thus passes up to four stages, and the ClosedRound lists each:

    arrived     it is authentic, and came in its round
    spared      it survived the channel model
    decoded     its message is safe, and is no changed copy of an earlier one
    answered    a frame had room for it

Whatever stops an uplink on the way, its device hears no ACK and sends it again. So nothing here has
to wait or to queue. A driver with a slow disk gives its receipt in a later round, which then
acknowledges the retransmission. A message that a receipt refuses is forgotten, so that its
retransmission counts as new.

A driver that is short of time calls `work_ahead` while the round runs, and may start keeping the
messages that have come so far with `take_batch`.
"""

from collections import Counter, deque
from collections.abc import Callable, Collection, Container, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain, compress

from commonack.errors import DatagramError
from commonack.ids import NUMBERS, ROUNDS, SEQ_BITS, SEQ_MASK, join_number
from commonack.incidents import CHANGED_COPIES, OVERRUNS, SHARED_IDS
from commonack.keys import RootKey
from commonack.timing import FRAME_SLACK, after_rounds
from commonack.wire.reception import read_report
from commonack_basestation.core.barring import Barring, ResourceLoad, SocketGauge, collision_load
from commonack_basestation.core.downlinks import Contact, Dispatcher, Head
from commonack_basestation.core.framer import Framer
from commonack_basestation.core.history import ChangedCopies, DuplicateFilter, SharedIds
from commonack_basestation.core.inbox import Inbox, Lateness, Rejects
from commonack_basestation.core.values import (
    Address,
    Batch,
    ClosedRound,
    Message,
    MessageKey,
    Receipt,
    Received,
    Reject,
    RoundSettings,
    Uplink,
)

# How many earlier frames a frame's timing is checked against. A device may have set its clock by
# any of them, so a frame that is late relative to any one counts as an overrun.
_OVERRUN_HISTORY = 4


@dataclass
class _PendingRound:
    """What is known of a round before its frames are built. ClosedRound explains the fields."""

    number: int
    time: float = 0
    arrived: list[Uplink] = field(default_factory=list)
    spared: list[Uplink] = field(default_factory=list)
    changed: list[Uplink] = field(default_factory=list)
    rejects: list[Reject] = field(default_factory=list)
    unresolved_slots: int = 0
    polls: int = 0
    # The spared uplinks that ask about earlier messages, under repair.
    asking: list[Uplink] = field(default_factory=list)
    # The uplinks with a new message that is in no batch yet.
    new: list[Uplink] = field(default_factory=list)


class Station:
    """The station's state machine: it collects uplinks, hands over messages and builds frames.

    `first_round` must be random for each start, so that old uplinks can't be replayed. `has_store`
    says that the driver recognises a message which it has kept before, so that a doubtful copy can
    be handed over without being delivered twice.
    """

    def __init__(
        self,
        key: RootKey,
        settings: RoundSettings,
        *,
        first_round: int,
        now: float,
        has_store: bool = False,
    ) -> None:
        self.settings = settings
        self.incidents: Counter[str] = Counter()
        self.lateness = Lateness()
        self.rejects = Rejects(key)
        self.period = settings.round_ms / 1000
        # The first round closes at once, since its frame is what lets devices start.
        self.deadline = now
        self._has_store = has_store
        self._is_keyed = settings.sizing.scheme.keyed
        self._channel = settings.uplink

        self._inbox = Inbox(key, first_round)
        self._duplicates = DuplicateFilter()
        self._changed_copies = ChangedCopies()
        self._shared_ids = SharedIds()
        self._barring = Barring() if settings.barring else None
        self._socket_gauge = SocketGauge()
        self._framer = Framer(key.group, settings)
        self._dispatcher = Dispatcher(key.group, settings.sizing.mtu)

        # The open round, and the one between `end_round` and `build_frames`.
        self._round = _PendingRound(first_round)
        self._ended: _PendingRound | None = None
        # The batches that have no receipt yet.
        self._in_flight: list[Batch] = []
        # When the latest frames were sent, the newest first.
        self._sent: deque[float] = deque(maxlen=_OVERRUN_HISTORY)

    @property
    def open_round(self) -> int:
        return self._inbox.round

    @property
    def open_uplinks(self) -> int:
        """How many authentic uplinks the open round has so far."""
        return len(self._inbox)

    def deny(self, devices: Container[int]) -> None:
        """Replace the set of devices whose uplinks are refused."""
        self._inbox.denied = devices

    def remembers(self, device: int) -> bool:
        """Whether it has decoded a message of this device, and has not had to forget that."""
        return device in self._duplicates

    def forget_messages(self) -> None:
        """Treat each message from now on as new. Call it if kept messages have been lost."""
        self._duplicates = DuplicateFilter()

    def receive(self, datagram: bytes, source: Address | None = None) -> None:
        """Take any datagram. All but fresh, authentic uplinks are just counted in `incidents`."""
        self.receive_all([(datagram, source)])

    def receive_all(self, batch: Iterable[Received]) -> None:
        """Like `receive` for each datagram, but faster."""
        for datagram, source in self._inbox.add_usual(batch):
            try:
                self._inbox.add(datagram, source)
            except DatagramError as error:
                self.incidents[error.reason] += 1
                self._socket_gauge.note_rejected(len(datagram))
                self.rejects.add(error, datagram, source, self._inbox.round)

    def receive_report(self, datagram: bytes, source: Address | None = None) -> bool:
        """Take a datagram that `is_report`, and return whether to answer it."""
        try:
            reception, uplink, asks_for_answer = read_report(datagram)
        except DatagramError as error:
            self.incidents[error.reason] += 1
            return False
        return self._inbox.add_reception(reception, uplink, source) and asks_for_answer

    def note_read(self, now: float) -> None:
        """Take the time at which the datagrams given to `receive` were read, for `lateness`."""
        if self._inbox.rounds_behind:
            self.lateness.note(self._inbox.rounds_behind, now)
            self._inbox.rounds_behind = 0

    def note_socket_drops(self, total: int) -> None:
        """Take the number of datagrams that the driver's socket has dropped since it opened."""
        self._socket_gauge.total_drops = total

    def work_ahead(self) -> int:
        """Find the new messages among the uplinks so far. Returns how many await a batch.

        Nothing can be done ahead if uplinks collide, since each one's fate depends on all the rest.
        Nor is a batch due while gateways report receptions, since more of those may follow.
        """
        if not (self._channel.contention or self._ended):
            self._process_arrivals()
        return 0 if self._inbox.has_receptions else len(self._round.new)

    def take_batch(self, time: float) -> Batch:
        """Hand over the new messages that `work_ahead` has found, stamped with `time`."""
        return self._hand_over(time, questions=[])

    def end_round(self, time: float) -> Batch:
        """End the open round, and hand over the rest of its new messages, stamped with `time`.

        Uplinks for the next round may be received before `build_frames` is called.
        """
        self._process_arrivals()
        self._inbox.attach_receptions()
        ended = self._ended = self._round
        ended.time = time
        ended.rejects = self.rejects.end_round(ended.arrived)
        questions = [key for uplink in ended.asking for key in self._unknown(uplink)]
        batch = self._hand_over(time, questions)
        self.lateness.round_closed(self.deadline)
        self._inbox.open_next_round()
        self._round = _PendingRound(self._inbox.round)
        return batch

    def contacts(self, waiting: Collection[int]) -> list[Contact]:
        """The ended round's uplinks from those devices that have a downlink message `waiting`."""
        assert self._ended, "no round has ended"
        return self._dispatcher.contacts(self._ended.spared, waiting)

    def build_frames(
        self,
        receipts: Iterable[Receipt],
        stopwatch: Callable[[], float] = lambda: 0.0,
        heads: Sequence[Head] = (),
    ) -> ClosedRound:
        """Build the frames of the round that has ended. `stopwatch` only times the encoding.

        `receipts` are those that the driver has got since the last call, for batches of any round.
        `heads` are the downlink messages that the queue has returned for this round's `contacts`.
        """
        assert self._ended, "no round has ended"
        ended, self._ended = self._ended, None
        receipts = list(receipts)
        messages, unsafe = self._read_receipts(receipts, ended)
        spared = decoded = ended.spared
        asking = ended.asking
        if unsafe:
            decoded = [u for u in spared if (u.device, u.number) not in unsafe]
            asking = [u for u in asking if (u.device, u.number) not in unsafe]
        held = {key for receipt in receipts for key in receipt.held}
        for uplink in asking:
            uplink.gap = not self._holds_all(uplink, held, unsafe)

        shared, suspect_ids = self._shared_ids.find(spared)
        if shared:
            self.incidents[SHARED_IDS] += len(shared)
        answered = decoded
        if suspect_ids and not self._is_keyed:
            # A listed identifier would acknowledge both devices, whichever of them was heard.
            answered = [uplink for uplink in decoded if uplink.device not in suspect_ids]

        probability, overloaded, careful = None, None, False
        if barring := self._barring:
            probability = barring.end_round(self._loads(ended))
            overloaded, careful = barring.cause, barring.at_onset

        to_tell = self._dispatcher.choose(heads, spared, ended.number) if heads else []
        started = stopwatch()
        sealed = self._framer.build(ended.number, answered, to_tell, careful=careful)
        frames, ks, bits, rates, by_frame, told = zip(*sealed, strict=True)
        downlinks, held_back = self._dispatcher.seal(chain(*told), ended.number)
        repairing = [uplink for uplink in asking if not uplink.is_poll]
        return ClosedRound(
            round=ended.number,
            time=ended.time,
            arrived=ended.arrived,
            spared=spared,
            changed=ended.changed,
            shared=[uplink for uplink in spared if uplink.device in shared] if shared else [],
            rejects=ended.rejects,
            decoded=decoded,
            answered=by_frame,
            empty=sum(uplink.empty for uplink in repairing),
            gaps=sum(uplink.gap for uplink in repairing),
            messages=messages,
            frames=list(frames),
            k=sum(ks),
            bits=sum(bits),
            false_positive_rate=max(rates),
            encoding_seconds=stopwatch() - started,
            unresolved_slots=ended.unresolved_slots,
            announcement=self._framer.announce(ended.number, probability) if probability else None,
            send_probability=probability or 1,
            overloaded=overloaded,
            polls=ended.polls,
            notices=len(downlinks) if self._is_keyed else 0,
            downlinks=downlinks,
            held_back=held_back,
        )

    def frame_sent(self, now: float) -> None:
        """Set the next deadline, and count an overrun if the frame was late.

        A late frame pushes the deadline back, so that devices keep their window for sending.
        """
        slack = FRAME_SLACK * self.period
        self.deadline = max(self.deadline, now - slack) + self.period
        # A steady delay is harmless, since devices set their clocks by the frames themselves.
        expected = (sent + n * self.period for n, sent in enumerate(self._sent, 1))
        if now > min(expected, default=now) + slack:
            self.incidents[OVERRUNS] += 1
            self._sent.clear()
        self._sent.appendleft(now)

    @property
    def is_idle(self) -> bool:
        """Whether a round without uplinks would change nothing but the round and the deadline."""
        return self._inbox.is_empty and not (self._barring and self._barring.cause)

    def skip_rounds(self, rounds: int) -> None:
        """Pass over rounds without uplinks or frames, as a simulator may while `is_idle`."""
        self._round.number = self._inbox.round = (self._inbox.round + rounds) % ROUNDS
        self.deadline = after_rounds(self.deadline, self.period, rounds)
        self._sent.clear()

    def _loads(self, ended: _PendingRound) -> list[ResourceLoad]:
        """The round's load on each resource.

        Only the socket's gauge may count the uplinks before the channel model, and only when there
        are drops, since a real radio can't count what it didn't decode.
        """
        loads = [self._framer.load(ended.spared), self._socket_gauge.end_round(len(ended.arrived))]
        if contention := self._channel.contention:
            loads.append(collision_load(contention, len(ended.spared), ended.unresolved_slots))
        return loads

    def _process_arrivals(self) -> None:
        """Apply the channel model to the uplinks since the last call, and find the new messages."""
        round = self._round
        spared = arrived = self._inbox.after(len(round.arrived))
        if not self._channel.lossless:
            datagrams = [(u.device, u.size, len(u.payload)) for u in arrived]
            survives, round.unresolved_slots = self._channel.receive(datagrams, round.number)
            spared = list(compress(arrived, survives))
        round.arrived += arrived
        round.spared += spared
        # This loop runs for every uplink, so it uses local names.
        new, admit, is_keyed = [], self._duplicates.admit, self._is_keyed
        for uplink in spared:
            if is_keyed:
                uplink.token = uplink.cipher.token(uplink.nonce)
            if (uplink.mask or uplink.empty) and uplink.confirms is None:
                round.asking.append(uplink)
            if uplink.empty:
                round.polls += uplink.is_poll
                continue
            if admit(uplink.device, uplink.number):
                new.append(uplink)
            elif (same := self._changed_copies.is_same(uplink)) is False:
                round.changed.append(uplink)
            elif same is None and self._has_store:
                # The first payload is forgotten, so only the store can compare this one.
                new.append(uplink)
        self._changed_copies.note_new(new)
        round.new += new

    def _hand_over(self, time: float, questions: list[MessageKey]) -> Batch:
        round = self._round.number
        new, self._round.new = self._round.new, []
        messages = [
            Message(
                u.device, u.number >> SEQ_BITS, u.number & SEQ_MASK, round, time, u.payload, u.radio
            )
            for u in new
        ]
        batch = Batch(messages, questions)
        if messages:
            self._in_flight.append(batch)
        return batch

    def _read_receipts(
        self, receipts: list[Receipt], ended: _PendingRound
    ) -> tuple[list[Message], set[MessageKey]]:
        """Return the round's new messages that are safe, and the keys of all that are not."""
        safe: list[Message] = []
        refused: set[MessageKey] = set()
        changed: set[MessageKey] = set()
        for receipt in receipts:
            messages = receipt.batch.messages
            self._in_flight = [batch for batch in self._in_flight if batch is not receipt.batch]
            refused.update(map(_key_of, messages[receipt.taken :]))
            changed.update(map(_key_of, receipt.changed))
            if messages and messages[0].round == ended.number:
                safe += messages[: receipt.taken]
        # Treat these as never received, so that their retransmissions count as new.
        for key in refused | changed:
            self._duplicates.forget(*key)
        changed |= {(u.device, u.number) for u in ended.changed}
        if changed:
            safe = [message for message in safe if _key_of(message) not in changed]
            ended.changed = [u for u in ended.spared if (u.device, u.number) in changed]
            self.incidents[CHANGED_COPIES] += len(changed)
            self._changed_copies.note_changed(changed)
        waiting = {_key_of(message) for batch in self._in_flight for message in batch.messages}
        return safe, refused | changed | waiting

    def _unknown(self, uplink: Uplink) -> list[MessageKey]:
        """The messages that an uplink asks about, its own included, that are not remembered."""
        numbers = self._duplicates.unknown(uplink.device, uplink.number, uplink.asked)
        return [(uplink.device, number) for number in numbers]

    def _holds_all(self, uplink: Uplink, held: set[MessageKey], unsafe: set[MessageKey]) -> bool:
        """Whether the uplink's own message is safe, and all that its mask asks about."""
        device, number, asked = uplink.device, uplink.number, uplink.asked
        if self._changed_copies.any_changed(device, number, asked):
            return False
        if unsafe and any(
            asked >> i & 1 and (device, (number - i) % NUMBERS) in unsafe
            for i in range(asked.bit_length())
        ):
            return False
        return held.issuperset(self._unknown(uplink))


def _key_of(message: Message) -> MessageKey:
    return message.device, join_number(message.boot, message.seq)
