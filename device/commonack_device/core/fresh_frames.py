"""Which of a station's datagrams are worth a radio's airtime: those that a device would take."""

from commonack.errors import DatagramError, Drop
from commonack.keys import Mac
from commonack.wire.control import open_announcement
from commonack.wire.frame import FrameHeader, open_any_frame
from commonack.wire.kinds import Kind, kind_of
from commonack_device.core.frames import RoundClock


class FreshFrames:
    """Follows a station as a device does, and passes each frame and announcement once.

    The gateway command and the radio model both use it, before they spend any airtime.
    """

    # The reasons for which it discards a frame.
    DROPS = (Drop.MALFORMED, Drop.BAD_TAG, Drop.STALE)

    def __init__(self, group_key: bytes) -> None:
        self.clock = RoundClock()
        self._mac = Mac(group_key)
        # The segments of the clock's round that have not come yet, and the last round announced.
        self._awaited: set[int] = set()
        self._announced: int | None = None

    def check(self, datagram: bytes, now: float) -> FrameHeader | None:
        """A frame's header, or None for an announcement.

        Raises DatagramError unless the datagram is authentic, fresh, and not a copy.
        """
        if kind_of(datagram) is Kind.ANNOUNCEMENT:
            self._check_announcement(datagram, now)
            return None
        header, _ = open_any_frame(self._mac, datagram)
        is_current = self.clock.synchronised and header.round == self.clock.round
        if not is_current:
            if not self.clock.follow(header.round, header.round_ms / 1000, now):
                raise DatagramError(Drop.STALE, "the frame doesn't follow the last one")
            self._awaited = set(range(header.segments))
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
