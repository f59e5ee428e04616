"""The loads that stand in for an overloaded uplink in a plan with barring or backoff.

Neither option has a formula. But a plan that ignored them would see almost no uplink decoded in a
burst, and choose a frame that is far too short for the rounds in which the burst drains.
"""

from typing import NamedTuple, Self

from commonack.channels.base import ContentionModel
from commonack.channels.capacity import contention_levels
from commonack_lab.analysis.prediction.loads import Load


class Thinning(NamedTuple):
    """When devices are taken to thin out, and to what load.

    Attributes:
        most_starts: the channel's peak of throughput. A round with more new messages is a burst.
        draining: the load while a burst drains.
        sustained: the highest load that barring allows steady traffic. Backoff alone sets none.
    """

    most_starts: float
    draining: Load
    sustained: Load | None

    @classmethod
    def of(cls, contention: ContentionModel, *, barring: bool) -> Self:
        gentle, brisk, most = contention_levels(contention)
        throughput = most * (1 - contention.asymptotic_loss(most / contention.slots))
        sustained = Load(brisk, top_up=True) if barring else None
        return cls(throughput, Load(gentle, top_up=True), sustained)
