"""The schemes that list identifiers: no false positives, and no secrecy.

`concat` writes the identifiers one after another, and has room for few. `enum` writes the set's
rank among all sets of K identifiers, in ⌈log2 C(N, K)⌉ bits.
"""

import math
from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache, partial

from commonack.errors import DatagramError, Drop
from commonack.ids import ID_BITS, id_bits
from commonack.schemes.base import Ack, Item, Scheme, check_header, check_identifier
from commonack.wire.frame import MAX_K, FrameHeader, frame_size

# enum caps K because decoding time grows with K³. A datagram holds fewer than 400 identifiers.
_MAX_K = 1024
# Up to here, a float estimate of an identifier is right to within one.
_FLOAT_EXACT = 2**40

# Decodes a payload's identifiers lazily: it is not called until a device tests the frame.
Reader = Callable[[], Iterable[int]]


class Listing(Scheme):
    """A scheme that lists device identifiers. The header's variant gives their `width` in bits."""

    keyed = False

    @abstractmethod
    def write(self, devices: Sequence[int], width: int, bits: int) -> bytes:
        """The payload, for identifiers in ascending order."""

    @abstractmethod
    def reader(self, payload: bytes, k: int, width: int) -> Reader | None:
        """A lazy decoder for the payload, or None if no set of K identifiers encodes to it."""

    def encode(self, items: Sequence[Item], bits: int, round: int) -> tuple[int, bytes]:
        devices = sorted(map(check_identifier, items))
        width = id_bits(devices)
        return ID_BITS.index(width), self.write(devices, width, bits)

    def decode(self, header: FrameHeader, payload: bytes) -> Ack:
        width = ID_BITS[1] if header.variant else ID_BITS[0]
        check_header(header, max_k=self.fit(8 * len(payload), width), variants=len(ID_BITS))
        if not (read := self.reader(payload, header.k, width)):
            problem = f"no set of {header.k} has this rank"
            offset = frame_size(0, 0, header.segments)
            raise DatagramError(Drop.MALFORMED, problem, "payload", offset)
        return _Identifiers(self.name, header, payload, read)

    def false_positive_rate(self, k: int, bits: int) -> float:
        return 0.0


class _Identifiers(Ack):
    def __init__(self, scheme: str, header: FrameHeader, payload: bytes, read: Reader) -> None:
        super().__init__(scheme, header, payload)
        self._read = read

    @cached_property
    def _devices(self) -> set[int]:
        return set(self._read())

    def __contains__(self, item: Item) -> bool:
        return check_identifier(item) in self._devices

    @property
    def false_positive_rate(self) -> float:
        return 0.0


def _read_concatenated(payload: bytes, k: int, size: int) -> list[int]:
    return [int.from_bytes(payload[j * size : (j + 1) * size]) for j in range(k)]


class Concatenation(Listing):
    name = "concat"
    code = 4

    def write(self, devices: Sequence[int], width: int, bits: int) -> bytes:
        return b"".join(device.to_bytes(width // 8) for device in devices).ljust(bits // 8, b"\0")

    def reader(self, payload: bytes, k: int, width: int) -> Reader:
        return partial(_read_concatenated, payload, k, width // 8)

    def fit(self, bits: int, id_bits: int) -> int:
        return min(bits // id_bits, MAX_K)


@lru_cache(maxsize=4096)
def _length(k: int, width: int) -> int:
    """The bits in the rank of a set of `k` identifiers of `width` bits: ⌈log2 C(2^width, k)⌉."""
    return (math.comb(1 << width, k) - 1).bit_length()


def _largest_within(rank: int, k: int) -> tuple[int, int]:
    """The largest n with C(n, k) <= rank, and that coefficient."""
    if not rank:
        return k - 1, 0
    # Estimate n from C(n, k) ≈ (n - (k - 1) / 2)^k / k!, and then correct it exactly.
    n = max(int(math.exp((math.log(rank) + math.lgamma(k + 1)) / k) + (k - 1) / 2), k)
    value = math.comb(n, k)
    if n > _FLOAT_EXACT:
        # One step of Newton's method; the slope is C(n, k - 1).
        n += (rank - value) * (n - k + 1) // (value * k)
        value = math.comb(n, k)
    while value > rank:
        n, value = n - 1, value * (n - k) // n
    while (following := value * (n + 1) // (n + 1 - k)) <= rank:
        n, value = n + 1, following
    return n, value


def _unrank(rank: int, k: int) -> Iterator[int]:
    """Yield the `k` identifiers of the set with this rank, largest first."""
    for place in range(k, 0, -1):
        device, taken = _largest_within(rank, place)
        yield device
        rank -= taken


class Enumerative(Listing):
    name = "enum"
    code = 5

    def write(self, devices: Sequence[int], width: int, bits: int) -> bytes:
        rank = sum(math.comb(device, place) for place, device in enumerate(devices, 1))
        return rank.to_bytes(bits // 8, "little")

    def reader(self, payload: bytes, k: int, width: int) -> Reader | None:
        rank = int.from_bytes(payload, "little") & ((1 << _length(k, width)) - 1)
        return partial(_unrank, rank, k) if rank < math.comb(1 << width, k) else None

    def fit(self, bits: int, id_bits: int) -> int:
        # Each identifier takes at least id_bits - log2(_MAX_K) bits.
        most = min(bits // (id_bits - 10), _MAX_K)
        return bisect_right(range(1, most + 1), bits, key=lambda k: _length(k, id_bits))
