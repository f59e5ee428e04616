"""What a round's frames ask of a gateway, and when its duty cycle lets it send them.

`Downlink` describes a round's frames, and says whether they can be sent in every round. An
`Allowance` is one gateway's account of airtime. `DownlinkSchedule` admits each frame,
announcement and downlink message to the channel, and is shared by the gateway command and the radio
model.
"""

import math
from collections import deque
from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

from commonack import incidents, timing
from commonack.errors import InputError
from commonack.lora.regions import Region
from commonack.wire.control import ANNOUNCEMENT_BYTES
from commonack.wire.downlink import LISTEN_SHARE
from commonack.wire.frame import MAX_ROUND_MS, TAG_SIZES, max_ack_bits, round_ms_at_least

# The seconds from a frame's reaching the gateway command until it goes on the air. A forwarder
# needs 43 ms of that, and the rest is for the network.
LEAD = 0.15
# The pause between two packets. A forwarder refuses those that are under 82 ms apart.
GAP = 0.1
# A frame that ended later than this share of the round would leave devices too little to send in.
LATEST_FRAME = 0.75
# A packet is remembered for a little over an hour, since it may leave somewhat later than planned.
MEMORY = timing.DUTY_HOUR + 2
# Frames may run this many rounds ahead of the duty cycle's even pace.
_ROUNDS_AHEAD = 3
# Under --hold-fp frames grow with the load, so messages leave room for the longest of a whole day.
_LOAD_MEMORY = 24 * 3600


class Downlink(NamedTuple):
    """A round's `segments` frames of `frame_bytes` each, sent at one spreading factor."""

    region: Region
    sf: int
    frame_bytes: int
    segments: int = 1

    @property
    def airtime(self) -> float:
        """The seconds on the air of all the round's frames."""
        return self.segments * self.region.downlink_airtime(self.sf, self.frame_bytes)

    @property
    def span(self) -> float:
        """The seconds from the start of the first frame to the end of the last."""
        return self.airtime + (self.segments - 1) * GAP

    @property
    def delay(self) -> float:
        """The seconds from the end of a round until its last frame has arrived."""
        return LEAD + self.span

    @property
    def fits_a_packet(self) -> bool:
        return self.frame_bytes <= self.region.longest_datagram(self.sf)

    def shortest_round_ms(self, *, barring: bool = False, spare: float = 0) -> int | None:
        """The shortest round in which no frame is ever held back, or None if none is long enough.

        With `barring`, every round also has room for an announcement. Each hour keeps `spare`
        seconds for downlink messages.
        """
        allowed = self.region.downlink_duty * timing.DUTY_HOUR - spare
        rounds_an_hour = allowed // self._round_airtime(barring=barring)
        if rounds_an_hour < 1:
            return None
        period = max(MEMORY / rounds_an_hour, self.delay / timing.LONGEST_ROUND_TRIP)
        return round_ms_at_least(1000 * period) if 1000 * period <= MAX_ROUND_MS else None

    def spare_airtime(self, round_ms: int, *, barring: bool) -> float:
        """The seconds that an hour of such rounds leaves for downlink messages."""
        used = math.ceil(1000 * MEMORY / round_ms) * self._round_airtime(barring=barring)
        return max(self.region.downlink_duty * timing.DUTY_HOUR - used, 0)

    def _round_airtime(self, *, barring: bool) -> float:
        announcement = self.region.downlink_airtime(self.sf, ANNOUNCEMENT_BYTES)
        return self.airtime + (announcement if barring else 0)

    def problem(self, round_ms: int) -> str | None:
        """Why a gateway can't send these frames in each round, and what would fit; or None."""
        region, sf = self.region, self.sf
        if not self.fits_a_packet:
            longest = region.longest_datagram(sf)
            fitting = Downlink(region, sf, longest).shortest_round_ms()
            bits = max_ack_bits(max(TAG_SIZES), longest, segments=1)
            return (
                f"{self.frame_bytes} bytes are too many for SF{sf} in {region.name}; "
                f"--mtu {longest} with --ack-bits {bits} and --round-ms {fitting} "
                "would fit"
            )
        share = 1000 * self.airtime / round_ms
        if share > region.downlink_duty:
            cause = f"{region.duty_limit} allows {100 * region.downlink_duty:.3g}%"
        elif 1000 * self.delay > LATEST_FRAME * round_ms:
            cause = "that leaves devices no time to send"
        else:
            return None
        fitting = self.shortest_round_ms()
        return (
            f"at SF{sf} they take {self.airtime:.3g} s, which is {share:.1%} of a "
            f"round of {round_ms} ms, and {cause}; "
            + (f"--round-ms {fitting} would fit" if fitting else "lower --ack-bits")
        )

    def check(self, round_ms: int, whose: str = "these") -> None:
        """Raise InputError if there is a `problem`."""
        if problem := self.problem(round_ms):
            raise InputError(f"a gateway can't send {whose} frames: {problem}")


