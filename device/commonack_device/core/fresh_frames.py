"""Which of a station's datagrams are worth a radio's airtime: those that a device would take."""

import math
from typing import NamedTuple

from commonack.errors import DatagramError, Drop
from commonack.ids import distance
from commonack.keys import Mac
from commonack.wire.control import open_announcement
from commonack.wire.downlink import SealedDownlink, read_downlink
from commonack.wire.frame import FrameHeader, open_any_frame
from commonack.wire.kinds import Kind, kind_of
from commonack.wire.uplink import SHORT_ROUNDS
from commonack_device.core.frames import RoundClock

# The most downlink messages that are remembered: all that a station may send in two rounds.
MOST_MESSAGES = 512


class DueMessage(NamedTuple):
    """A downlink message, and when its round's frames came. If they never did, that is -inf."""

    device: int
    datagram: bytes
    frames_at: float


class FreshFrames:
    """Follows a station as a device does, and passes each of its datagrams once.

    The gateway command and the radio model both use it, before they spend any airtime.

    A downlink message comes by another route than the frames, and may overtake them. On the air it
    must follow them, since only they tell its device to listen. So `check` keeps each message, and
    `take_messages` gives it out once its round's frames have all come.
    """

    # The reasons for which it discards a frame.
    DROPS = (Drop.MALFORMED, Drop.BAD_TAG, Drop.STALE)

    def __init__(self, group_key: bytes) -> None:
        self.clock = RoundClock()
        self._mac = Mac(group_key)
        # The segments of the clock's round that have not come yet, and the last round announced.
        self._awaited: set[int] = set()
        self._announced: int | None = None
        # The messages of the clock's round and the next, and those that are not given out yet.
        self._messages: set[SealedDownlink] = set()
        self._kept: list[SealedDownlink] = []

    def check(self, datagram: bytes, now: float) -> FrameHeader | None:
        """A frame's header, or None for an announcement or a downlink message.

        Raises DatagramError unless the datagram is authentic, fresh, and not a copy.
        """
        kind = kind_of(datagram)
        if kind is Kind.ANNOUNCEMENT:
            self._check_announcement(datagram, now)
        elif kind is Kind.DOWNLINK_MESSAGE:
            self._keep_message(datagram)
        else:
            return self._check_frame(datagram, now)
        return None

    def take_messages(self) -> list[DueMessage]:
        """The downlink messages that no longer wait for a frame. Call it after each `check`."""
        due, waiting = [], []
        for message in self._kept:
            ahead = self._rounds_ahead(message)
            if ahead == 1 or (ahead == 0 and self._awaited):
                waiting.append(message)
            else:
                frames_at = self.clock.heard_at if ahead == 0 else -math.inf
                due.append(DueMessage(message.device, message.datagram, frames_at))
        self._kept = waiting
        return due

    def _check_frame(self, datagram: bytes, now: float) -> FrameHeader:
        header, _ = open_any_frame(self._mac, datagram)
        is_current = self.clock.synchronised and header.round == self.clock.round
        if not is_current:
            if not self.clock.follow(header.round, header.round_ms / 1000, now):
                raise DatagramError(Drop.STALE, "the frame doesn't follow the last one")
            self._awaited = set(range(header.segments))
            self._messages = {one for one in self._messages if self._rounds_ahead(one) in (0, 1)}
        elif header.segment not in self._awaited:
            raise DatagramError(Drop.REPEATED, "the frame has been passed on")
        self._awaited.remove(header.segment)
        return header

    def _check_announcement(self, datagram: bytes, now: float) -> None:
        round = open_announcement(self._mac, datagram).round
        if not self.clock.is_current(round, now):
            raise DatagramError(Drop.STALE, "the announcement is for another round")
        if round == self._announced:
            raise DatagramError(Drop.REPEATED, "the announcement has been passed on")
        self._announced = round

    def _keep_message(self, datagram: bytes) -> None:
        message = read_downlink(self._mac, datagram)
        if not self.clock.synchronised or self._rounds_ahead(message) not in (0, 1):
            raise DatagramError(Drop.STALE, "the downlink message is for another round")
        if message in self._messages:
            raise DatagramError(Drop.REPEATED, "the downlink message has been passed on")
        if len(self._messages) >= MOST_MESSAGES:
            raise DatagramError(Drop.OVERFLOW, "the round has too many downlink messages")
        self._messages.add(message)
        self._kept.append(message)

    def _rounds_ahead(self, message: SealedDownlink) -> int:
        return distance(message.short_round, self.clock.round, SHORT_ROUNDS)
