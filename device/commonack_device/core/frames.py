"""Following a station: which of its datagrams a device may act on, and when its rounds begin.

The rules are in docs/protocol.md, under "Following a station".
"""

import math
from collections.abc import Sequence

import msgspec

from commonack.errors import DatagramError, Drop
from commonack.ids import ROUNDS
from commonack.keys import Mac
from commonack.schemes import decode_payload, is_keyed
from commonack.schemes.base import Ack
from commonack.schemes.plugin import PluggedScheme
from commonack.wire.control import Announcement, open_announcement
from commonack.wire.downlink import SealedDownlink, read_downlink
from commonack.wire.frame import open_frame
from commonack.wire.kinds import Kind, kind_of

# Rounds of silence needed before a device follows a frame whose round number is out of sequence.
SILENCE_FOR_JUMP = 1.5
# The silence needed if that number is up to _RECENT_PAST rounds back: almost surely a replay.
_SILENCE_FOR_REWIND = 8
_RECENT_PAST = 2**24
# After a keyed frame, frames that list identifiers are refused for this many rounds. A later one is
# taken to be from a station that was restarted with another scheme.
SILENCE_FOR_LISTS = 8


class HeardFrame(msgspec.Struct, frozen=True, gc=False):
    """An authentic frame of `size` bytes, which is one of its round's `segments`.

    `keyed` and `false_positive_rate` are the ACK's, worked out once for all of a fleet's devices.
    """

    ack: Ack
    keyed: bool
    false_positive_rate: float
    segment: int
    segments: int
    size: int
    period: float
    heard_at: float


# Everything that a station says to devices. A new kind of datagram is added here, and opened in
# `FrameCheck.open`.
HeardDatagram = HeardFrame | Announcement | SealedDownlink


class RoundClock:
    """A device's estimate of the station's round timing, set by the last frame that it followed.

    `round` is that frame's round, `heard_at` its arrival time, and `period` the round length in
    seconds. Round `round + n` starts at `heard_at + (n - 1) * period`.
    """

    __slots__ = ("heard_at", "period", "round")

    def __init__(self) -> None:
        self.round = 0
        self.heard_at = 0.0
        self.period = 0.0

    @property
    def synchronised(self) -> bool:
        return self.period > 0

    def follow(self, round: int, period: float, now: float) -> bool:
        """Set the clock by an authentic frame. Returns False for a stale one, which is ignored."""
        ahead = (round - self.round) % ROUNDS
        if ahead not in (1, 2) and self.period:
            needed = _SILENCE_FOR_REWIND if -ahead % ROUNDS < _RECENT_PAST else SILENCE_FOR_JUMP
            if now - self.heard_at < needed * self.period:
                return False
        self.round, self.heard_at, self.period = round, now, period
        return True

    def is_current(self, round: int, now: float) -> bool:
        """Whether `round` is that of the last frame, or a later one that has begun by `now`."""
        if not self.synchronised:
            return False
        return (round - self.round) % ROUNDS <= (now - self.heard_at) // self.period + 1


class FrameCheck:
    """Checks a datagram's tag, and a frame's scheme. `RoundClock` checks that it is fresh.

    `tag_bytes` and `keyed_only` are the options of those names, and `plugins` are the schemes that
    the device knows besides the built-in ones.
    """

    def __init__(
        self,
        group_key: bytes,
        *,
        tag_bytes: int,
        keyed_only: bool = False,
        plugins: Sequence[PluggedScheme] = (),
    ) -> None:
        self._mac = Mac(group_key)
        self._tag_bytes = tag_bytes
        self._plugins = plugins
        self._refuses_lists_until = math.inf if keyed_only else -math.inf

    def open(self, datagram: bytes, now: float) -> HeardDatagram:
        """What the datagram says. Raises DatagramError if it must be ignored."""
        kind = kind_of(datagram)
        if kind is Kind.ANNOUNCEMENT:
            return open_announcement(self._mac, datagram)
        if kind is Kind.DOWNLINK_MESSAGE:
            return read_downlink(self._mac, datagram)
        # Whatever else it claims to be, the frame's reader gives the reason for dropping it.
        return self._open_frame(datagram, now)

    def _open_frame(self, datagram: bytes, now: float) -> HeardFrame:
        header, payload = open_frame(self._mac, datagram, self._tag_bytes)
        ack = decode_payload(header, payload, self._plugins)
        keyed, period = is_keyed(ack.scheme), header.round_ms / 1000
        # Any holder of the group key can list a device's identifier, and so forge its ACK. A
        # station that uses a keyed scheme sends no lists, so they are refused while it is heard.
        if keyed:
            until = now + SILENCE_FOR_LISTS * period
            self._refuses_lists_until = max(self._refuses_lists_until, until)
        elif now < self._refuses_lists_until:
            raise DatagramError(Drop.UNKEYED, "the frame lists identifiers")
        return HeardFrame(
            ack=ack,
            keyed=keyed,
            false_positive_rate=ack.false_positive_rate,
            segment=header.segment,
            segments=header.segments,
            size=len(datagram),
            period=period,
            heard_at=now,
        )
