"""An agent's view of the downlink: each frame is checked once, then erased device by device."""

import copy
import math
from collections import Counter, deque
from collections.abc import Mapping
from typing import NamedTuple

from commonack import timing
from commonack.channels import Channel
from commonack.errors import DatagramError, Drop
from commonack.ids import ROUNDS, distance
from commonack.incidents import MISSED_FRAMES
from commonack.timing import after_rounds
from commonack.wire.announcement import (
    ANNOUNCEMENT_BYTES,
    LIFETIME_ROUNDS,
    PROBABILITY_BYTES,
    Announcement,
)
from commonack.wire.frame import FrameHeader
from commonack.wire.segments import segment_of
from commonack_device.core.device import HeardFrame
from commonack_device.core.frames import FrameCheck, RoundClock
from commonack_device.core.scheduler import send_probability

# The longest wait for an overdue frame, in seconds. After it, devices go on by their own clocks.
HOLD_SECONDS = 0.5
# Makes sure that rounding never leaves the fleet's time just short of a deadline.
_NUDGE = 1e-6
# After 30 years of simulated time, a float is too coarse for that.
_RELATIVE_NUDGE = 1e-15


class FleetClock:
    """Converts between the driver's real time and the fleet's."""

    def __init__(self, hold: float) -> None:
        self.hold = hold
        # When the last frame arrived, in real time and in the fleet's time.
        self._real = self._fleet = 0.0
        self._period = math.inf

    def fleet_time(self, now: float) -> float:
        elapsed = now - self._real
        held = self._period < elapsed < self._period + self.hold
        return self._fleet + (self._period if held else elapsed)

    def real_time(self, fleet_time: float) -> float:
        """When the fleet's time reaches `fleet_time`, if no frame comes first."""
        nudge = _RELATIVE_NUDGE * fleet_time
        elapsed = fleet_time - self._fleet + (nudge if nudge > _NUDGE else _NUDGE)
        if elapsed > self._period:
            elapsed = max(elapsed, self._period + self.hold + _NUDGE)
        return self._real + elapsed

    def note_frame(self, now: float, rounds: int | None, period: float) -> float:
        """Note a frame's arrival, and return that moment in the fleet's time.

        `rounds` is how far it is after the last frame, or None if their rounds are unrelated.
        """
        if rounds is None:
            self._fleet += now - self._real
        else:
            self._fleet = max(self.fleet_time(now), self._fleet + rounds * self._period)
        self._real, self._period = now, period
        return self._fleet

    def skip_rounds(self, rounds: int) -> float:
        """Go on as if so many more frames had come on time. Returns the last one's fleet time."""
        self._real = after_rounds(self._real, self._period, rounds)
        self._fleet = after_rounds(self._fleet, self._period, rounds)
        return self._fleet


class UnpacedClock(FleetClock):
    """A fleet's time that is always the real time, as airtimes and duty cycles need."""

    def __init__(self) -> None:
        super().__init__(HOLD_SECONDS)

    def fleet_time(self, now: float) -> float:
        return now

    def real_time(self, fleet_time: float) -> float:
        return fleet_time

    def note_frame(self, now: float, rounds: int | None, period: float) -> float:
        return now


# How many rounds of frames are kept, so that a device that was idle can set its clock by one.
HISTORY = 64


class _Round(NamedTuple):
    """One round's frames so far, and their lengths, by segment. All share one arrival time.

    `skipped` counts the rounds after it that a simulator has passed over. Their frames were as
    empty as its own.
    """

    number: int
    segments: int
    heard_at: float
    gains: Mapping[int, float]
    frames: dict[int, tuple[HeardFrame, int]]
    skipped: int = 0


