"""Holding traffic back while an agent is too slow for it.

Each device with a message costs the agent time in every round, sent or not. If new messages kept
coming to an agent that can't send them all, that cost would grow until it sent none in time.
"""

import math

# A busy machine puts off a few uplinks now and then, and no agent is too slow for a few devices.
_FEW_DEFERRED = 100
_FEW_DEVICES = 200
_GROWTH = 1.5


class Backpressure:
    """Its owner counts the round's uplinks `sent` and `deferred`.

    Attributes:
        most_busy: no new message is taken while this many devices have one.
    """

    def __init__(self) -> None:
        self.most_busy = math.inf
        self.sent = self.deferred = 0

    def end_round(self) -> None:
        if self.deferred > _FEW_DEFERRED:
            self.most_busy = max(self.sent + self.deferred / 2, _FEW_DEVICES)
        else:
            self.most_busy *= _GROWTH
        self.sent = self.deferred = 0
