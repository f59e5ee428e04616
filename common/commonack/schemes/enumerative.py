"""Enumerative coding: the set's rank among all sets of K identifiers, in ⌈log2 C(N, K)⌉ bits."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial

from commonack.schemes.listing import Listing, Reader

# K is capped because decoding time grows with K³. A datagram holds fewer than 400 identifiers.
_MAX_K = 1024
# Up to here, a float estimate of an identifier is right to within one.
_FLOAT_EXACT = 2**40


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
