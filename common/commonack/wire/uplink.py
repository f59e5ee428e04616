"""The uplink: one encrypted message, valid in one round (docs/protocol.md, "Uplink")."""

import struct

from cryptography.exceptions import InvalidTag

from commonack.errors import DatagramError, Drop, InputError
from commonack.keys import UPLINK_TAG_BYTES, DeviceCipher
from commonack.wire.prefix import UPLINK, read_flags

MAX_PAYLOAD = 1200
# Only a round's low bits are sent. The nonce holds all of them.
SHORT_ROUNDS = 2**16
_WIDE_ID = 0x01
# The first byte, the device, the message number and the round's low bits.
_NARROW, _WIDE = struct.Struct(">BIQH"), struct.Struct(">BQQH")
_SHORTEST = _NARROW.size + UPLINK_TAG_BYTES


def check_payload(payload: bytes) -> None:
    """Raise InputError unless `payload` can be a message."""
    if not isinstance(payload, bytes):
        raise InputError(f"a message must be bytes, not {type(payload).__name__}")
    if len(payload) > MAX_PAYLOAD:
        raise InputError(f"a message of {len(payload)} bytes is over the limit of {MAX_PAYLOAD}")


def uplink_overhead(id_bits: int) -> int:
    """The bytes that an uplink adds to its payload."""
    return (_WIDE if id_bits == 64 else _NARROW).size + UPLINK_TAG_BYTES


def seal_uplink(cipher: DeviceCipher, number: int, round: int, payload: bytes) -> bytes:
    """The datagram that carries a message in a round."""
    layout, first = (_WIDE, UPLINK | _WIDE_ID) if cipher.device >> 32 else (_NARROW, UPLINK)
    header = layout.pack(first, cipher.device, number, round % SHORT_ROUNDS)
    return header + cipher.ccm.encrypt(nonce_of(number, round), payload, header)


def read_uplink_header(datagram: bytes) -> tuple[int, int, int, int]:
    """The first byte, device, number and round's low bits, untrusted until `open_uplink` succeeds.

    Raises DatagramError unless the datagram has an uplink's shape.
    """
    if _SHORTEST <= len(datagram) <= _SHORTEST + MAX_PAYLOAD and datagram[0] == UPLINK:
        return _NARROW.unpack_from(datagram)
    flags = read_flags(datagram, UPLINK)
    if flags & ~_WIDE_ID:
        raise DatagramError(Drop.FOREIGN, "byte 0: a reserved bit is set")
    overhead = uplink_overhead(64 if flags else 32)
    if not overhead <= len(datagram) <= overhead + MAX_PAYLOAD:
        raise DatagramError(
            Drop.MALFORMED,
            f"{len(datagram)} bytes; this uplink must have {overhead} to {overhead + MAX_PAYLOAD}",
        )
    header = _WIDE.unpack_from(datagram)
    if not header[1] >> 32:
        raise DatagramError(Drop.MALFORMED, "byte 1: a 32-bit identifier in the 64-bit form")
    return header


def open_uplink(cipher: DeviceCipher, datagram: bytes, nonce: bytes) -> bytes:
    """The payload. Raises DatagramError unless this device made the uplink with this nonce."""
    size = _WIDE.size if cipher.device >> 32 else _NARROW.size
    try:
        return cipher.ccm.decrypt(nonce, datagram[size:], datagram[:size])
    except InvalidTag:
        raise DatagramError(Drop.BAD_TAG, "the uplink's tag is wrong") from None


def nonce_of(number: int, round: int) -> bytes:
    """What makes a message's uplink, and its token, differ from round to round."""
    return (number << 40 | round).to_bytes(13)
