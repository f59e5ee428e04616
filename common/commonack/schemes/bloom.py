"""A Bloom filter of B bits, with the number of hashes T chosen from K."""

import math
import struct
from collections.abc import Iterator, Sequence

from commonack.schemes.base import Ack, Item, Scheme, bit_stream, check_header
from commonack.wire.frame import MAX_K, FrameHeader

_MAX_HASHES = 32
# Devices compute a filter's ε_fp from its number of set bits, which is random. The station plans
# for this many standard deviations above the mean, so that it seldom has to encode a round twice.
_FILL_MARGIN = 2


def _hash_count(k: int, bits: int) -> int:
    """(B/K) ln 2 to the nearest integer, without floating point so that every device agrees."""
    return min(max((693 * bits + 500 * k) // (1000 * k), 1), _MAX_HASHES) if k else 0


def _positions(item: Item, round: int, hashes: int, bits: int) -> Iterator[int]:
    stream = bit_stream(item, round, 0, 32 * hashes).to_bytes(4 * hashes, "little")
    return (word * bits >> 32 for word in struct.unpack(f"<{hashes}I", stream))


def _mean_fill(k: int, bits: int) -> float:
    """The expected share of the filter's bits that are set."""
    return -math.expm1(_hash_count(k, bits) * k * math.log1p(-1 / bits))


class Bloom(Scheme):
    name = "bloom"
    code = 2

    def encode(self, items: Sequence[Item], bits: int, round: int) -> tuple[int, bytes]:
        hashes = _hash_count(len(items), bits)
        payload = bytearray(bits // 8)
        for item in items:
            for position in _positions(item, round, hashes, bits):
                payload[position >> 3] |= 1 << (position & 7)
        return 0, bytes(payload)

    def decode(self, header: FrameHeader, payload: bytes) -> Ack:
        check_header(header, max_k=MAX_K, variants=1)
        return _Filter(header, payload)

    def fit(self, bits: int, id_bits: int) -> int:
        return MAX_K

    def false_positive_rate(self, k: int, bits: int) -> float:
        return _mean_fill(k, bits) ** _hash_count(k, bits) if k else 0.0

    def believed_rate(self, k: int, bits: int) -> float:
        hashes = _hash_count(k, bits)
        load = hashes * k / bits
        variance = math.exp(-load) * (1 - (1 + load) * math.exp(-load)) / bits
        fill = _mean_fill(k, bits) + _FILL_MARGIN * math.sqrt(variance)
        return min(fill, load, 1) ** hashes


class _Filter(Ack):
    def __init__(self, header: FrameHeader, payload: bytes) -> None:
        super().__init__(Bloom.name, header, payload)
        self._payload = payload
        self._hashes = _hash_count(self.k, self.bits)

    def __contains__(self, item: Item) -> bool:
        positions = _positions(item, self.round, self._hashes, self.bits)
        return self.k > 0 and all(self._payload[p >> 3] >> (p & 7) & 1 for p in positions)

    @property
    def false_positive_rate(self) -> float:
        fill = int.from_bytes(self._payload).bit_count() / self.bits
        return fill**self._hashes if self.k else 0.0