class DownlinkModel:
    """Checks a fleet's frames, keeps recent ones, and decides which devices each one reaches.

    It does the same for a station's announcements.
    `clock` is in real time. The frames returned are in the fleet's time (see FleetClock).
    """

    def __init__(
        self, check: FrameCheck, channel: Channel, fleet_clock: FleetClock, incidents: Counter[str]
    ) -> None:
        self.clock = RoundClock()
        self._check = check
        self._channel = channel
        self._fleet_clock = fleet_clock
        self._incidents = incidents
        self._history: deque[_Round] = deque(maxlen=HISTORY)
        self._announcements: deque[Announcement] = deque(maxlen=LIFETIME_ROUNDS)

    @property
    def send_probability(self) -> float:
        """The probability of sending in the open round, for a device that hears everything."""
        return send_probability(next(iter(self._announcements), None), self.clock.round + 1)

    def accept(
        self, datagram: bytes, now: float, gains: Mapping[int, float]
    ) -> tuple[FrameHeader, HeardFrame, bool] | None:
        """Check a datagram. Returns its header, the frame, and whether it is its round's first.

        For anything but a fresh, authentic frame it counts the reason, and returns None.
        """
        try:
            header, ack = self._check.open(datagram, now)
            if first := not self._continues_round(header):
                self._open_round(header, now, gains)
        except DatagramError as error:
            self._incidents[error.reason] += 1
            return None
        believed = self._check.believes(ack)
        if not believed:
            self._incidents[Drop.OVER_MAX_FP] += 1
        frame = HeardFrame(ack, self.clock.period, self._history[0].heard_at, believed)
        self._history[0].frames[header.segment] = frame, len(datagram)
        return header, frame, first

    def accept_announcement(self, datagram: bytes, now: float) -> Announcement | None:
        """Return a fresh, authentic announcement. For anything else it counts the reason."""
        try:
            announcement = self._check.open_announcement(datagram)
            if not self.clock.is_current(announcement.round, now):
                raise DatagramError(Drop.STALE, "the announcement is for another round")
            if announcement in self._announcements:
                raise DatagramError(Drop.REPEATED, "the announcement has been heard")
        except DatagramError as error:
            self._incidents[error.reason] += 1
            return None
        self._announcements.appendleft(announcement)
        return announcement

    def announcement_reaches(self, device: int, announcement: Announcement) -> bool:
        """Whether the channel model delivers it. It meets the same fade as its round's frame."""
        sizes = ANNOUNCEMENT_BYTES, PROBABILITY_BYTES
        channel = self._channel
        return channel.lossless or not channel.erases(device, announcement.round, *sizes)

    def last_announcement_heard_by(self, device: int) -> Announcement | None:
        """The latest announcement that this device would have heard, had it been listening."""
        for announcement in self._announcements:
            if self.announcement_reaches(device, announcement):
                return announcement
        return None

    def reaches(self, device: int, segment: int) -> bool:
        """Whether the channel model delivers the latest round's frame to this device."""
        return self._channel.lossless or self._reaches(device, segment, self._history[0], 0)

    def last_heard_by(self, device: int) -> HeardFrame | None:
        """The latest recent frame that this device would have heard, had it been listening."""
        rounds_left = HISTORY
        for round in self._history:
            # The rounds that were skipped after this one come first, the latest of them first.
            for later in range(round.skipped, -1, -1):
                segment = segment_of(device, (round.number + later) % ROUNDS, round.segments)
                if segment in round.frames and self._reaches(device, segment, round, later):
                    frame = round.frames[segment][0]
                    return _repeated(frame, later) if later else frame
                if not (rounds_left := rounds_left - 1):
                    return None
        return None

    def skip_rounds(self, rounds: int) -> None:
        """Go on as if the latest round, which acknowledged nobody, had been repeated on time."""
        clock, latest = self.clock, self._history[0]
        self._history[0] = latest._replace(skipped=latest.skipped + rounds)
        clock.round = (clock.round + rounds) % ROUNDS
        clock.heard_at = timing.after_rounds(clock.heard_at, clock.period, rounds)

    def _reaches(self, device: int, segment: int, round: _Round, later: int) -> bool:
        if self._channel.lossless:
            return True
        frame, size = round.frames[segment]
        number, gain_db = (round.number + later) % ROUNDS, round.gains.get(device, 0)
        return not self._channel.erases(device, number, size, frame.ack.bits // 8, gain_db)

    def _continues_round(self, header: FrameHeader) -> bool:
        """Whether the frame is a segment of the latest round that has not been heard yet."""
        if not self._history:
            return False
        round = self._history[0]
        same = (header.round, header.segments) == (round.number, round.segments)
        return same and header.segment not in round.frames

    def _open_round(self, header: FrameHeader, now: float, gains: Mapping[int, float]) -> None:
        """Start a new round in the history. Raises DatagramError if the frame is stale."""
        heard_at = self._follow(header.round, header.round_ms / 1000, now)
        # Count the last round's missing segments, unless it was the agent's very first round, which
        # may have begun before the agent joined.
        if len(self._history) > 1:
            last = self._history[0]
            if missed := last.segments - len(last.frames):
                self._incidents[MISSED_FRAMES] += missed
        self._history.appendleft(_Round(header.round, header.segments, heard_at, gains, {}))

    def _follow(self, round: int, period: float, now: float) -> float:
        """Set both clocks by a frame, and return its fleet time. Raises DatagramError if stale."""
        clock = self.clock
        ahead = distance(round, clock.round, ROUNDS) if clock.synchronised else None
        elapsed = now - clock.heard_at
        if not clock.follow(round, period, now):
            reason = Drop.REPEATED if ahead == 0 else Drop.STALE
            raise DatagramError(reason, "the frame doesn't follow the last one")
        # A step in rounds too large for the elapsed time means a new station, not missed frames.
        if ahead is None or not 0 < ahead < 2 * elapsed / period + 2:
            return self._fleet_clock.note_frame(now, None, period)
        # A frame also counts as missed if it comes after devices have stopped waiting for it.
        too_late = elapsed - ahead * period > max(self._fleet_clock.hold, timing.BLIND[0] * period)
        if missed := ahead - 1 + too_late:
            self._incidents[MISSED_FRAMES] += missed
        return self._fleet_clock.note_frame(now, ahead, period)


def _repeated(frame: HeardFrame, later: int) -> HeardFrame:
    """An empty frame as it would have come that many rounds later."""
    ack = copy.copy(frame.ack)
    ack.round = (ack.round + later) % ROUNDS
    return frame._replace(
        ack=ack, heard_at=timing.after_rounds(frame.heard_at, frame.period, later)
    )
