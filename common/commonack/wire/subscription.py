"""An agent's request for frames, and the station's challenge (docs/protocol.md, "Unicast")."""

import hmac
import struct

from commonack.errors import DatagramError, Drop
from commonack.keys import DeviceCipher
from commonack.wire.prefix import DOWNLINK, UPLINK, check_length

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
    is_one = datagram.startswith(CHALLENGE) and len(datagram) == 1 + COOKIE_BYTES
    return datagram[1:] if is_one else None
