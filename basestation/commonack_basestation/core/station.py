"""The station's core. It does no I/O and reads no clock.

A driver passes each datagram to `receive`. At `deadline` it calls `close_round`, sends that round's
`datagrams` and calls `frame_sent`.
"""

from collections import Counter, deque
from collections.abc import Callable, Container, Iterable
from itertools import compress

from commonack.errors import DatagramError
from commonack.ids import ROUNDS, SEQ_BITS, SEQ_MASK, join_number
from commonack.incidents import CHANGED_COPIES, OVERRUNS, SHARED_IDS
from commonack.keys import RootKey
from commonack.schemes.base import Pause, no_pause
from commonack.timing import FRAME_SLACK, after_rounds
from commonack_basestation.core.barring import Barring
from commonack_basestation.core.changed_copies import ChangedCopies
from commonack_basestation.core.closed_round import ClosedRound
from commonack_basestation.core.duplicates import DuplicateFilter
from commonack_basestation.core.framer import Framer
from commonack_basestation.core.inbox import Inbox, Received, Uplink
from commonack_basestation.core.lateness import Lateness
from commonack_basestation.core.message import Message, MessageSink
from commonack_basestation.core.overload import Load, SocketGauge, collision_load
from commonack_basestation.core.rejects import Rejects
from commonack_basestation.core.settings import RoundSettings
from commonack_basestation.core.shared_ids import SharedIds
from commonack_basestation.core.subscriptions import Address

# How many earlier frames a frame's timing is checked against. A device may have set its clock by
# any of them, so a frame that is late relative to any one counts as an overrun.
_OVERRUN_HISTORY = 4


