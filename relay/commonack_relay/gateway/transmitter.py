"""Sending a station's datagrams through the gateways in turn, within their duty cycles."""

import math
import random
from collections import Counter, deque
from dataclasses import dataclass

from commonack import timing
from commonack.incidents import CROWDED_ROUNDS, MISSING_TX_ACKS, TX_ERRORS
from commonack.lora.downlink import GAP, LEAD, Booking, Downlink, DownlinkSchedule, HeldBack
from commonack.net.addresses import SocketAddress
from commonack_relay.gateway.forwarders import Forwarder
from commonack_relay.gateway.semtech import pull_resp
from commonack_relay.gateway.settings import GatewaySettings

# A packet that is to go "at once" leaves this many seconds later. Older forwarders wait longer.
_IMMEDIATE_DELAY, _LONGEST_IMMEDIATE_DELAY = 0.08, 1.0
# A frame that ended later than this share of the round would leave devices too little to send in.
_LATEST_FRAME = 0.75
# How long a gateway's TX_ACK is waited for.
_ANSWER_SECONDS = 2.0
# The errors of a packet that was timed by a wrong reading of the gateway's clock.
_CLOCK_ERRORS = ("TOO_LATE", "TOO_EARLY")

Outgoing = tuple[bytes, SocketAddress]


@dataclass(slots=True)
class _Packet:
    """A datagram that one gateway is to send at `start`, for which it has been charged."""

    forwarder: Forwarder
    datagram: bytes
    is_frame: bool
    start: float
    airtime: float
    # Whether the last request to send it gave a time.
    is_timed: bool = False


class Transmitter:
    """Gives each gateway its turn on the one channel, so that no two packets overlap.

    The owner calls `take_due` at `deadline`, and sends what that returns.

    Attributes:
        requests: how often a gateway has been asked to send a packet.
    """

    def __init__(
        self, settings: GatewaySettings, incidents: Counter[str], rng: random.Random
    ) -> None:
        self.requests = 0
        self._settings = settings
        self._incidents = incidents
        self._rng = rng
        self._waiting: deque[_Packet] = deque()
        # The requests that await a TX_ACK, by gateway and token, each with when and where it went.
        self._unanswered: dict[tuple[int, bytes], tuple[_Packet, float, SocketAddress]] = {}

    @property
    def deadline(self) -> float:
        first_asked = next((time for _, time, _ in self._unanswered.values()), math.inf)
        return min(self._next_request(), first_asked + _ANSWER_SECONDS)

    def plan(
        self,
        datagram: bytes,
        forwarders: list[Forwarder],
        schedule: DownlinkSchedule,
        *,
        is_frame: bool,
        round_start: float,
        period: float,
        now: float,
    ) -> None:
        """Plan a datagram's packets. The last frames came at `round_start`."""
        latest_end = round_start + (_LATEST_FRAME if is_frame else 1) * period
        guard = _guard(schedule.frames, len(forwarders), period)
        for forwarder in forwarders:
            booking = schedule.book(
                forwarder.allowance,
                len(datagram),
                now,
                is_frame=is_frame,
                guard=guard,
                latest_end=latest_end,
            )
            if isinstance(booking, Booking):
                packet = _Packet(forwarder, datagram, is_frame, booking.start, booking.airtime)
                self._waiting.append(packet)
                forwarder.held_back = None if is_frame else forwarder.held_back
            elif booking is HeldBack.TOO_LATE:
                self._hold_back(forwarder, booking, "its turn comes too late in the round")
            else:
                problem = "its duty cycle is used up" if is_frame else None
                self._hold_back(forwarder, booking, problem)

    def take_due(self, now: float) -> list[Outgoing]:
        """The requests that are due. A missing TX_ACK is counted, and its packet taken as sent."""
        for key, (_, asked_at, _) in list(self._unanswered.items()):
            if now >= asked_at + _ANSWER_SECONDS:
                del self._unanswered[key]
                self._incidents[MISSING_TX_ACKS] += 1
        requests = []
        while self._next_request() <= now:
            packet = self._waiting.popleft()
            if now > packet.start + _LONGEST_IMMEDIATE_DELAY:
                # This process was held up, and the duty cycle's record would no longer be true.
                self._refund(packet)
                self._hold_back(packet.forwarder, CROWDED_ROUNDS, None)
            else:
                requests.append(self._request(packet, packet.forwarder.tmst_at(packet.start), now))
        return requests

    def answered(
        self, eui: int, token: bytes, source: SocketAddress, error: str | None, now: float
    ) -> list[Outgoing]:
        """Take a TX_ACK. Returns a second request, if the first went by a wrong clock."""
        packet, _, asked_at_address = self._unanswered.get((eui, token), (None, 0, None))
        if packet is None or source != asked_at_address:
            return []
        del self._unanswered[eui, token]
        if error is None:
            packet.forwarder.refusal = None
            return []
        self._incidents[TX_ERRORS] += 1
        if packet.is_timed and error in _CLOCK_ERRORS:
            packet.forwarder.distrust_clock(now)
            if now < packet.start + GAP:
                return [self._request(packet, None, now)]
        self._refund(packet)
        packet.forwarder.refusal = f"it refused a packet with {error}"
        return []

    def _next_request(self) -> float:
        if not self._waiting:
            return math.inf
        packet = self._waiting[0]
        is_timed = packet.forwarder.tmst_at(packet.start) is not None
        return packet.start - (LEAD if is_timed else _IMMEDIATE_DELAY)

    def _request(self, packet: _Packet, tmst: int | None, now: float) -> Outgoing:
        forwarder, settings = packet.forwarder, self._settings
        assert forwarder.address
        # The token is random, so that a stranger can't claim a refusal and get airtime back.
        while (forwarder.eui, token := self._rng.randbytes(2)) in self._unanswered:
            pass
        packet.is_timed = tmst is not None
        self.requests += 1
        self._unanswered[forwarder.eui, token] = packet, now, forwarder.address
        mhz = settings.region.downlink_mhz
        request = pull_resp(
            token, packet.datagram, tmst=tmst, mhz=mhz, sf=settings.sf, dbm=settings.dbm
        )
        return request, forwarder.address

    def _refund(self, packet: _Packet) -> None:
        packet.forwarder.allowance.refund(packet.start, packet.airtime, was_frame=packet.is_frame)

    def _hold_back(self, forwarder: Forwarder, incident: str, problem: str | None) -> None:
        self._incidents[incident] += 1
        forwarder.held_back = problem or forwarder.held_back


def _guard(frames: Downlink, gateways: int, period: float) -> float:
    """The extra pause between two gateways' packets, for a forwarder that sends late.

    It doesn't depend on which clocks are known, so that a gateway keeps its place in the round.
    """
    needed = LEAD + gateways * (frames.span + GAP)
    spare = timing.LONGEST_ROUND_TRIP * period - needed
    each = spare / max(gateways * frames.segments - 1, 1)
    return min(max(each, 0), _LONGEST_IMMEDIATE_DELAY - _IMMEDIATE_DELAY)
