"""A scheme from another package: what its author writes, and how that is put on the wire."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from commonack.errors import DatagramError, Drop, blaming_plugin
from commonack.schemes.base import Ack, Item, Scheme, check_header
from commonack.schemes.hashing import digest
from commonack.wire.frame import HEADER_BYTES, MAX_K, FrameHeader

PLUGIN_CODE = 7
# All plug-ins share one scheme number, so a payload starts with an identifier of this many bytes.
ID_BYTES = 4
_ID_BITS = 8 * ID_BYTES


class SchemePlugin(ABC):
    """A way to acknowledge K items in a fixed number of bits (docs/plugins.md).

    An item is 16 bytes that look random, and differ in each round, so they need no hashing. The
    class is made with no arguments, and its methods must depend on their arguments alone.
    """

    @abstractmethod
    def encode(self, items: Sequence[bytes], bits: int) -> bytes:
        """A payload of `bits / 8` bytes that acknowledges these 1 to `fit(bits)` distinct items."""

    @abstractmethod
    def decode(self, payload: bytes, k: int) -> tuple[Callable[[bytes], bool], float]:
        """A test of whether an item is acknowledged, and the chance that a random item passes it.

        The payload may be any bytes, and that chance must never be too low, since repair rests on
        it. Raise ValueError for a payload that `encode` can't have made.
        """

    @abstractmethod
    def false_positive_rate(self, k: int, bits: int) -> float:
        """The mean of that chance over `encode`'s payloads. It must not fall as `k` grows."""

    def fit(self, bits: int) -> int:
        """The most items that `encode` takes, however many false positives there then are."""
        return bits


def identifier_of(name: str) -> bytes:
    """The bytes that stand for a plug-in's name on the wire."""
    return hashlib.sha256(b"commonack 1 scheme " + name.encode()).digest()[:ID_BYTES]


class PluggedScheme(Scheme):
    """A plug-in as one of commonack's schemes. It blames the plug-in by name for any fault."""

    code = PLUGIN_CODE
    least_bits = _ID_BITS + 8

    def __init__(self, name: str, plugin: SchemePlugin) -> None:
        self.name = name
        self.identifier = identifier_of(name)
        self._plugin = plugin

    def encode(self, items: Sequence[Item], bits: int, round: int) -> tuple[int, bytes]:
        size = (bits - _ID_BITS) // 8
        if not items:
            return 0, self.identifier + bytes(size)
        # Sorted, so that an item's place doesn't tell whose uplink it answers.
        digests = sorted(digest(item, round) for item in items)
        with blaming_plugin(self.name):
            payload = self._plugin.encode(digests, 8 * size)
            if not isinstance(payload, bytes | bytearray) or len(payload) != size:
                raise ValueError(f"encode must return {size} bytes, not {payload!r:.40}")
        return 0, self.identifier + payload

    def decode(self, header: FrameHeader, payload: bytes) -> Ack:
        check_header(header, max_k=self.fit(8 * len(payload), 0), variants=1)
        if not header.k:
            return _PluggedAck(self.name, header, payload, lambda item: False, 0)
        try:
            holds, rate = self._plugin.decode(payload[ID_BYTES:], header.k)
            return _PluggedAck(self.name, header, payload, holds, _probability(rate))
        except Exception as error:
            problem = f"the plug-in {self.name} refuses the payload: {error!r}"
            raise DatagramError(Drop.MALFORMED, problem, "payload", HEADER_BYTES) from error

    def false_positive_rate(self, k: int, bits: int) -> float:
        if not k or bits < self.least_bits:
            return float(k > 0)
        with blaming_plugin(self.name):
            return _probability(self._plugin.false_positive_rate(k, bits - _ID_BITS))

    def fit(self, bits: int, id_bits: int) -> int:
        if bits < self.least_bits:
            return 0
        with blaming_plugin(self.name):
            return max(min(int(self._plugin.fit(bits - _ID_BITS)), MAX_K), 0)


class _PluggedAck(Ack):
    def __init__(
        self,
        name: str,
        header: FrameHeader,
        payload: bytes,
        holds: Callable[[bytes], bool],
        rate: float,
    ) -> None:
        super().__init__(name, header, payload)
        self._holds, self._rate = holds, rate

    def __contains__(self, item: Item) -> bool:
        own = digest(item, self.round)
        with blaming_plugin(self.scheme):
            return bool(self._holds(own))

    @property
    def false_positive_rate(self) -> float:
        return self._rate


def _probability(value: float) -> float:
    if not 0 <= value <= 1:
        raise ValueError(f"a false-positive rate must be from 0 to 1, not {value!r}")
    return float(value)
