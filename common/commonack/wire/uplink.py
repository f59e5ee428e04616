"""The uplink: one encrypted message, valid in one round (docs/protocol.md, "Uplink")."""

import struct
from typing import NamedTuple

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
_WIDE_ID, _MASK_SIZE, _EMPTY, _CONFIRMS = 0x01, 0x06, 0x08, 0x10
# A confirmation is empty, and has a downlink message's id in the place of a 4-byte mask.
_CONFIRMATION = _CONFIRMS | _EMPTY | _MASK_SIZE
_MASK_BYTES = (0, 1, 2, 4)
_LONGEST_MASK = len(_MASK_BYTES) - 1
# The fixed header: first byte, device, message number and the round's low bits. The mask follows.
_NARROW, _WIDE = struct.Struct(">BIQH"), struct.Struct(">BQQH")
# Indexed by the flag _WIDE_ID.
_LAYOUTS = (_NARROW, _WIDE)
# The header's length, mask included, for each valid first byte.
_HEADER_BYTES = {
    UPLINK | flags: _LAYOUTS[flags & _WIDE_ID].size + _MASK_BYTES[(flags & _MASK_SIZE) >> 1]
    for flags in (*range(_CONFIRMS), _CONFIRMATION, _CONFIRMATION | _WIDE_ID)
}
_NARROW_BYTES = _NARROW.size
_SHORTEST = _NARROW_BYTES + UPLINK_TAG_BYTES
_LONGEST = _SHORTEST + MAX_PAYLOAD
# The most that an uplink adds to its payload: with a wide identifier, and the longest mask.
MOST_OVERHEAD = max(_HEADER_BYTES.values()) + UPLINK_TAG_BYTES


class Question(NamedTuple):
    """What an uplink's first byte and mask say.

    Attributes:
        mask: the earlier messages that it asks about, under repair.
        empty: whether it carries no message.
        listens: whether a downlink message may answer it.
        confirms: the id of the downlink message that it confirms, if it is a confirmation.
    """

    mask: int
    empty: bool
    listens: bool
    confirms: int | None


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
    cipher: DeviceCipher,
    number: int,
    round: int,
    payload: bytes | None,
    mask: int = 0,
    *,
    listens: bool = False,
) -> bytes:
    """Build the uplink for a message in a round. A `payload` of None makes an empty uplink.

    An empty uplink only asks about message `number`. In any uplink, bit i of `mask` asks about
    the message `number - 1 - i`. With `listens`, the mask is padded to the next size if there is
    one, which tells the station that a downlink message may answer this uplink.
    """
    size_code = _size_code(mask) if mask else 0
    if listens:
        size_code = min(size_code + 1, _LONGEST_MASK)
    flags = size_code << 1 | (_EMPTY if payload is None else 0)
    return _seal(cipher, flags, number, round, mask, payload or b"")


def seal_confirmation(cipher: DeviceCipher, number: int, round: int, id: int) -> bytes:
    """Build the uplink which says that the device has kept the downlink message with this id."""
    return _seal(cipher, _CONFIRMATION, number, round, id, b"")


def _seal(
    cipher: DeviceCipher, flags: int, number: int, round: int, mask: int, payload: bytes
) -> bytes:
    wide = _WIDE_ID if cipher.device >> 32 else 0
    header = _LAYOUTS[wide].pack(UPLINK | flags | wide, cipher.device, number, round % SHORT_ROUNDS)
    if flags:
        header += mask.to_bytes(_MASK_BYTES[(flags & _MASK_SIZE) >> 1])
    return header + cipher.ccm.encrypt(nonce_of(number, round), payload, header)


def _size_code(mask: int) -> int:
    """The index in _MASK_BYTES of the fewest bytes that hold a mask."""
    return min((mask.bit_length() + 7) // 8, _LONGEST_MASK)


def read_uplink_header(datagram: bytes) -> tuple[int, int, int, int]:
    """The first byte, device, number and round's low bits, untrusted until `open_uplink` succeeds.

    Raises DatagramError unless the datagram has an uplink's shape.
    """
    # Fast path for the usual uplink: a 32-bit identifier, no mask, and not empty.
    if _SHORTEST <= len(datagram) <= _LONGEST and datagram[0] == UPLINK:
        return _NARROW.unpack_from(datagram)
    flags = read_flags(datagram, UPLINK)
    if datagram[0] not in _HEADER_BYTES:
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


def read_question(datagram: bytes) -> Question:
    """What an uplink asks of the station. `read_uplink_header` must have accepted it."""
    first = datagram[0]
    field = int.from_bytes(datagram[_LAYOUTS[first & _WIDE_ID].size : _HEADER_BYTES[first]])
    if first & _CONFIRMS:
        return Question(mask=0, empty=True, listens=True, confirms=field)
    is_padded = (first & _MASK_SIZE) >> 1 > _size_code(field)
    return Question(field, empty=bool(first & _EMPTY), listens=is_padded, confirms=None)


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