class Booking(NamedTuple):
    """A packet's time on the air, for which its gateway's allowance has been charged."""

    start: float
    airtime: float
    is_frame: bool

    @property
    def end(self) -> float:
        return self.start + self.airtime


class Span(NamedTuple):
    """The time in which a gateway sends a packet of another network."""

    start: float
    end: float

    def is_near(self, start: float, end: float) -> bool:
        """Whether a packet of ours at that time would be less than a GAP away."""
        return start < self.end + GAP and self.start < end + GAP


class SlidingHour:
    """The airtime of the packets that ended within the last hour. Times must not go back."""

    def __init__(self) -> None:
        self._packets: deque[tuple[float, float]] = deque()
        self._total = 0.0

    def used(self, now: float) -> float:
        while self._packets and self._packets[0][0] <= now - MEMORY:
            self._total -= self._packets.popleft()[1]
        return self._total if self._packets else 0

    def add(self, end: float, airtime: float) -> None:
        self._packets.append((end, airtime))
        self._total += airtime

    def remove(self, end: float, airtime: float) -> None:
        if (end, airtime) in self._packets:
            self._packets.remove((end, airtime))
            self._total -= airtime


class Allowance:
    """Decides which packets one transmitter may send.

    The sliding hour alone would let a station that offers too much be heard for half an hour, and
    then not at all. So frames are also paced by a token bucket. Announcements and downlink
    messages share what an hour of frames leaves over, since a lost frame costs a whole round of
    retransmissions.

    Attributes:
        duty: the share of any hour that it may use. The owner may change it, but not to 0.
    """

    def __init__(self, duty: float) -> None:
        self.duty = duty
        self._all, self._spare = SlidingHour(), SlidingHour()
        # The token bucket, as the time at which the frames so far will have been paid for.
        self._paid_at = -math.inf

    def share_used(self, now: float) -> float:
        """The share of the last hour that the transmitter was on."""
        return self._all.used(now) / timing.DUTY_HOUR

    def take_for_frame(self, start: float, airtime: float, round_airtime: float) -> bool:
        """Charge for a frame, if it may be sent. `round_airtime` is that of its whole round."""
        paid_at = max(self._paid_at, start) + airtime / self.duty
        if paid_at > start + _ROUNDS_AHEAD * round_airtime / self.duty:
            return False
        if not self._take(start, airtime):
            return False
        self._paid_at = paid_at
        return True

    def take_spare(self, start: float, airtime: float, frames_need: float) -> bool:
        """Charge for another packet, if it leaves an hour's frames the airtime that they need."""
        end = start + airtime
        if self._spare.used(end) + airtime + frames_need > self.duty * timing.DUTY_HOUR:
            return False
        if not self._take(start, airtime):
            return False
        self._spare.add(end, airtime)
        return True

    def refund(self, booking: Booking) -> None:
        """Take back the charge for a packet that was not sent after all."""
        self._all.remove(booking.end, booking.airtime)
        if booking.is_frame:
            self._paid_at -= booking.airtime / self.duty
        else:
            self._spare.remove(booking.end, booking.airtime)

    def _take(self, start: float, airtime: float) -> bool:
        if self._all.used(start + airtime) + airtime > self.duty * timing.DUTY_HOUR:
            return False
        self._all.add(start + airtime, airtime)
        return True


class HeldBack(StrEnum):
    """Why a datagram is not sent. Each value is the incident to count."""

    OVERSIZE = incidents.OVERSIZE
    TOO_LATE = incidents.CROWDED_ROUNDS
    DUTY_CYCLE = incidents.DUTY_CYCLE
    NO_ROOM_FOR_MESSAGE = incidents.UNSENT_DOWNLINKS


