"""The sending half of the core: the gateways take turns on one channel, within their duty cycles.

A packet is timed by its gateway's clock if there is a recent reading of that. Otherwise the gateway
is asked to send it at once, just before its turn.
"""

import math
from collections import Counter, deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from commonack import timing
from commonack.incidents import CROWDED_ROUNDS, MISSING_TX_ACKS, TX_ERRORS
from commonack.lora import downlink
from commonack.lora.downlink import Allowance, Booking, Downlink, DownlinkSchedule, HeldBack
from commonack.lora.packets import PROPRIETARY
from commonack_device.core.frames import RoundClock
from commonack_device.core.fresh_frames import DueMessage

# A packet that is to go "at once" leaves this many seconds later. Older gateways wait longer.
_IMMEDIATE_DELAY, _LONGEST_IMMEDIATE_DELAY = 0.08, 1.0
# A frame that ended later than this share of the round would leave devices too little to send in.
_LATEST_FRAME = 0.75
# How long a gateway's answer to a request is waited for.
_ANSWER_SECONDS = 2.0
# A reading of a gateway's clock is used for this long, in which a crystal drifts by about 12 ms.
_CLOCK_SECONDS = 600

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
    route: Route | None = None
    connected_until: float = -math.inf
    heard_at: float = -math.inf
    # The last reading of its clock, and our time then.
    clock: bytes | None = None
    clock_read_at: float = -math.inf
    # Until this time its clock is not used, as when the path to it has proved too slow.
    clock_distrusted_until: float = -math.inf
    # Why it was not asked to send the last frame, and why it refused the last packet, if so.
    held_back: str | None = None
    refusal: str | None = None

    def is_connected(self, now: float) -> bool:
        return now < self.connected_until

    def clock_time(self, time: float) -> ClockTime | None:
        """One of our times by its clock, or None if that is not known."""
        elapsed = time - self.clock_read_at
        if self.clock is None or elapsed > _CLOCK_SECONDS or time < self.clock_distrusted_until:
            return None
        return ClockTime(self.clock, elapsed)


@dataclass(frozen=True, slots=True)
class Turn(Generic[Route]):
    """A gateway's turn to send a packet."""

    gateway: Gateway[Route]
    packet: bytes
    booking: Booking


@dataclass(frozen=True, slots=True)
class TransmitRequest(Generic[Route]):
    """What a back end asks of a gateway: to send `turn.packet` at a time, or for None at once."""

    turn: Turn[Route]
    route: Route
    at: ClockTime | None
    mhz: float
    sf: int
    dbm: int


