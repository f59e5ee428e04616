"""ACKs without keys or sockets: a set of identifiers to bytes, and back."""

from collections.abc import Iterable
from typing import Any

from commonack.errors import DatagramError, Drop, InputError, check_integer
from commonack.ids import MAX_DEVICE, ROUNDS, id_bits
from commonack.plugins import get_scheme, plugins_among
from commonack.schemes import DEFAULT_SCHEME, decode_payload
from commonack.schemes.base import Ack, Item, check_identifier, plain
from commonack.wire.frame import HEADER_BYTES, FrameHeader, pack_header, read_header

MAX_BITS = 2**24


def check_bits(option: str, bits: int, most: int) -> None:
    """Raise InputError unless `bits` is a valid B: a multiple of 8, from 8 to `most`."""
    check_integer(option, bits, 8, most)
    if bits % 8:
        below = bits - bits % 8
        raise InputError(f"must be a multiple of 8, such as {below} or {below + 8}", option=option)


def encode_ack(
    ids: Iterable[int | bytes],
    *,
    bits: int,
    scheme: str = DEFAULT_SCHEME,
    round: int = 0,
    solver: str = "builtin",
) -> bytes:
    """Acknowledge `ids` in a 10-byte header and `bits` bits of payload.

    Identifiers are integers of up to 64 bits or, for the hashing schemes, any bytes. Their order
    and repeats make no difference. `round` salts the hashes: pass a new one each time, so that
    false positives don't recur. ε_fp is not capped.

    Raises InputError for a bad argument, or if not every identifier fits.
    """
    check_bits("bits", bits, MAX_BITS)
    check_integer("round", round, 0, ROUNDS - 1)
    if isinstance(ids, bytes | bytearray | str):
        raise InputError("must be a collection of identifiers; put one in a list", option="ids")
    encoder = get_scheme(scheme, solver)
    check_integer("bits", bits, encoder.least_bits, MAX_BITS)
    items = _distinct(list(ids), keyed=encoder.keyed)
    # Only a scheme that lists identifiers depends on their width.
    numbers = [] if encoder.keyed else map(check_identifier, items)
    fit = encoder.fit(bits, id_bits(numbers))
    if len(items) > fit:
        raise InputError(f"{scheme} fits {fit} identifiers in {bits} bits, not {len(items)}")
    variant, payload = encoder.encode(list(items), bits, round)
    return pack_header(FrameHeader(encoder.code, round, len(items), variant)) + payload


def _distinct(ids: list[Any], *, keyed: bool) -> set[Item]:
    """The identifiers without repeats. Only a `keyed` scheme takes bytes. Raises InputError."""
    kinds = set(map(type, ids))
    # The usual cases are checked in bulk, since checking each item takes as long as encoding it.
    if (kinds == {bytes} and keyed) or (kinds == {int} and 0 <= min(ids) <= max(ids) <= MAX_DEVICE):
        return set(ids)
    return set(map(plain if keyed else check_identifier, ids))


def decode_ack(data: bytes, *, scheme: str | None = None) -> Ack:
    """Read the result of `encode_ack`, for testing with `identifier in ack`.

    `scheme` is needed only to name a plug-in. Raises DatagramError if `data` is malformed. It has
    no tag, so damage can go unnoticed.
    """
    if not isinstance(data, bytes | bytearray | memoryview):
        raise InputError(f"must be bytes, not {type(data).__name__}", option="data")
    data = bytes(data)
    header = read_header(data)
    if header.round_ms or header.segments > 1:
        raise DatagramError(Drop.FOREIGN, "this is a station's frame, which needs keys to read")
    if not HEADER_BYTES < len(data) <= HEADER_BYTES + MAX_BITS // 8:
        raise DatagramError(Drop.MALFORMED, f"a payload of {len(data) - HEADER_BYTES} bytes")
    return decode_payload(header, data[HEADER_BYTES:], plugins_among(scheme))
