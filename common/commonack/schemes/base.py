"""The base classes of every scheme: `Scheme` encodes and decodes, and `Ack` tests membership."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from commonack.errors import DatagramError, Drop, InputError, check_range
from commonack.wire.frame import MAX_K, FrameHeader

# What a payload acknowledges: a device identifier, or any bytes, such as a token.
Item = int | bytes

DEFAULT_MAX_FP = 0.25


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
