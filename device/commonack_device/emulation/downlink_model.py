"""The downlink of many devices: each datagram is checked once, and then erased device by device."""

import copy
import math
from collections import Counter, deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

from msgspec.structs import replace

from commonack import timing
from commonack.channels import Channel
from commonack.errors import DatagramError, Drop
from commonack.ids import ROUNDS, distance
from commonack.incidents import MISSED_FRAMES
from commonack.timing import after_rounds
from commonack.wire.control import (
    ANNOUNCEMENT_BYTES,
    LIFETIME_ROUNDS,
    PROBABILITY_BYTES,
    Announcement,
)
from commonack.wire.downlink import SealedDownlink, downlink_size
from commonack.wire.frame import segment_of
from commonack.wire.uplink import SHORT_ROUNDS
from commonack_device.core.frames import FrameCheck, HeardDatagram, HeardFrame, RoundClock
from commonack_device.core.scheduler import send_probability

# How many rounds of frames are kept, so that a device that was idle can set its clock by one.
HISTORY = 64
# The longest wait for an overdue frame, in seconds. After it, devices go on by their own clocks.
HOLD_SECONDS = 0.5
# Makes sure that rounding never leaves the fleet's time just short of a deadline.
_NUDGE = 1e-6
# After 30 years of simulated time a float is too coarse for _NUDGE, so it grows with the time.
_RELATIVE_NUDGE = 1e-15

_IsAudible = Callable[[HeardDatagram], bool]


class FleetClock:
    """Converts between the driver's real time and the time that devices and traffic run on.

    On a busy machine a frame can be tens of milliseconds late. If every device took it for lost,
    their retransmissions would raise K, slow the next frame further, and add failures that the
    channel model didn't cause. So the fleet's time stands still for up to `hold` seconds while a
    frame is overdue, and each frame moves it to a whole number of rounds after the last. A slow
    station then slows the experiment, and doesn't change its result. With an infinite `hold`, this
    is also how a fleet waits out an absent station.

    Attributes:
        last_frame: when the last frame arrived, in the fleet's time.
    """

    def __init__(self, hold: float) -> None:
        self.hold = hold
        self.last_frame = 0.0
        self.period = math.inf
        # When the last frame arrived, in real time.
        self._real = 0.0

    def fleet_time(self, now: float) -> float:
        elapsed = now - self._real
        held = self.period < elapsed < self.period + self.hold
        return self.last_frame + (self.period if held else elapsed)

    def real_time(self, fleet_time: float) -> float:
        """When the fleet's time reaches `fleet_time`, if no frame comes first."""
        nudge = _RELATIVE_NUDGE * fleet_time
        elapsed = fleet_time - self.last_frame + (nudge if nudge > _NUDGE else _NUDGE)
        if elapsed > self.period:
            elapsed = max(elapsed, self.period + self.hold + _NUDGE)
        return self._real + elapsed

    def note_frame(self, now: float, rounds: int | None, period: float) -> float:
        """Note a frame's arrival, and return that moment in the fleet's time.

        `rounds` is how far it is after the last frame, or None if their rounds are unrelated.
        """
        if rounds is None:
            self.last_frame += now - self._real
        else:
            self.last_frame = max(self.fleet_time(now), self.last_frame + rounds * self.period)
        self._real, self.period = now, period
        return self.last_frame

    def skip_rounds(self, rounds: int) -> None:
        """Go on as if so many more frames had come on time."""
        self._real = after_rounds(self._real, self.period, rounds)
        self.last_frame = after_rounds(self.last_frame, self.period, rounds)


class UnpacedClock(FleetClock):
    """A fleet's time that is always the real time, as airtimes and duty cycles need."""

    def __init__(self) -> None:
        super().__init__(HOLD_SECONDS)

    def fleet_time(self, now: float) -> float:
        return now

    def real_time(self, fleet_time: float) -> float:
        return fleet_time

    def note_frame(self, now: float, rounds: int | None, period: float) -> float:
        self.last_frame, self.period = now, period
        return now


class _HeardRound(NamedTuple):
    """One round's frames so far, by segment. All share one arrival time.

    `skipped` counts the rounds after it that a simulator has passed over. Their frames were as
    empty as its own.
    """

    number: int
    segments: int
    heard_at: float
    gains: Mapping[int, float]
    frames: dict[int, HeardFrame]
    skipped: int = 0


