"""How many uplinks a frame acknowledges, and in how many bits."""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property

from commonack.schemes.base import Scheme


@dataclass(frozen=True)
class Sizing:
    """Every payload has `ack_bits` bits. With `hold_fp` it has as few as keep ε_fp that low."""

    scheme: Scheme
    ack_bits: int
    max_fp: float
    hold_fp: float | None
    id_bits: int

    @cached_property
    def capacity(self) -> int:
        """The largest K. Of more uplinks than that, a random subset is acknowledged."""
        sizes = range(1, self.scheme.fit(self.ack_bits, self.id_bits) + 1)
        return bisect_left(sizes, True, key=lambda k: not self._accurate(k, self.ack_bits))

    def bits(self, k: int) -> int:
        """B for a K within the capacity."""
        if self.hold_fp is None:
            return self.ack_bits

        def enough(bits: int) -> bool:
            return not k or (k <= self.scheme.fit(bits, self.id_bits) and self._accurate(k, bits))

        return 8 + 8 * bisect_left(range(8, self.ack_bits, 8), True, key=enough)

    def _accurate(self, k: int, bits: int) -> bool:
        return self.scheme.believed_rate(k, bits) <= self.max_fp and (
            self.hold_fp is None or self.scheme.false_positive_rate(k, bits) <= self.hold_fp
        )
