"""An overloaded station's announcement of a sending probability (docs/protocol.md, "Barring")."""

import hmac
from typing import NamedTuple

from commonack.errors import DatagramError, Drop
from commonack.keys import Mac
from commonack.wire.prefix import DOWNLINK, check_length

# The first byte is a frame's with bit 4 set and scheme 0. No frame has scheme 0, and the tag covers
# this byte, so neither kind of datagram can be passed off as the other.
ANNOUNCEMENT = bytes([DOWNLINK | 0x10])
ANNOUNCEMENT_BYTES = 16
PROBABILITY_BYTES, TAG_BYTES = 2, 8
# The probability is sent as a number of these steps, less one, so it is never 0.
PROBABILITY_STEP = 2**-16
# An announcement holds for this many rounds after its own, unless another replaces it.
LIFETIME_ROUNDS = 16

_TAG_AT = ANNOUNCEMENT_BYTES - TAG_BYTES


class Announcement(NamedTuple):
    """After `round`, a device with an uplink sends it in each round with this `probability`."""

    round: int
    probability: float


def seal_announcement(group: Mac, announcement: Announcement) -> bytes:
    """The datagram. The probability is rounded to the nearest that the wire can state."""
    steps = max(round(announcement.probability / PROBABILITY_STEP), 1)
    body = ANNOUNCEMENT + announcement.round.to_bytes(5) + (steps - 1).to_bytes(PROBABILITY_BYTES)
    return body + group(body)[:TAG_BYTES]


def open_announcement(group: Mac | None, datagram: bytes) -> Announcement:
    """Read a datagram that starts with ANNOUNCEMENT. Without a key, its tag is not checked.

    Raises DatagramError unless a holder of the group key made it.
    """
    check_length(datagram, ANNOUNCEMENT_BYTES, ANNOUNCEMENT_BYTES, "an announcement")
    steps = int.from_bytes(datagram[6:_TAG_AT]) + 1
    announcement = Announcement(int.from_bytes(datagram[1:6]), steps * PROBABILITY_STEP)
    if group and not hmac.compare_digest(datagram, seal_announcement(group, announcement)):
        raise DatagramError(Drop.BAD_TAG, "the announcement's tag is wrong", "tag", _TAG_AT)
    return announcement
