"""The uplink: one encrypted message, valid in one round (docs/protocol.md, "Uplink")."""

from typing import NamedTuple

from cryptography.exceptions import InvalidTag

from commonack.errors import DatagramError, Drop, InputError
from commonack.keys import UPLINK_TAG_BYTES, DeviceCipher
from commonack.wire.prefix import UPLINK, read_flags

MAX_PAYLOAD = 1200
# Only a round's low bits are sent. The nonce holds all of them.
SHORT_ROUNDS = 2**16
_WIDE_ID = 0x01


class UplinkHeader(NamedTuple):
    """An uplink's clear part. None of it can be trusted until `open_uplink` has succeeded."""

    device: int
    number: int
    short_round: int
    size: int


def check_payload(payload: bytes) -> None:
    """Raise InputError unless `payload` can be a message."""
    if not isinstance(payload, bytes):
        raise InputError(f"a message must be bytes, not {type(payload).__name__}")
    if len(payload) > MAX_PAYLOAD:
        raise InputError(f"a message of {len(payload)} bytes is over the limit of {MAX_PAYLOAD}")


def uplink_overhead(id_bits: int) -> int:
    """The bytes that an uplink adds to its payload."""
    return 1 + id_bits // 8 + 8 + 2 + UPLINK_TAG_BYTES


def seal_uplink(cipher: DeviceCipher, number: int, round: int, payload: bytes) -> bytes:
    """The datagram that carries a message in a round."""
    first, id_bytes = (UPLINK | _WIDE_ID, 8) if cipher.device >> 32 else (UPLINK, 4)
    nonce = _nonce(number, round)
    header = bytes([first]) + cipher.device.to_bytes(id_bytes) + nonce[:8] + nonce[-2:]
    return header + cipher.ccm.encrypt(nonce, payload, header)


def read_uplink_header(datagram: bytes) -> UplinkHeader:
    """Raises DatagramError unless the datagram has an uplink's shape."""
    flags = read_flags(datagram, UPLINK)
    if flags & ~_WIDE_ID:
        raise DatagramError(Drop.FOREIGN, "byte 0: a reserved bit is set")
    id_bits = 64 if flags else 32
    overhead = uplink_overhead(id_bits)
    if not overhead <= len(datagram) <= overhead + MAX_PAYLOAD:
        raise DatagramError(
            Drop.MALFORMED,
            f"{len(datagram)} bytes; this uplink must have {overhead} to {overhead + MAX_PAYLOAD}",
        )
    at = 1 + id_bits // 8
    device = int.from_bytes(datagram[1:at])
    if flags and not device >> 32:
        raise DatagramError(Drop.MALFORMED, "byte 1: a 32-bit identifier in the 64-bit form")
    number = int.from_bytes(datagram[at : at + 8])
    return UplinkHeader(device, number, int.from_bytes(datagram[at + 8 : at + 10]), at + 10)


def open_uplink(cipher: DeviceCipher, datagram: bytes, header: UplinkHeader, round: int) -> bytes:
    """The payload. Raises DatagramError unless this device made the uplink for this round."""
    nonce = _nonce(header.number, round)
    try:
        return cipher.ccm.decrypt(nonce, datagram[header.size :], datagram[: header.size])
    except InvalidTag:
        raise DatagramError(Drop.BAD_TAG, "the uplink's tag is wrong") from None


def _nonce(number: int, round: int) -> bytes:
    return number.to_bytes(8) + round.to_bytes(5)
