"""Hash concatenation, as in S-MIM: K hashes of B // K bits."""

import math
from collections.abc import Sequence

from commonack.schemes.base import Ack, Item, Scheme, bit_stream, check_header
from commonack.wire.frame import FrameHeader

_MAX_WIDTH = 64


def _width(k: int, bits: int) -> int:
    return min(bits // k, _MAX_WIDTH) if k else 0


class Hashes(Scheme):
    name = "hash"
    code = 3

    def encode(self, items: Sequence[Item], bits: int, round: int) -> tuple[int, bytes]:
        width = _width(len(items), bits)
        # Sorted, so that a hash's place doesn't tell whose uplink it answers.
        hashes = sorted(bit_stream(item, round, 0, width) for item in items)
        packed = sum(value << j * width for j, value in enumerate(hashes))
        return 0, packed.to_bytes(bits // 8, "little")

    def decode(self, header: FrameHeader, payload: bytes) -> Ack:
        check_header(header, max_k=8 * len(payload), variants=1)
        return _HashList(header, payload)

    def false_positive_rate(self, k: int, bits: int) -> float:
        return -math.expm1(k * math.log1p(-(2.0 ** -_width(k, bits)))) if k else 0.0

    def believed_rate(self, k: int, bits: int) -> float:
        return min(k * 2.0 ** -_width(k, bits), 1)


class _HashList(Ack):
    def __init__(self, header: FrameHeader, payload: bytes) -> None:
        super().__init__(Hashes.name, header, payload)
        self._width = width = _width(self.k, self.bits)
        packed = int.from_bytes(payload, "little")
        self._hashes = {packed >> j * width & ((1 << width) - 1) for j in range(self.k)}

    def __contains__(self, item: Item) -> bool:
        return bit_stream(item, self.round, 0, self._width) in self._hashes

    @property
    def false_positive_rate(self) -> float:
        return len(self._hashes) * 2.0**-self._width
