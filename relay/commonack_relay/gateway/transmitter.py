"""The sending half of the core: the gateways take turns on one channel, within their duty cycles.

A packet is timed by its gateway's clock if there is a recent reading of that. Otherwise the gateway
is asked to send it at once, just before its turn. Either request leaves earlier by the time that it
takes to reach the gateway, which the gateway's answers show. A packet that meets another network's,
or that is refused for its time, gets a later turn if the round has room.
"""

import math
from bisect import insort
from collections import Counter, deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter
from typing import Generic, NamedTuple, TypeVar

from commonack import timing
from commonack.incidents import CROWDED_ROUNDS, MISSING_TX_ACKS, TX_ERRORS
from commonack.lora.downlink import (
    GAP,
    LATEST_FRAME,
    LEAD,
    Allowance,
    Booking,
    DownlinkSchedule,
    HeldBack,
)
from commonack.lora.packets import PROPRIETARY
from commonack.wire.frame import round_ms_at_least
from commonack_device.core.frames import RoundClock
from commonack_device.core.fresh_frames import DueMessage
from commonack_relay.gateway.sharing import OtherTraffic

# The refusals that another time may mend. Both protocols have the packet forwarder's names.
_MISTIMED = "TOO_LATE", "TOO_EARLY"
_BEACON = "COLLISION_BEACON"
_OCCUPIED = "COLLISION_PACKET", _BEACON
# The most turns that one packet gets. For the shortest frames they span a beacon's 2.12 s.
_MOST_TURNS = 10
# A packet that is to go "at once" leaves this many seconds later. Older gateways wait longer.
_IMMEDIATE_DELAY, _LONGEST_IMMEDIATE_DELAY = 0.08, 1.0
# How long a gateway's answer to a request is waited for.
_ANSWER_SECONDS = 2.0
# A reading of a gateway's clock is used for this long. The gateway may restart its clock unnoticed,
# and then accepts a packet for the wrong time.
_CLOCK_SECONDS = 30
# After a packet was refused for its time, its gateway's clock is not used for this long.
_DISTRUST_SECONDS = 60
# How many round trips are remembered. The latency is rounded to steps of so many seconds, so that
# a gateway keeps its place in the round, and is 0 for a path that LEAD already allows for.
_ROUND_TRIPS, _LATENCY_STEP = 8, 0.025
# The send window that the manual advises for LoRa.
_ADVISED_WINDOW = 0.85
# The least duty cycle of an allowance, which is too little for any packet.
_NO_DUTY = 1e-9

# Whatever a back end needs to reach one gateway.
Route = TypeVar("Route")


class ClockTime(NamedTuple):
    """A time by a gateway's clock: `seconds` after the packet that came with this `reading`."""

    reading: bytes
    seconds: float


@dataclass(slots=True)
class Gateway(Generic[Route]):
    """What is known of one gateway. Its allowance outlasts its restarts and changes of route."""

    eui: int
    allowance: Allowance
    others: OtherTraffic
    route: Route | None = None
    connected_until: float = -math.inf
    heard_at: float = -math.inf
    # The last reading of its clock, and our time then.
    clock: bytes | None = None
    clock_read_at: float = -math.inf
    clock_distrusted_until: float = -math.inf
    # The seconds from each of the last requests to its answer.
    round_trips: deque[float] = field(default_factory=partial(deque, maxlen=_ROUND_TRIPS))
    # Why it was not asked to send the last frame, and why it refused the last packet, if so.
    held_back: str | None = None
    refusal: str | None = None
    # Whether it has ever accepted a packet, and how many requests in a row have had no answer.
    has_accepted: bool = False
    unanswered: int = 0

    def is_connected(self, now: float) -> bool:
        return now < self.connected_until

    @property
    def problem(self) -> str | None:
        """Why there is no evidence that its frames leave, or None if there is."""
        if self.held_back:
            return self.held_back
        # One answer may be lost on its way.
        if self.unanswered > self.has_accepted:
            return "it doesn't answer requests to send; check that its radio 0 has tx_enable"
        return self.refusal or (None if self.has_accepted else "it has not yet accepted a frame")

    @property
    def latency(self) -> float:
        """The seconds that a message takes to or from it. One slow answer doesn't count."""
        round_trip = min(sorted(self.round_trips)[-2:], default=0)
        steps = round(round_trip / 2 / _LATENCY_STEP)
        return steps * _LATENCY_STEP if steps > 1 else 0

    def clock_time(self, time: float) -> ClockTime | None:
        """One of our times by its clock, or None if that is not known."""
        elapsed = time - self.clock_read_at
        if self.clock is None or elapsed > _CLOCK_SECONDS or time < self.clock_distrusted_until:
            return None
        return ClockTime(self.clock, elapsed + self.latency)


# Books a packet at a gateway, for a time or later, clear of what it sends for others.
_Book = Callable[..., Booking | HeldBack]


@dataclass(frozen=True, slots=True)
class Turn(Generic[Route]):
    """A gateway's turn to send a packet. `book` can give it another, and `number` counts those."""

    gateway: Gateway[Route]
    packet: bytes
    booking: Booking
    request_at: float
    book: _Book
    number: int = 1


