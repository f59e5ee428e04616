"""The base of `concat` and `enum`, which list identifiers: no false positives, and no secrecy."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

from commonack.errors import DatagramError, Drop
from commonack.ids import ID_BITS, id_bits
from commonack.schemes.base import (
    Ack,
    Item,
    Scheme,
    check_header,
    check_identifier,
)
from commonack.wire.frame import FrameHeader, frame_size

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