class DownlinkModel:
    """Checks a station's datagrams, keeps recent ones, and decides which devices each one reaches.

    Attributes:
        clock: follows the station in real time. The frames returned are in the fleet's time.
        announcements: how many fresh, authentic announcements have come.
    """

    def __init__(self, check: FrameCheck, fleet_clock: FleetClock, incidents: Counter[str]) -> None:
        self.clock = RoundClock()
        self.announcements = 0
        self._check = check
        self._fleet_clock = fleet_clock
        self._incidents = incidents
        # Both have the latest first.
        self._history: deque[_HeardRound] = deque(maxlen=HISTORY)
        self._announced: deque[Announcement] = deque(maxlen=LIFETIME_ROUNDS)

    @property
    def last_round(self) -> int | None:
        """The round of the last frame, or None before the first."""
        return self.clock.round if self.clock.synchronised else None

    @property
    def round_is_new(self) -> bool:
        """Whether the last frame was the first of its round."""
        return len(self._history[0].frames) == 1

    @property
    def send_probability(self) -> float:
        """The probability of sending in the open round, for a device that hears everything."""
        return send_probability(next(iter(self._announced), None), self.clock.round + 1)

    def accept(self, datagram: bytes, now: float, gains: Mapping[int, float]) -> HeardDatagram:
        """What the datagram says. Raises DatagramError unless it is authentic and fresh.

        Only its own device can tell that of a downlink message.
        """
        heard = self._check.open(datagram, now)
        if isinstance(heard, SealedDownlink):
            return heard
        if isinstance(heard, Announcement):
            self._accept_announcement(heard, now)
            return heard
        if not self._continues_round(heard):
            self._open_round(heard, gains)
        round = self._history[0]
        frame = replace(heard, period=self.clock.period, heard_at=round.heard_at)
        round.frames[frame.segment] = frame
        return frame

    def reaches(self, device: int, heard: HeardDatagram, channel: Channel) -> bool:
        """Whether the channel model delivers a datagram to this device. A frame is the last."""
        if channel.lossless:
            return True
        if isinstance(heard, HeardFrame):
            round = self._history[0]
            return not _erases(channel, device, heard, round.number, round.gains)
        # Any other datagram meets the same fade as its round's frame.
        if isinstance(heard, SealedDownlink):
            last, size = self.clock.round, len(heard.datagram)
            round_number = (last + distance(heard.short_round, last, SHORT_ROUNDS)) % ROUNDS
            return not channel.erases(device, round_number, size, size - downlink_size(device, 0))
        return not channel.erases(device, heard.round, ANNOUNCEMENT_BYTES, PROBABILITY_BYTES)

    def last_heard_by(
        self, device: int, channel: Channel, is_audible: _IsAudible | None = None
    ) -> list[HeardFrame | Announcement]:
        """The latest announcement and frame that this device would have heard, had it listened.

        `is_audible` says whether a datagram got through a medium that has losses of its own.
        """
        heard: list[HeardFrame | Announcement] = []
        for announcement in self._announced:
            if is_audible and not is_audible(announcement):
                continue
            if self.reaches(device, announcement, channel):
                heard.append(announcement)
                break
        if frame := self._last_frame_for(device, channel, is_audible):
            heard.append(frame)
        return heard

    def skip_rounds(self, rounds: int) -> None:
        """Go on as if the latest round, which acknowledged nobody, had been repeated on time."""
        clock, latest = self.clock, self._history[0]
        self._history[0] = latest._replace(skipped=latest.skipped + rounds)
        clock.round = (clock.round + rounds) % ROUNDS
        clock.heard_at = after_rounds(clock.heard_at, clock.period, rounds)
        self._fleet_clock.skip_rounds(rounds)

    def _accept_announcement(self, announcement: Announcement, now: float) -> None:
        if not self.clock.is_current(announcement.round, now):
            raise DatagramError(Drop.STALE, "the announcement is for another round")
        if announcement in self._announced:
            raise DatagramError(Drop.REPEATED, "the announcement has been heard")
        self._announced.appendleft(announcement)
        self.announcements += 1

    def _last_frame_for(
        self, device: int, channel: Channel, is_audible: _IsAudible | None
    ) -> HeardFrame | None:
        rounds_left = HISTORY
        for round in self._history:
            # The rounds that were skipped after this one come first, the latest of them first.
            for later in range(round.skipped, -1, -1):
                number = (round.number + later) % ROUNDS
                frame = round.frames.get(segment_of(device, number, round.segments))
                if frame and (
                    channel.lossless or not _erases(channel, device, frame, number, round.gains)
                ):
                    heard = _repeated(frame, later) if later else frame
                    if is_audible is None or is_audible(heard):
                        return heard
                rounds_left -= 1
                if not rounds_left:
                    return None
        return None

    def _continues_round(self, frame: HeardFrame) -> bool:
        """Whether the frame is a segment of the latest round that has not been heard yet."""
        if not self._history:
            return False
        round = self._history[0]
        same = (frame.ack.round, frame.segments) == (round.number, round.segments)
        return same and frame.segment not in round.frames

    def _open_round(self, frame: HeardFrame, gains: Mapping[int, float]) -> None:
        """Start a new round in the history. Raises DatagramError if the frame is stale."""
        heard_at = self._follow(frame.ack.round, frame.period, frame.heard_at)
        # Count the last round's missing segments, unless it was the agent's very first round, which
        # may have begun before the agent joined.
        if len(self._history) > 1:
            last = self._history[0]
            if missed := last.segments - len(last.frames):
                self._incidents[MISSED_FRAMES] += missed
        self._history.appendleft(_HeardRound(frame.ack.round, frame.segments, heard_at, gains, {}))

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
        if missed := ahead if too_late else ahead - 1:
            self._incidents[MISSED_FRAMES] += missed
        return self._fleet_clock.note_frame(now, ahead, period)


def _erases(
    channel: Channel, device: int, frame: HeardFrame, round: int, gains: Mapping[int, float]
) -> bool:
    return channel.erases(device, round, frame.size, frame.ack.bits // 8, gains.get(device, 0))


def _repeated(frame: HeardFrame, later: int) -> HeardFrame:
    """An empty frame as it would have come that many rounds later."""
    ack = copy.copy(frame.ack)
    ack.round = (ack.round + later) % ROUNDS
    return replace(frame, ack=ack, heard_at=after_rounds(frame.heard_at, frame.period, later))
