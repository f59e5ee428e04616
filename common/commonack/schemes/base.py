"""What a scheme is built from: its base classes, and each item's pseudo-random bits.

`Scheme` encodes and decodes, and `Ack` tests membership. The hashing schemes take all that they
need of an item from its `bit_stream` (docs/protocol.md, "The bit stream").
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import ClassVar

from mmh3 import mmh3_x64_128_digest as murmur
from mmh3 import mmh3_x64_128_uintdigest as murmur_number

from commonack.errors import DatagramError, Drop, InputError, check_range
from commonack.wire import MURMUR_SEED
from commonack.wire.frame import MAX_K, FrameHeader

# What a payload acknowledges: a device identifier, or any bytes, such as a token.
Item = int | bytes

DEFAULT_MAX_FP = 0.25
# An item's stream is made of blocks of this many bits, one hash each.
_BLOCK_BITS = 128


def check_fp(option: str, rate: float) -> None:
    check_range(option, rate, 1e-9, 1)


class Ack(ABC):
    """A decoded ACK. `item in ack` tells whether it acknowledges `item`.

    Attributes:
        scheme: the scheme's name.
        round: the round that it closes.
        k: the number of items that it was built from.
        bits: B, the length of its payload.
    """

    def __init__(self, scheme: str, header: FrameHeader, payload: bytes) -> None:
        self.scheme = scheme
        self.round = header.round
        self.k = header.k
        self.bits = 8 * len(payload)

    @abstractmethod
    def __contains__(self, item: Item) -> bool: ...

    @property
    @abstractmethod
    def false_positive_rate(self) -> float:
        """The chance that an item which was not encoded is acknowledged by these very bits."""

    def __repr__(self) -> str:
        return f"<Ack {self.scheme} round={self.round} k={self.k} bits={self.bits}>"


class Scheme(ABC):
    """One way to fit K acknowledgments into B bits: its encoder, its decoder and its formula."""

    name: str
    code: ClassVar[int]
    # A keyed scheme encodes secret tokens; the others encode device identifiers.
    keyed: ClassVar[bool] = True
    # The shortest payload, which a frame has even if it acknowledges nobody.
    least_bits: ClassVar[int] = 8

    @abstractmethod
    def encode(self, items: Sequence[Item], bits: int, round: int) -> tuple[int, bytes]:
        """The header's variant and the payload. `items` must be distinct, and at most `fit`."""

    @abstractmethod
    def decode(self, header: FrameHeader, payload: bytes) -> Ack:
        """Decode a payload. Raises DatagramError if it and the header contradict each other."""

    @abstractmethod
    def false_positive_rate(self, k: int, bits: int) -> float:
        """ε_fp by the formula, for a K that fits."""

    def fit(self, bits: int, id_bits: int) -> int:
        """The largest K that `bits` bits can encode, however high ε_fp then is."""
        return min(bits, MAX_K)

    def believed_rate(self, k: int, bits: int) -> float:
        """An upper bound on the ε_fp that a device computes from a frame's contents.

        `Ack.false_positive_rate` stays within it always or nearly always.
        """
        return self.false_positive_rate(k, bits)


def check_header(header: FrameHeader, *, max_k: int, variants: int) -> None:
    """Raise DatagramError if K or the variant is impossible for a scheme and payload."""
    if header.k > max_k:
        raise DatagramError(Drop.MALFORMED, f"K is {header.k}, but only {max_k} fit", "k", 6)
    if header.variant >= variants:
        raise DatagramError(Drop.MALFORMED, f"there is no variant {header.variant}", "variant", 7)


def check_identifier(item: object) -> int:
    """`item` as a Python integer of at most 64 bits. Raises InputError."""
    index = getattr(item, "__index__", None)
    if index is None:
        raise InputError(
            f"{item!r} is not an identifier; use an integer, or bytes with a hashing scheme"
        )
    value: int = index()
    if value >> 64:
        raise InputError(f"the identifier {value} is not from 0 to 2^64 - 1")
    return value


def _tagged(item: Item) -> bytes:
    """An item's bytes for hashing, after a type byte that keeps integers and bytes distinct."""
    if isinstance(item, bytes | bytearray | memoryview):
        return b"\x01" + item
    return b"\x00" + check_identifier(item).to_bytes(8)


def plain(item: Item) -> Item:
    """An item as bytes or a Python integer, as the kernel takes it. Raises InputError."""
    if type(item) is bytes:
        return item
    is_bytes = isinstance(item, bytes | bytearray | memoryview)
    return bytes(item) if is_bytes else check_identifier(item)


@lru_cache(maxsize=64)
def _labels(variant: int, blocks: int) -> list[bytes]:
    """For each block, the suffix that is hashed with the digest: the variant and its own index."""
    return [bytes([variant]) + j.to_bytes(2) for j in range(blocks)]


def digest(item: Item, round: int) -> bytes:
    """The 16 bytes that an item's stream is made from.

    MurmurHash3's outputs under different seeds are related on short inputs, so the seed is fixed
    and everything that varies goes into the message.
    """
    return murmur(round.to_bytes(5) + _tagged(item), MURMUR_SEED)


def bit_stream(item: Item, round: int, variant: int, bits: int) -> int:
    """The first `bits` bits of an item's stream; the first is the least significant."""
    start = digest(item, round)
    labels = _labels(variant, (bits + _BLOCK_BITS - 1) // _BLOCK_BITS)
    blocks = [murmur(start + label, MURMUR_SEED) for label in labels]
    return int.from_bytes(b"".join(blocks), "little") & ((1 << bits) - 1)


def block_hasher(round: int, variant: int) -> Callable[[Item], tuple[int, int, int]]:
    """A fast function from an item to the first three blocks of its `bit_stream`, as integers."""
    salt = round.to_bytes(5)
    for_tokens = salt + _tagged(b"")
    first, second, third = _labels(variant, 3)

    def blocks(item: Item) -> tuple[int, int, int]:
        message = for_tokens + item if type(item) is bytes else salt + _tagged(item)
        digest = murmur(message, MURMUR_SEED)
        return (
            murmur_number(digest + first, MURMUR_SEED),
            murmur_number(digest + second, MURMUR_SEED),
            murmur_number(digest + third, MURMUR_SEED),
        )

    return blocks
