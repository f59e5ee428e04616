"""The control datagrams, which carry neither a message nor an ACK (docs/protocol.md).

- "Barring": an overloaded station announces a probability of sending.
- "Unicast": an agent requests frames, and the station challenges it with a cookie.
- "The return path": a station checks an address before it sends a downlink message there.
- "Relays": `commonack check` asks whether a relay stands before the device. A bridge or a gateway
  discards some bad frames itself. The device is then never put to those tests, and `check` must not
  say that it passed them.
"""

import hmac
import struct
from collections.abc import Iterable
from typing import NamedTuple

from commonack.errors import DatagramError, Drop
from commonack.keys import DeviceCipher, Mac
from commonack.wire import DOWNLINK, UPLINK, check_length

# An announcement starts as a frame does, with bit 4 set and scheme 0. No frame has scheme 0, and
# the tag covers this byte, so neither kind of datagram can be passed off as the other.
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


# A request's first byte is an uplink's with bit 4 set. A challenge's is a frame's with scheme 0.
REQUEST, CHALLENGE = bytes([UPLINK | 0x10]), bytes([DOWNLINK])
COOKIE_BYTES = 13
NO_COOKIE = bytes(COOKIE_BYTES)
# A subscription lasts this long from when its cookie was made.
LIFETIME_SECONDS = 15

_REQUEST = struct.Struct(f">cQ{COOKIE_BYTES}s8s")


def seal_request(cipher: DeviceCipher, cookie: bytes = NO_COOKIE) -> bytes:
    return _REQUEST.pack(REQUEST, cipher.device, cookie, cipher.request_tag(cookie))


def read_request(datagram: bytes) -> tuple[int, bytes]:
    """The device and the cookie, untrusted until `check_request` succeeds. Raises DatagramError."""
    check_length(datagram, _REQUEST.size, _REQUEST.size, "a request")
    _, device, cookie, _ = _REQUEST.unpack(datagram)
    return device, cookie


def check_request(cipher: DeviceCipher, datagram: bytes, cookie: bytes) -> None:
    if not hmac.compare_digest(datagram, seal_request(cipher, cookie)):
        raise DatagramError(Drop.BAD_TAG, "the request's tag is wrong", "tag", 22)


def pack_challenge(cookie: bytes) -> bytes:
    return CHALLENGE + cookie


def read_challenge(datagram: bytes) -> bytes | None:
    """The challenge's cookie, or None if the datagram is not a challenge."""
    is_challenge = datagram.startswith(CHALLENGE) and len(datagram) == 1 + COOKIE_BYTES
    return datagram[1:] if is_challenge else None


# A path challenge and its response start as a challenge and a request do, but are shorter.
PATH_COOKIE_BYTES = 8


def pack_path_challenge(cookie: bytes) -> bytes:
    return CHALLENGE + cookie


def path_response_to(datagram: bytes) -> bytes | None:
    """The response to send back, or None if the datagram is not a path challenge."""
    is_challenge = datagram.startswith(CHALLENGE) and len(datagram) == 1 + PATH_COOKIE_BYTES
    return REQUEST + datagram[1:] if is_challenge else None


def read_path_response(datagram: bytes) -> bytes | None:
    """The response's cookie, or None if the datagram is not a path response."""
    is_response = datagram.startswith(REQUEST) and len(datagram) == 1 + PATH_COOKIE_BYTES
    return datagram[1:] if is_response else None


# The query starts with version 0, so that a device discards it, and ends with its own version.
RELAY_QUERY = b"\0commonack relay 1"


def pack_relay_answer(drops: Iterable[Drop]) -> bytes:
    """A relay's answer: the reasons for which it discards frames."""
    return b" ".join([RELAY_QUERY, *(reason.encode() for reason in drops)])


def read_relay_answer(datagram: bytes) -> set[Drop] | None:
    """The reasons in a relay's answer, or None if the datagram is no such answer."""
    if not datagram.startswith(RELAY_QUERY + b" "):
        return None
    names = datagram.removeprefix(RELAY_QUERY).split()
    return {reason for reason in Drop if reason.encode() in names}
