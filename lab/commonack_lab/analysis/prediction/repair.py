"""What repair costs: the frames that confirm a message, and the empty uplinks that ask for them."""

import math
from typing import NamedTuple

# Above this mean ε_fp, needless retransmissions after false gaps matter, and have no formula here.
MOST_FP_UNDER_REPAIR = 0.03
# A device gives a held message up after this many tests.
_MOST_TESTS = 255


class Confirmations(NamedTuple):
    """How a load's messages are confirmed.

    Attributes:
        threshold: the doubt at which a message is confirmed.
        idle_share: the share of messages after which their device rests in vain, and so has to
            confirm with empty uplinks.
        rate: a device's new messages a round. One that comes takes over from the empty uplinks.
    """

    threshold: float
    idle_share: float
    rate: float

    def empty_hits(self, fp: float, uplink_loss: float) -> float:
        """The empty uplinks that must be acknowledged for each message, at these error rates."""
        further: float = hits_to_confirm(self.threshold, fp, uplink_loss) - 1
        if self.rate:
            further = -math.expm1(-self.rate * further) / self.rate
        return self.idle_share * further


def hits_to_confirm(threshold: float, fp: float, uplink_loss: float) -> int:
    """The hits that bring a message's doubt to the threshold (docs/protocol.md, "Repair").

    A frame that answers a lost uplink is a test too, and those are taken at their mean number.
    """
    if fp == 0:
        return 1
    for hits in range(1, _MOST_TESTS):
        tests = min(hits / max(1 - uplink_loss, 1 / _MOST_TESTS), _MOST_TESTS)
        # The logarithm of (n + 1) * C(n, h), for n tests and h hits.
        weight = math.lgamma(tests + 2) - math.lgamma(hits + 1) - math.lgamma(tests - hits + 1)
        if weight + hits * math.log(fp) <= math.log(threshold):
            return hits
    return _MOST_TESTS
