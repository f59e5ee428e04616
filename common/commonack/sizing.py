"""How many uplinks a frame acknowledges, and in how many bits."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property

from commonack.schemes.base import Scheme
from commonack.wire import MAX_DATAGRAM
from commonack.wire.frame import Split, frame_size, split

# The ε_fp that barring keeps to in a burst. Each false positive may lose a message silently.
CAREFUL_FP = 0.01


@dataclass(frozen=True)
class Sizing:
    """Works out a frame's capacity and length from the station's settings.

    A round's frames share `ack_bits` equally. With `hold_fp`, each frame uses the fewest bits that
    keep ε_fp at most `hold_fp`. K and B are those of one frame throughout.
    """

    scheme: Scheme
    ack_bits: int
    max_fp: float
    hold_fp: float | None
    id_bits: int
    tag_bytes: int = 8
    mtu: int = MAX_DATAGRAM

    @cached_property
    def split(self) -> Split:
        return split(self.ack_bits, self.tag_bytes, self.mtu)

    def frame_bytes(self, bits: int | None = None) -> int:
        """A frame's length with a payload of `bits` bits, by default the longest payload."""
        segments, longest = self.split
        return frame_size(longest if bits is None else bits, self.tag_bytes, segments)

    @cached_property
    def capacity(self) -> int:
        """The largest K of a frame. If more uplinks arrive, a random subset is acknowledged."""
        sizes = range(1, self.scheme.fit(self.split.bits, self.id_bits) + 1)
        # The index of the first K that doesn't hold is the number of those that do.
        return bisect_left(sizes, True, key=lambda k: not self.holds(k, self.split.bits))

    @cached_property
    def careful_capacity(self) -> int:
        """The largest K of a frame while barring drains a burst, when ε_fp is kept to CAREFUL_FP.

        With `hold_fp` it is the usual capacity, since a smaller K would not lower ε_fp.
        """
        if self.hold_fp is not None or self.max_fp <= CAREFUL_FP:
            return self.capacity
        return min(max(replace(self, max_fp=CAREFUL_FP).capacity, 1), self.capacity)

    def bits(self, k: int) -> int:
        """The B of a frame that acknowledges `k` uplinks. `k` must be within the capacity."""
        if self.hold_fp is None:
            return self.split.bits
        lengths = range(self.scheme.least_bits, self.split.bits, 8)
        too_short = bisect_left(lengths, True, key=lambda bits: not k or self.holds(k, bits))
        return lengths.start + 8 * too_short

    def holds(self, k: int, bits: int) -> bool:
        """Whether `bits` bits can acknowledge `k` >= 1 uplinks within the limits on ε_fp."""
        return (
            k <= self.scheme.fit(bits, self.id_bits)
            and self.scheme.believed_rate(k, bits) <= self.max_fp
            and (self.hold_fp is None or self.scheme.false_positive_rate(k, bits) <= self.hold_fp)
        )