@dataclass(frozen=True, slots=True)
class TransmitRequest(Generic[Route]):
    """What a back end asks of a gateway: to send `turn.packet` at a time, or for None at once."""

    turn: Turn[Route]
    route: Route
    at: ClockTime | None
    mhz: float
    khz: int
    sf: int
    dbm: int


class Transmitter(Generic[Route]):
    """Books the gateways' turns, and asks for each packet shortly before its turn.

    The owner calls `take_due` at `deadline`, and gives the requests to the back end. `send_window`
    is that of the devices, if it is known.

    Attributes:
        requests: how often a gateway has been asked to send a packet.
        window_problem: why the devices' send window may not fit after the turns, or None.
    """

    def __init__(
        self,
        schedule: DownlinkSchedule,
        dbm: int,
        send_window: float | None,
        incidents: Counter[str],
    ) -> None:
        self.requests = 0
        self.window_problem: str | None = None
        self._schedule = schedule
        self._dbm = dbm
        self._send_window = send_window
        self._incidents = incidents
        # In the order of their requests.
        self._turns: list[Turn[Route]] = []
        # The extra pause between two gateways' packets in this round.
        self._guard = 0.0
        # The requests that await an answer, by ticket, each with the time at which it was made.
        self._unanswered: dict[Hashable, tuple[TransmitRequest[Route], float]] = {}

    @property
    def deadline(self) -> float:
        first_asked = next((asked_at for _, asked_at in self._unanswered.values()), math.inf)
        return min(self._next_request(), first_asked + _ANSWER_SECONDS)

    def plan(
        self,
        datagram: bytes,
        gateways: list[Gateway[Route]],
        rounds: RoundClock,
        now: float,
        *,
        is_frame: bool,
    ) -> None:
        """Book a turn for a frame or an announcement at each gateway that can have one.

        If the round has no room for all the gateways, the first in the list get it.
        """
        frames, period = self._schedule.frames, rounds.period
        room = int((LATEST_FRAME * period - LEAD + GAP) / (frames.span + GAP))
        # The order of the EUIs is the same at each start, and so is each gateway's place.
        in_turn = sorted(gateways[:room], key=attrgetter("eui"))
        self._spread(in_turn, period)
        book = partial(
            self._schedule.book,
            size=len(datagram),
            is_frame=is_frame,
            latest_end=rounds.heard_at + (LATEST_FRAME if is_frame else 1) * period,
        )
        for gateway in (*in_turn, *gateways[room:]):
            held_back = self._add_turn(gateway, PROPRIETARY + datagram, book, now)
            if held_back:
                self._incidents[held_back.value] += 1
            if held_back is HeldBack.TOO_LATE:
                gateway.held_back = "its turn comes too late in the round"
            elif is_frame:
                gateway.held_back = held_back and _why_no_airtime(gateway, now)

    def plan_message(
        self, message: DueMessage, gateways: Sequence[Gateway[Route]], now: float
    ) -> None:
        """Book a turn for a downlink message at the first of these gateways that has room."""
        size, packet = len(message.datagram), PROPRIETARY + message.datagram
        book = partial(self._schedule.book_message, size=size, frames_at=message.frames_at)
        held_back: HeldBack | None = HeldBack.NO_ROOM_FOR_MESSAGE
        for gateway in gateways:
            held_back = held_back and self._add_turn(gateway, packet, book, now)
        if held_back:
            self._incidents[held_back.value] += 1

    def take_due(self, now: float) -> list[TransmitRequest[Route]]:
        """The requests that are due. A missing answer is counted, and its packet taken as sent."""
        for ticket, (request, asked_at) in list(self._unanswered.items()):
            if now < asked_at + _ANSWER_SECONDS:
                break
            del self._unanswered[ticket]
            request.turn.gateway.unanswered += 1
            self._incidents[MISSING_TX_ACKS] += 1
        requests = []
        while self._next_request() <= now:
            turn = self._turns.pop(0)
            gateway, booking = turn.gateway, turn.booking
            if not gateway.is_connected(now):
                gateway.allowance.refund(booking)
            elif now > booking.start + _LONGEST_IMMEDIATE_DELAY:
                # This process was held up, and the duty cycle's record would no longer be true.
                gateway.allowance.refund(booking)
                self._incidents[CROWDED_ROUNDS] += 1
            elif any(span.is_near(booking.start, booking.end) for span in gateway.others.busy(now)):
                if not self._give_another(turn, now):
                    self._incidents[CROWDED_ROUNDS] += 1
            else:
                requests.append(self._request(turn))
        return requests

    def expect_answer(self, ticket: Hashable, request: TransmitRequest[Route], now: float) -> bool:
        """Note that a request's answer will bear `ticket`. Returns False if that is in use.

        A ticket must be hard to guess, or a stranger could claim a refusal and get airtime back.
        """
        if ticket in self._unanswered:
            return False
        self._unanswered[ticket] = request, now
        return True

    def answered(self, ticket: Hashable, error: str | None, now: float) -> bool:
        """Take a gateway's answer, and return whether it is to a request of ours."""
        if ticket not in self._unanswered:
            return False
        request, asked_at = self._unanswered.pop(ticket)
        turn, gateway = request.turn, request.turn.gateway
        gateway.round_trips.append(max(now - asked_at, 0))
        gateway.unanswered = 0
        if error is None:
            gateway.refusal, gateway.has_accepted = None, True
            return True
        self._incidents[TX_ERRORS] += 1
        gateway.others.has_beacons |= error == _BEACON
        is_mistimed = error in _MISTIMED and request.at is not None
        if is_mistimed:
            gateway.clock_distrusted_until = now + _DISTRUST_SECONDS
        if is_mistimed and now + gateway.latency + _IMMEDIATE_DELAY < turn.booking.start + GAP:
            # There is still time to use the same turn, without the clock.
            self._queue(replace(turn, request_at=_request_time(gateway, turn.booking)))
            return True
        if not (is_mistimed or error in _OCCUPIED):
            gateway.allowance.refund(turn.booking)
        # What was in the way began before the turn's end, and if short is over soon after.
        elif self._give_another(turn, now if is_mistimed else max(now, turn.booking.end + GAP)):
            return True
        gateway.refusal = f"it refused a packet with {error}"
        return True

    def _add_turn(
        self, gateway: Gateway[Route], packet: bytes, book: _Book, now: float, number: int = 1
    ) -> HeldBack | None:
        """Book a turn from `now` on. Returns why there is none, or None."""
        region = self._schedule.frames.region
        left = region.legal_duty - gateway.others.share_needed(now)
        gateway.allowance.duty = max(min(region.downlink_duty, left), _NO_DUTY)
        booking = book(
            gateway.allowance,
            now=now + gateway.latency,
            guard=self._guard,
            busy=gateway.others.busy(now),
        )
        if isinstance(booking, HeldBack):
            return booking
        self._queue(Turn(gateway, packet, booking, _request_time(gateway, booking), book, number))
        return None

    def _give_another(self, turn: Turn[Route], earliest: float) -> bool:
        """Give up a turn, and return whether its packet has got a later one."""
        turn.gateway.allowance.refund(turn.booking)
        if turn.number >= _MOST_TURNS:
            return False
        return not self._add_turn(turn.gateway, turn.packet, turn.book, earliest, turn.number + 1)

    def _queue(self, turn: Turn[Route]) -> None:
        insort(self._turns, turn, key=attrgetter("request_at"))

    def _next_request(self) -> float:
        return self._turns[0].request_at if self._turns else math.inf

    def _request(self, turn: Turn[Route]) -> TransmitRequest[Route]:
        gateway, frames = turn.gateway, self._schedule.frames
        assert gateway.route is not None, "only a connected gateway gets a turn"
        self.requests += 1
        return TransmitRequest(
            turn=turn,
            route=gateway.route,
            at=gateway.clock_time(turn.booking.start),
            mhz=frames.region.downlink_mhz,
            khz=frames.region.downlink_khz,
            sf=frames.sf,
            dbm=self._dbm,
        )

    def _spread(self, gateways: Sequence[Gateway[Route]], period: float) -> None:
        """Set the guard between turns, and `window_problem`.

        A device sets its clock by the frame that it hears, so its send window starts only then. The
        guard, for a gateway that sends late, takes what that window leaves of the round. It doesn't
        depend on which clocks are known, so that a gateway keeps its place.
        """
        frames, count = self._schedule.frames, len(gateways)
        round_trip = 2 * max((gateway.latency for gateway in gateways), default=0)
        needed = LEAD + round_trip + count * (frames.span + GAP) - GAP
        pauses = max(count * frames.segments - 1, 0)
        spare = (1 - (self._send_window or timing.BLIND[1])) * period - needed - GAP
        longest = _LONGEST_IMMEDIATE_DELAY - _IMMEDIATE_DELAY
        self._guard = min(max(spare / pauses, 0), longest) if pauses else 0
        lag, window = needed + pauses * self._guard, self._send_window or _ADVISED_WINDOW
        self.window_problem = None
        if gateways and lag > (1 - window) * period:
            fitting = round_ms_at_least(1000 * max(needed / (1 - window), period))
            self.window_problem = (
                f"the frames take {lag:.2g} s of each round, so the devices' send window can be at "
                f"most {math.floor(100 * (1 - lag / period)) / 100}; for {window}, give the "
                f"station --round-ms {fitting} and this command --send-window {window}"
            )


def _request_time(gateway: Gateway[Route], booking: Booking) -> float:
    lead = _IMMEDIATE_DELAY if gateway.clock_time(booking.start) is None else LEAD
    return booking.start - lead - gateway.latency


def _why_no_airtime(gateway: Gateway[Route], now: float) -> str:
    if gateway.others.share_needed(now):
        left = gateway.allowance.duty
        return f"other networks' packets leave us {left:.1%} of its time; plan with --max-duty"
    return "its duty cycle is used up"
