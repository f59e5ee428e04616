"""A scheme and a channel model for commonack. With this package installed, try:

commonack simulate --scheme partitioned,bloom --downlink bit-errors:ber=0.0005
"""

import hashlib
import math
import struct
from collections.abc import Callable, Sequence

from commonack import ChannelPlugin, SchemePlugin


class PartitionedBloom(SchemePlugin):
    """A Bloom filter in equal parts. An item sets one bit in each part."""

    def encode(self, items: Sequence[bytes], bits: int) -> bytes:
        parts, width = _shape(len(items), bits)
        ones = {place for item in items for place in _places(item, parts, width)}
        return sum(1 << place for place in ones).to_bytes(bits // 8, "little")

    def decode(self, payload: bytes, k: int) -> tuple[Callable[[bytes], bool], float]:
        parts, width = _shape(k, 8 * len(payload))
        ones = int.from_bytes(payload, "little")

        def holds(item: bytes) -> bool:
            return all(ones >> place & 1 for place in _places(item, parts, width))

        # The rate comes from the bits and not from K, since an attacker may set them all.
        counts = ((ones >> part * width & (1 << width) - 1).bit_count() for part in range(parts))
        return holds, math.prod(count / width for count in counts)

    def false_positive_rate(self, k: int, bits: int) -> float:
        parts, width = _shape(k, bits)
        return (1 - (1 - 1 / width) ** k) ** parts


def _shape(k: int, bits: int) -> tuple[int, int]:
    """The number of parts that leaves each about half full, and their width."""
    parts = min(max(round(math.log(2) * bits / (k + 1)), 1), 32)
    return parts, bits // parts


def _places(item: bytes, parts: int, width: int) -> list[int]:
    # An item has too few bytes for so many places, so it is stretched.
    words = struct.unpack(f"<{parts}Q", hashlib.shake_128(item).digest(8 * parts))
    return [part * width + word % width for part, word in enumerate(words)]


class BitErrors(ChannelPlugin):
    """Each bit is wrong with the probability `ber`, and one wrong bit loses the datagram."""

    def __init__(self, ber: float) -> None:
        if not 0 <= ber <= 1:
            raise ValueError(f"ber must be from 0 to 1, not {ber}")
        self.ber = ber

    def loss(self, bits: int) -> float:
        return 1 - (1 - self.ber) ** bits
