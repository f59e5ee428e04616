"""Identifier concatenation: no false positives, and room for few."""

from collections.abc import Sequence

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
from commonack.wire.frame import MAX_K, FrameHeader


class Concatenation(Scheme):
    name = "concat"
    code = 4
    keyed = False

    def encode(
        self, items: Sequence[Item], bits: int, round: int, pause: Pause = no_pause
    ) -> tuple[int, bytes]:
        devices = sorted(map(check_identifier, items))
        width = id_bits(devices)
        listed = b"".join(device.to_bytes(width // 8) for device in devices)
        return ID_BITS.index(width), listed.ljust(bits // 8, b"\0")

    def decode(self, header: FrameHeader, payload: bytes) -> Ack:
        width = ID_BITS[header.variant != 0]
        check_header(header, max_k=self.fit(8 * len(payload), width), variants=len(ID_BITS))
        return _IdentifierList(header, payload, width // 8)

    def fit(self, bits: int, id_bits: int) -> int:
        return min(bits // id_bits, MAX_K)

    def false_positive_rate(self, k: int, bits: int) -> float:
        return 0.0


class _IdentifierList(Ack):
    def __init__(self, header: FrameHeader, payload: bytes, size: int) -> None:
        super().__init__(Concatenation.name, header, payload)
        self._devices = {int.from_bytes(payload[j * size : (j + 1) * size]) for j in range(self.k)}

    def __contains__(self, item: Item) -> bool:
        return check_identifier(item) in self._devices

    @property
    def false_positive_rate(self) -> float:
        return 0.0
