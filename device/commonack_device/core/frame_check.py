"""Deciding whether a datagram is a frame or an announcement that a device may act on."""

import math

from commonack.errors import DatagramError, Drop
from commonack.keys import Mac
from commonack.schemes import decode_payload, is_keyed
from commonack.schemes.base import Ack
from commonack.wire.announcement import Announcement, open_announcement
from commonack.wire.frame import FrameHeader, open_frame
from commonack_device.core.settings import ProtocolSettings

# After a keyed frame, frames that list identifiers are refused for this many rounds. A later one is
# taken to be from a station that was restarted with another scheme.
SILENCE_FOR_LISTS = 8


class FrameCheck:
    """Checks a frame's tag, its scheme and its ε_fp. `RoundClock` checks that it is fresh."""

    def __init__(self, group_key: bytes, settings: ProtocolSettings) -> None:
        self._mac = Mac(group_key)
        self._settings = settings
        self._refuses_lists_until = math.inf if settings.keyed_only else -math.inf

    def open(self, datagram: bytes, now: float) -> tuple[FrameHeader, Ack]:
        """The frame's header and its ACK. Raises DatagramError if it must be ignored."""
        header, payload = open_frame(self._mac, datagram, self._settings.tag_bytes)
        ack = decode_payload(header, payload, self._settings.plugins)
        # Any holder of the group key can list a device's identifier, and so forge its ACK. A
        # station that uses a keyed scheme sends no lists, so they are refused while it is heard.
        if is_keyed(ack.scheme):
            until = now + SILENCE_FOR_LISTS * (header.round_ms / 1000)
            self._refuses_lists_until = max(self._refuses_lists_until, until)
        elif now < self._refuses_lists_until:
            raise DatagramError(Drop.UNKEYED, "the frame lists identifiers")
        return header, ack

    def open_announcement(self, datagram: bytes) -> Announcement:
        """Raises DatagramError unless the datagram is an authentic announcement."""
        return open_announcement(self._mac, datagram)

    def believes(self, ack: Ack) -> bool:
        """Whether the frame's ε_fp is within the cap. If not, it only sets the device's clock."""
        return ack.false_positive_rate <= self._settings.max_fp