class Station:
    """The station's state machine: it collects uplinks, delivers messages and builds frames.

    `first_round` must be random for each start, so that old uplinks can't be replayed.
    """

    def __init__(
        self,
        key: RootKey,
        settings: RoundSettings,
        sink: MessageSink,
        *,
        first_round: int,
        now: float,
    ) -> None:
        self.incidents: Counter[str] = Counter()
        self.lateness = Lateness()
        self.rejects = Rejects(key)
        self._sink = sink
        # The first round closes at once, since its frame is what lets devices start.
        self.deadline = now
        self.period = settings.round_ms / 1000
        self._sent: deque[float] = deque(maxlen=_OVERRUN_HISTORY)
        self._inbox = Inbox(key, first_round)
        self._channel = settings.uplink
        self._duplicates = DuplicateFilter()
        self._changed_copies = ChangedCopies()
        self._shared_ids = SharedIds()
        self._lists_identifiers = not settings.sizing.scheme.keyed
        self._framer = Framer(key.group, settings)
        self._barring = Barring() if settings.barring else None
        self._socket_gauge = SocketGauge()

    @property
    def open_round(self) -> int:
        return self._inbox.round

    def deny(self, devices: Container[int]) -> None:
        """Replace the set of devices whose uplinks are refused."""
        self._inbox.denied = devices

    def remembers(self, device: int) -> bool:
        """Whether it has decoded a message of this device, and has not had to forget that."""
        return device in self._duplicates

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

    def note_read(self, now: float) -> None:
        """Take the time at which the datagrams given to `receive` were read, for `lateness`."""
        if self._inbox.rounds_behind:
            self.lateness.note(self._inbox.rounds_behind, now)
            self._inbox.rounds_behind = 0

    def note_socket_drops(self, total: int) -> None:
        """Take the number of datagrams that the driver's socket has dropped since it opened."""
        self._socket_gauge.total_drops = total

    def close_round(
        self, time: float, pause: Pause = no_pause, stopwatch: Callable[[], float] = float
    ) -> ClosedRound:
        """End the open round: deliver its new messages, and build its frames.

        `pause` is called between steps, so that the driver can drain its socket. `time` only stamps
        the messages, and `stopwatch` only times the encoding.
        """
        round = self._inbox.round
        received = self._inbox.close_round()
        spared, unresolved_slots = received, 0
        if not self._channel.lossless:
            datagrams = [(u.device, u.size, len(u.payload)) for u in received]
            survives, unresolved_slots = self._channel.receive(datagrams, round)
            spared = list(compress(received, survives))
        pause()
        messages, decoded, changed = self._deliver(spared, round, time)
        shared, suspect_ids = self._shared_ids.find(spared)
        if shared:
            self.incidents[SHARED_IDS] += len(shared)
        pause()
        asking = [uplink for uplink in decoded if uplink.mask or uplink.empty]
        for uplink in asking:
            uplink.gap = not self._holds_all(uplink)
        answered = decoded
        if self._lists_identifiers and suspect_ids:
            # A listed identifier would acknowledge both devices, whichever of them was heard.
            answered = [uplink for uplink in decoded if uplink.device not in suspect_ids]
        probability, overloaded, careful = None, None, False
        if barring := self._barring:
            probability = barring.end_round(self._loads(len(received), spared, unresolved_slots))
            overloaded, careful = barring.cause, barring.at_onset
        started = stopwatch()
        sealed = self._framer.build(round, answered, pause, careful)
        frames, ks, bits, rates, by_frame = zip(*sealed, strict=True)
        return ClosedRound(
            round=round,
            time=time,
            arrived=received,
            spared=spared,
            changed=changed,
            shared=[uplink for uplink in spared if uplink.device in shared] if shared else [],
            rejects=self.rejects.end_round(received),
            decoded=decoded,
            answered=by_frame,
            empty=sum(uplink.empty for uplink in asking),
            gaps=sum(uplink.gap for uplink in asking),
            messages=messages,
            frames=list(frames),
            k=sum(ks),
            bits=sum(bits),
            false_positive_rate=max(rates),
            encoding_seconds=stopwatch() - started,
            unresolved_slots=unresolved_slots,
            announcement=self._framer.announce(round, probability) if probability else None,
            send_probability=probability or 1,
            overloaded=overloaded,
        )

    def frame_sent(self, now: float) -> None:
        """Set the next deadline, and count an overrun if the frame was late.

        A late frame pushes the deadline back, so that devices keep their window for sending.
        """
        self.lateness.round_closed(self.deadline)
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
        self._inbox.round = (self._inbox.round + rounds) % ROUNDS
        self.deadline = after_rounds(self.deadline, self.period, rounds)
        self._sent.clear()

    def _loads(self, from_socket: int, decoded: list[Uplink], unresolved_slots: int) -> list[Load]:
        """The round's load on each resource.

        `from_socket` counts the uplinks before the channel model. Only the socket's gauge may use
        it, and only when there are drops, since a real radio can't count what it didn't decode.
        """
        loads = [self._framer.load(decoded), self._socket_gauge.end_round(from_socket)]
        if contention := self._channel.contention:
            loads.append(collision_load(contention, len(decoded), unresolved_slots))
        return loads

    def _deliver(
        self, uplinks: list[Uplink], round: int, time: float
    ) -> tuple[list[Message], list[Uplink], list[Uplink]]:
        """Give the sink the new messages.

        Returns those that it took, the uplinks that may be acknowledged, and the changed copies.
        """
        new, changed = self._sort_out_copies(uplinks)
        messages = [
            Message(u.device, u.number >> SEQ_BITS, u.number & SEQ_MASK, round, time, u.payload)
            for u in new
        ]
        receipt = self._sink.take(messages)
        refused = {_key_of(uplink) for uplink in new[receipt.taken :]}
        if receipt.changed:
            keys = {(m.device, join_number(m.boot, m.seq)) for m in receipt.changed}
            changed += [uplink for uplink in new if _key_of(uplink) in keys]
            refused |= keys
        # Treat refused messages as never received, so that their retransmissions count as new.
        for key in refused:
            self._duplicates.forget(*key)
        if refused := refused | set(map(_key_of, changed)):
            messages = [m for m, u in zip(messages, new, strict=True) if _key_of(u) not in refused]
            new, uplinks = ([u for u in us if _key_of(u) not in refused] for us in (new, uplinks))
        self._changed_copies.remember(new, changed)
        if changed:
            self.incidents[CHANGED_COPIES] += len(changed)
        return messages, uplinks, changed

    def _sort_out_copies(self, uplinks: list[Uplink]) -> tuple[list[Uplink], list[Uplink]]:
        """Return the uplinks to give the sink, and the changed copies. Duplicates are in neither.

        A duplicate whose first payload is forgotten does go to a sink that can compare it.
        """
        new, changed, admit = [], [], self._duplicates.admit
        for uplink in uplinks:
            if uplink.empty:
                continue
            if admit(uplink.device, uplink.number):
                new.append(uplink)
            elif (same := self._changed_copies.is_same(uplink)) is False:
                changed.append(uplink)
            elif same is None and self._sink.deduplicates:
                new.append(uplink)
        return new, changed

    def _holds_all(self, uplink: Uplink) -> bool:
        """Whether the station has the uplink's own message and all that its mask asks about."""
        device, number, asked = uplink.device, uplink.number, uplink.mask << 1 | 1
        if self._changed_copies.any_changed(device, number, asked):
            return False
        unknown = self._duplicates.unknown(device, number, asked)
        return all(self._sink.holds(device, number) for number in unknown)


def _key_of(uplink: Uplink) -> tuple[int, int]:
    return uplink.device, uplink.number