class DownlinkSchedule:
    """Books the one downlink channel for a station's datagrams, so that no two packets overlap.

    Tell it of each fresh frame with `note_frame`. Then call `book` for that frame, and for each
    fresh announcement, once for every gateway that is to send it. After a round's frames, call
    `book_message` for each of its downlink messages, which only one gateway sends.

    Attributes:
        frames: what the last frame showed of its round. It has no bytes before the first.
    """

    def __init__(self, region: Region, sf: int) -> None:
        self.frames = Downlink(region, sf, frame_bytes=0)
        self._period = math.inf
        # The end of the last packet that was booked, and the allowance of its gateway.
        self._busy_until = -math.inf
        self._last: Allowance | None = None
        # When a round's frames last had each airtime, among the rounds of the present length.
        self._airtimes: dict[float, float] = {}

    def note_frame(self, size: int, segments: int, period: float, now: float) -> None:
        """Note that a round of `period` seconds has `segments` frames of `size` bytes."""
        self.frames = self.frames._replace(frame_bytes=size, segments=segments)
        if period != self._period:
            self._airtimes.clear()
        self._period = period
        self._airtimes[self.frames.airtime] = now

    def book(
        self,
        allowance: Allowance,
        size: int,
        now: float,
        *,
        is_frame: bool,
        guard: float = 0,
        latest_end: float = math.inf,
        busy: Sequence[Span] = (),
    ) -> Booking | HeldBack:
        """Book the next free time for a datagram of `size` bytes, and charge `allowance` for it.

        `guard` is an extra pause after another gateway's packet. `busy` has the times at which the
        gateway sends other networks' packets, in order.
        """
        frames = self.frames
        if is_frame and not frames.fits_a_packet:
            return HeldBack.OVERSIZE
        booking = self._next_free(allowance, size, now, guard, busy, is_frame=is_frame)
        if booking.end > latest_end:
            return HeldBack.TOO_LATE
        if is_frame:
            is_allowed = allowance.take_for_frame(booking.start, booking.airtime, frames.airtime)
        else:
            frames_need = math.ceil(MEMORY / self._period) * frames.airtime
            is_allowed = allowance.take_spare(booking.start, booking.airtime, frames_need)
        if not is_allowed:
            return HeldBack.DUTY_CYCLE
        self._busy_until, self._last = booking.end, allowance
        return booking

    def book_message(
        self,
        allowance: Allowance,
        size: int,
        now: float,
        *,
        frames_at: float,
        guard: float = 0,
        busy: Sequence[Span] = (),
    ) -> Booking | HeldBack:
        """Like `book`, for a downlink message whose round's frames came at `frames_at`.

        It must end while its device listens, which is long before the next round's frames.
        """
        if size > self.frames.region.longest_datagram(self.frames.sf):
            return HeldBack.OVERSIZE
        booking = self._next_free(allowance, size, now, guard, busy, is_frame=False)
        if booking.end > frames_at + LEAD + LISTEN_SHARE * self._period:
            return HeldBack.NO_ROOM_FOR_MESSAGE
        # A late frame may fall into the next hour, which then has one round more.
        rounds = math.ceil(MEMORY / self._period + timing.FRAME_SLACK)
        recent = (seconds for seconds, at in self._airtimes.items() if now - at < _LOAD_MEMORY)
        if not allowance.take_spare(booking.start, booking.airtime, rounds * max(recent)):
            return HeldBack.NO_ROOM_FOR_MESSAGE
        self._busy_until, self._last = booking.end, allowance
        return booking

    def _next_free(
        self,
        allowance: Allowance,
        size: int,
        now: float,
        guard: float,
        busy: Sequence[Span],
        *,
        is_frame: bool,
    ) -> Booking:
        gap = GAP if allowance is self._last else GAP + guard
        start = max(now + LEAD, self._busy_until + gap)
        seconds = self.frames.region.downlink_airtime(self.frames.sf, size)
        for span in busy:
            if span.is_near(start, start + seconds):
                start = span.end + GAP
        return Booking(start, seconds, is_frame)
