"""Keeping a gateway's transmitter within its duty cycle, in every sliding hour."""

import math
from collections import deque

from commonack.timing import DUTY_HOUR

# A packet is remembered for a little over an hour, since it may leave somewhat later than planned.
MEMORY = DUTY_HOUR + 2
# Frames may run this many rounds ahead of the duty cycle's even pace.
_ROUNDS_AHEAD = 3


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
    """Decides which frames and announcements one transmitter may send.

    The sliding hour alone would let a station that offers too much be heard for half an hour, and
    then not at all. So frames are also paced by a token bucket. Announcements get only what an
    hour of frames leaves over, since a lost frame costs a whole round of retransmissions.
    """

    def __init__(self, duty: float) -> None:
        self._duty = duty
        self._all, self._announcements = SlidingHour(), SlidingHour()
        # The token bucket, as the time at which the frames so far will have been paid for.
        self._paid_at = -math.inf

    def share_used(self, now: float) -> float:
        """The share of the last hour that the transmitter was on."""
        return self._all.used(now) / DUTY_HOUR

    def take_for_frame(self, start: float, airtime: float, round_airtime: float) -> bool:
        """Charge for a frame, if it may be sent. `round_airtime` is that of its whole round."""
        paid_at = max(self._paid_at, start) + airtime / self._duty
        if paid_at > start + _ROUNDS_AHEAD * round_airtime / self._duty:
            return False
        if not self._take(start, airtime):
            return False
        self._paid_at = paid_at
        return True

    def take_for_announcement(self, start: float, airtime: float, frames_need: float) -> bool:
        """Charge for an announcement, if it leaves an hour's frames the airtime that they need."""
        end = start + airtime
        if self._announcements.used(end) + airtime + frames_need > self._duty * DUTY_HOUR:
            return False
        if not self._take(start, airtime):
            return False
        self._announcements.add(end, airtime)
        return True

    def refund(self, start: float, airtime: float, *, was_frame: bool) -> None:
        """Take back the charge for a packet that was not sent after all."""
        self._all.remove(start + airtime, airtime)
        if was_frame:
            self._paid_at -= airtime / self._duty
        else:
            self._announcements.remove(start + airtime, airtime)

    def _take(self, start: float, airtime: float) -> bool:
        if self._all.used(start + airtime) + airtime > self._duty * DUTY_HOUR:
            return False
        self._all.add(start + airtime, airtime)
        return True
