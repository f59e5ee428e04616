"""Enumerative coding: the set's rank among all sets of K identifiers, in ⌈log2 C(N, K)⌉ bits."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import cached_property, lru_cache

from commonack.errors import DatagramError, Drop
from commonack.ids import ID_BITS, id_bits
from commonack.schemes.base import (
    Ack,
    Item,
    Pause,
    Scheme,
    check_header,
    check_identifier,
    no_pause,
)
from commonack.wire.frame import FrameHeader

# Decoding time grows with K³. A datagram has room for fewer than 400.
_MAX_K = 1024
# Up to here, a float estimate of an identifier is right to within one.
_FLOAT_EXACT = 2**40


@lru_cache(maxsize=4096)
def _length(k: int, width: int) -> int:
    return (math.comb(1 << width, k) - 1).bit_length()


def _largest_within(rank: int, k: int) -> tuple[int, int]:
    """The largest n with C(n, k) <= rank, and that coefficient."""
    if not rank:
        return k - 1, 0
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


class Enumerative(Scheme):
    name = "enum"
    code = 5
    keyed = False

    def encode(
        self, items: Sequence[Item], bits: int, round: int, pause: Pause = no_pause
    ) -> tuple[int, bytes]:
        devices = sorted(map(check_identifier, items))
        rank = sum(math.comb(device, place) for place, device in enumerate(devices, 1))
        return ID_BITS.index(id_bits(devices)), rank.to_bytes(bits // 8, "little")

    def decode(self, header: FrameHeader, payload: bytes) -> Ack:
        width = ID_BITS[header.variant != 0]
        check_header(header, max_k=self.fit(8 * len(payload), width), variants=len(ID_BITS))
        rank = int.from_bytes(payload, "little") & ((1 << _length(header.k, width)) - 1)
        if rank >= math.comb(1 << width, header.k):
            raise DatagramError(Drop.MALFORMED, f"byte 10: no set of {header.k} has this rank")
        return _RankedSet(header, payload, rank)

    def fit(self, bits: int, id_bits: int) -> int:
        # Each identifier takes at least id_bits - log2(_MAX_K) bits.
        most = min(bits // (id_bits - 10), _MAX_K)
        return bisect_right(range(1, most + 1), bits, key=lambda k: _length(k, id_bits))

    def false_positive_rate(self, k: int, bits: int) -> float:
        return 0.0


class _RankedSet(Ack):
    def __init__(self, header: FrameHeader, payload: bytes, rank: int) -> None:
        super().__init__(Enumerative.name, header, payload)
        self._rank = rank

    @cached_property
    def _devices(self) -> set[int]:
        devices, rest = set(), self._rank
        for place in range(self.k, 0, -1):
            device, taken = _largest_within(rest, place)
            devices.add(device)
            rest -= taken
        return devices

    def __contains__(self, item: Item) -> bool:
        return check_identifier(item) in self._devices

    @property
    def false_positive_rate(self) -> float:
        return 0.0
