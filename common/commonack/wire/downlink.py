"""A downlink message: one payload for one device (docs/protocol.md, "Downlink messages")."""

import hmac
import struct
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESCCM

from commonack.errors import DatagramError, Drop
from commonack.keys import UPLINK_TAG_BYTES, Mac
from commonack.wire import DOWNLINK, check_length
from commonack.wire.uplink import MAX_PAYLOAD, SHORT_ROUNDS, nonce_of

# The first byte is a frame's with scheme 0 and bit 3 set. Bit 4 says that the identifier is wide.
_NARROW_FIRST, _WIDE_FIRST = DOWNLINK | 0x08, DOWNLINK | 0x18
# The header, by its first byte: that byte, the device, the round's low bits and the message's id.
_HEADERS = {_NARROW_FIRST: struct.Struct(">BIHI"), _WIDE_FIRST: struct.Struct(">BQHI")}
FIRST_BYTES = frozenset(_HEADERS)
RELAY_TAG_BYTES = 4
# No message has the id 0, so that a device can use it for "none".
MAX_ID = 2**32 - 1
# A device takes a message for this many rounds after it sent the uplink that the message answers.
ANSWER_ROUNDS = 2
# A device on a radio waits this share of a round for a message, from the frame that told of it.
LISTEN_SHARE = 0.5


class SealedDownlink(NamedTuple):
    """A downlink message's datagram and its header. Only `open_downlink` proves who made it."""

    device: int
    short_round: int
    id: int
    datagram: bytes


def format_id(id: int) -> str:
    return f"{id:08x}"


def downlink_size(device: int, payload_bytes: int) -> int:
    """The length of the datagram that takes so many bytes to this device."""
    return _HEADERS[_first_byte(device)].size + payload_bytes + UPLINK_TAG_BYTES + RELAY_TAG_BYTES


def seal_downlink(
    ccm: AESCCM, group: Mac, device: int, number: int, round: int, id: int, payload: bytes
) -> bytes:
    """Build the answer to the uplink with this number and round. `ccm` has the downlink key."""
    first = _first_byte(device)
    header = _HEADERS[first].pack(first, device, round % SHORT_ROUNDS, id)
    body = header + ccm.encrypt(_nonce(number, round, id), payload, header)
    return body + group(body)[:RELAY_TAG_BYTES]


def read_downlink(group: Mac | None, datagram: bytes) -> SealedDownlink:
    """Read the header of a datagram that starts with one of FIRST_BYTES. Raises DatagramError.

    With the `group` key it also checks the relay tag, as a relay does before it spends airtime.
    """
    layout = _HEADERS[datagram[0]]
    shortest = layout.size + UPLINK_TAG_BYTES + RELAY_TAG_BYTES
    check_length(datagram, shortest, shortest + MAX_PAYLOAD, "this downlink message")
    first, device, short_round, id = layout.unpack_from(datagram)
    if first != _first_byte(device):
        raise DatagramError(Drop.MALFORMED, "a 32-bit identifier in the 64-bit form", "device", 1)
    if not id:
        raise DatagramError(Drop.MALFORMED, "the message's id is 0", "id", layout.size - 4)
    body, tag = datagram[:-RELAY_TAG_BYTES], datagram[-RELAY_TAG_BYTES:]
    if group and not hmac.compare_digest(group(body)[:RELAY_TAG_BYTES], tag):
        raise DatagramError(Drop.BAD_TAG, "the relay tag is wrong", "relay_tag", len(body))
    return SealedDownlink(device, short_round, id, datagram)


def open_downlink(ccm: AESCCM, sealed: SealedDownlink, number: int, round: int) -> bytes:
    """The payload. Raises DatagramError unless it answers the uplink with this number and round."""
    body = sealed.datagram[:-RELAY_TAG_BYTES]
    size = _HEADERS[body[0]].size
    try:
        return ccm.decrypt(_nonce(number, round, sealed.id), body[size:], body[:size])
    except InvalidTag:
        problem = "the downlink message's tag is wrong"
        raise DatagramError(Drop.BAD_TAG, problem, "tag", len(body) - UPLINK_TAG_BYTES) from None


def _first_byte(device: int) -> int:
    return _WIDE_FIRST if device >> 32 else _NARROW_FIRST


def _nonce(number: int, round: int, id: int) -> bytes:
    # The id is mixed in so that two messages have two nonces, even if they answer the same uplink.
    return nonce_of(number ^ id, round)
