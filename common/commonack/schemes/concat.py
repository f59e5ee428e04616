"""Identifier concatenation: no false positives, and room for few."""

from collections.abc import Sequence
from functools import partial

from commonack.schemes.listing import Listing, Reader
from commonack.wire.frame import MAX_K


def _read(payload: bytes, k: int, size: int) -> list[int]:
    return [int.from_bytes(payload[j * size : (j + 1) * size]) for j in range(k)]


class Concatenation(Listing):
    name = "concat"
    code = 4

    def write(self, devices: Sequence[int], width: int, bits: int) -> bytes:
        return b"".join(device.to_bytes(width // 8) for device in devices).ljust(bits // 8, b"\0")

    def reader(self, payload: bytes, k: int, width: int) -> Reader:
        return partial(_read, payload, k, width // 8)

    def fit(self, bits: int, id_bits: int) -> int:
        return min(bits // id_bits, MAX_K)