class Transmitter(Generic[Route]):
    """Books the gateways' turns, and asks for each packet shortly before its turn.

    The owner calls `take_due` at `deadline`, and gives the requests to the back end.

    Attributes:
        requests: how often a gateway has been asked to send a packet.
    """

    def __init__(self, schedule: DownlinkSchedule, dbm: int, incidents: Counter[str]) -> None:
        self.requests = 0
        self._schedule = schedule
        self._dbm = dbm
        self._incidents = incidents
        self._turns: deque[Turn[Route]] = deque()
        # The extra pause between two gateways' packets in this round.
        self._guard = 0.0
        # The requests that await an answer, by ticket, each with the time at which waiting ends.
        self._unanswered: dict[Hashable, tuple[TransmitRequest[Route], float]] = {}

    @property
    def deadline(self) -> float:
        first_timeout = next((timeout for _, timeout in self._unanswered.values()), math.inf)
        return min(self._next_request(), first_timeout)

    def plan(
        self,
        datagram: bytes,
        gateways: list[Gateway[Route]],
        rounds: RoundClock,
        now: float,
        *,
        is_frame: bool,
    ) -> None:
        """Book a turn for a frame or an announcement at each gateway that can have one."""
        latest_end = rounds.heard_at + (_LATEST_FRAME if is_frame else 1) * rounds.period
        self._guard = _guard(self._schedule.frames, len(gateways), rounds.period)
        for gateway in gateways:
            booking = self._schedule.book(
                gateway.allowance,
                len(datagram),
                now,
                is_frame=is_frame,
                guard=self._guard,
                latest_end=latest_end,
            )
            if isinstance(booking, Booking):
                self._turns.append(Turn(gateway, PROPRIETARY + datagram, booking))
                if is_frame:
                    gateway.held_back = None
                continue
            self._incidents[booking.value] += 1
            if booking is HeldBack.TOO_LATE:
                gateway.held_back = "its turn comes too late in the round"
            elif is_frame:
                gateway.held_back = "its duty cycle is used up"

    def plan_message(
        self, message: DueMessage, gateways: Sequence[Gateway[Route]], now: float
    ) -> None:
        """Book a turn for a downlink message at one of these gateways, the least used first."""
        booking: Booking | HeldBack = HeldBack.NO_ROOM_FOR_MESSAGE
        for gateway in sorted(gateways, key=lambda one: one.allowance.share_used(now)):
            booking = self._schedule.book_message(
                gateway.allowance,
                len(message.datagram),
                now,
                frames_at=message.frames_at,
                guard=self._guard,
            )
            if isinstance(booking, Booking):
                self._turns.append(Turn(gateway, PROPRIETARY + message.datagram, booking))
                return
        assert isinstance(booking, HeldBack)
        self._incidents[booking.value] += 1

    def take_due(self, now: float) -> list[TransmitRequest[Route]]:
        """The requests that are due. A missing answer is counted, and its packet taken as sent."""
        for ticket, (_, timeout) in list(self._unanswered.items()):
            if now >= timeout:
                del self._unanswered[ticket]
                self._incidents[MISSING_TX_ACKS] += 1
        requests = []
        while self._next_request() <= now:
            turn = self._turns.popleft()
            if now > turn.booking.start + _LONGEST_IMMEDIATE_DELAY:
                # This process was held up, and the duty cycle's record would no longer be true.
                turn.gateway.allowance.refund(turn.booking)
                self._incidents[CROWDED_ROUNDS] += 1
            else:
                requests.append(self._request(turn, turn.gateway.clock_time(turn.booking.start)))
        return requests

    def expect_answer(self, ticket: Hashable, request: TransmitRequest[Route], now: float) -> bool:
        """Note that a request's answer will bear `ticket`. Returns False if that is in use.

        A ticket must be hard to guess, or a stranger could claim a refusal and get airtime back.
        """
        if ticket in self._unanswered:
            return False
        self._unanswered[ticket] = request, now + _ANSWER_SECONDS
        return True

    def answered(
        self, ticket: Hashable, error: str | None, now: float, *, mistimed: bool = False
    ) -> TransmitRequest[Route] | None:
        """Take a gateway's answer. `mistimed` says that the error is about the requested time.

        Returns a second request, if the first went by a wrong clock and there is still time.
        """
        if ticket not in self._unanswered:
            return None
        request, _ = self._unanswered.pop(ticket)
        gateway, booking = request.turn.gateway, request.turn.booking
        if error is None:
            gateway.refusal = None
            return None
        self._incidents[TX_ERRORS] += 1
        if mistimed and request.at is not None:
            gateway.clock_distrusted_until = now + _CLOCK_SECONDS
            if now < booking.start + downlink.GAP:
                return self._request(request.turn, at=None)
        gateway.allowance.refund(booking)
        gateway.refusal = f"it refused a packet with {error}"
        return None

    def _next_request(self) -> float:
        if not self._turns:
            return math.inf
        gateway, start = self._turns[0].gateway, self._turns[0].booking.start
        return start - (_IMMEDIATE_DELAY if gateway.clock_time(start) is None else downlink.LEAD)

    def _request(self, turn: Turn[Route], at: ClockTime | None) -> TransmitRequest[Route]:
        route, frames = turn.gateway.route, self._schedule.frames
        assert route is not None, "only a connected gateway gets a turn"
        self.requests += 1
        return TransmitRequest(turn, route, at, frames.region.downlink_mhz, frames.sf, self._dbm)


def _guard(frames: Downlink, gateways: int, period: float) -> float:
    """The extra pause between two gateways' packets, for a gateway that sends late.

    It doesn't depend on which clocks are known, so that a gateway keeps its place in the round.
    """
    needed = downlink.LEAD + gateways * (frames.span + downlink.GAP)
    spare = timing.LONGEST_ROUND_TRIP * period - needed
    each = spare / max(gateways * frames.segments - 1, 1)
    return min(max(each, 0), _LONGEST_IMMEDIATE_DELAY - _IMMEDIATE_DELAY)
