"""The uplink: one encrypted message, valid in one round (docs/protocol.md, "Uplink")."""

import struct

from cryptography.exceptions import InvalidTag

from commonack.errors import DatagramError, Drop, InputError
from commonack.keys import UPLINK_TAG_BYTES, DeviceCipher
from commonack.wire import UPLINK, check_length, read_flags

MAX_PAYLOAD = 1200
# An uplink's header holds the round modulo this. The nonce holds the whole round number.
SHORT_ROUNDS = 2**16
# An uplink's mask can ask about this many messages before the uplink's own.
MASK_BITS = 32

# The first byte's flags. _MASK_SIZE is two bits, which index _MASK_BYTES.
_WIDE_ID, _MASK_SIZE, _EMPTY, _NO_UPLINK = 0x01, 0x06, 0x08, 0x10
_MASK_BYTES = (0, 1, 2, 4)
# The fixed header: first byte, device, message number and the round's low bits. The mask follows.
_NARROW, _WIDE = struct.Struct(">BIQH"), struct.Struct(">BQQH")
# Indexed by the flag _WIDE_ID.
_LAYOUTS = (_NARROW, _WIDE)
# The header's length, mask included, for each valid first byte.
_HEADER_BYTES = {
    UPLINK | flags: _LAYOUTS[flags & _WIDE_ID].size + _MASK_BYTES[(flags & _MASK_SIZE) >> 1]
    for flags in range(_NO_UPLINK)
}
_NARROW_BYTES = _NARROW.size
_SHORTEST = _NARROW_BYTES + UPLINK_TAG_BYTES
_LONGEST = _SHORTEST + MAX_PAYLOAD
# The most that an uplink adds to its payload: with a wide identifier, and the longest mask.
MOST_OVERHEAD = max(_HEADER_BYTES.values()) + UPLINK_TAG_BYTES


def check_payload(payload: bytes) -> None:
    """Raise InputError unless `payload` can be a message."""
    if not isinstance(payload, bytes):
        raise InputError(f"a message must be bytes, not {type(payload).__name__}")
    if len(payload) > MAX_PAYLOAD:
        raise InputError(f"a message of {len(payload)} bytes is over the limit of {MAX_PAYLOAD}")


def uplink_overhead(id_bits: int) -> int:
    """The bytes that an uplink without a mask adds to its payload."""
    return (_WIDE if id_bits == 64 else _NARROW).size + UPLINK_TAG_BYTES


def seal_uplink(
    cipher: DeviceCipher, number: int, round: int, payload: bytes | None, mask: int = 0
) -> bytes:
    """Build the uplink for a message in a round. A `payload` of None makes an empty uplink.

    An empty uplink only asks about message `number`. In any uplink, bit i of `mask` asks about
    the message `number - 1 - i`.
    """
    wide = _WIDE_ID if cipher.device >> 32 else 0
    size_code = min((mask.bit_length() + 7) // 8, 3) if mask else 0
    first = UPLINK | wide | size_code << 1 | (_EMPTY if payload is None else 0)
    header = _LAYOUTS[wide].pack(first, cipher.device, number, round % SHORT_ROUNDS)
    if mask:
        header += mask.to_bytes(_MASK_BYTES[size_code])
    return header + cipher.ccm.encrypt(nonce_of(number, round), payload or b"", header)


def read_uplink_header(datagram: bytes) -> tuple[int, int, int, int]:
    """The first byte, device, number and round's low bits, untrusted until `open_uplink` succeeds.

    Raises DatagramError unless the datagram has an uplink's shape.
    """
    # Fast path for the usual uplink: a 32-bit identifier, no mask, and not empty.
    if _SHORTEST <= len(datagram) <= _LONGEST and datagram[0] == UPLINK:
        return _NARROW.unpack_from(datagram)
    flags = read_flags(datagram, UPLINK)
    if flags & _NO_UPLINK:
        raise DatagramError(Drop.FOREIGN, "bit 4 is set, so this is no uplink", "flags", 0)
    shortest = _HEADER_BYTES[datagram[0]] + UPLINK_TAG_BYTES
    longest = shortest if flags & _EMPTY else shortest + MAX_PAYLOAD
    check_length(datagram, shortest, longest, "this uplink")
    header = _LAYOUTS[flags & _WIDE_ID].unpack_from(datagram)
    if flags & _WIDE_ID and not header[1] >> 32:
        raise DatagramError(Drop.MALFORMED, "a 32-bit identifier in the 64-bit form", "device", 1)
    return header


def describe_flags(first: int) -> tuple[int, int, bool]:
    """Decode an uplink's first byte into (identifier bytes, mask bytes, whether it is empty)."""
    id_bytes = 8 if first & _WIDE_ID else 4
    return id_bytes, _MASK_BYTES[(first & _MASK_SIZE) >> 1], bool(first & _EMPTY)


def header_of(datagram: bytes) -> bytes:
    """All that precedes an uplink's payload. `read_uplink_header` must have accepted it."""
    return datagram[: _HEADER_BYTES[datagram[0]]]


def read_question(datagram: bytes) -> tuple[int, bool]:
    """An uplink's mask, and whether it is empty. `read_uplink_header` must have accepted it."""
    first = datagram[0]
    mask = datagram[_LAYOUTS[first & _WIDE_ID].size : _HEADER_BYTES[first]]
    return int.from_bytes(mask), bool(first & _EMPTY)


def open_uplink(cipher: DeviceCipher, datagram: bytes, nonce: bytes) -> bytes:
    """The payload. Raises DatagramError unless this device made the uplink with this nonce."""
    size = _HEADER_BYTES[datagram[0]]
    try:
        return cipher.ccm.decrypt(nonce, datagram[size:], datagram[:size])
    except InvalidTag:
        offset = len(datagram) - UPLINK_TAG_BYTES
        raise DatagramError(Drop.BAD_TAG, "the uplink's tag is wrong", "tag", offset) from None


def split_usual_uplink(datagram: bytes, round: int) -> tuple[int, int, bytes, bytes, bytes] | None:
    """The usual uplink's device, number, nonce, ciphertext and header, or else None.

    The usual uplink is for this round, from a 32-bit identifier, with a message and no mask. The
    functions above read any datagram; this one saves a busy station several calls, and the compiled
    kernel has it too.
    """
    if _SHORTEST <= len(datagram) <= _LONGEST:
        first, device, number, short_round = _NARROW.unpack_from(datagram)
        if first == UPLINK and short_round == round % SHORT_ROUNDS:
            nonce = (number << 40 | round).to_bytes(13)
            return device, number, nonce, datagram[_NARROW_BYTES:], datagram[:_NARROW_BYTES]
    return None


def nonce_of(number: int, round: int) -> bytes:
    """The 13-byte nonce, which makes a message's uplink and token differ from round to round."""
    return (number << 40 | round).to_bytes(13)
