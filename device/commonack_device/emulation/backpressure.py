"""Holding traffic back while an agent is too slow for it.

Each device with a message costs the agent time in every round, sent or not. If new messages kept
coming to an agent that can't send them all, that cost would grow until it sent none in time.
"""

import math

# A round with more deferred uplinks than this means overload. Any busy machine defers a few.
_FEW_DEFERRED = 100
# The floor for `max_busy_devices`, since no agent is too slow for this many devices.
_FEW_DEVICES = 200
# The factor by which `max_busy_devices` grows in each round without overload.
_GROWTH = 1.5


class Backpressure:
    """An adaptive limit on the devices that may have something to send at once.

    The owner counts each round's uplinks in `sent` and `deferred`, and then calls `end_round`.

    Attributes:
        max_busy_devices: the traffic is paused while this many devices have something to send.
    """

    def __init__(self) -> None:
        self.max_busy_devices = math.inf
        self.sent = self.deferred = 0

    def end_round(self) -> None:
        if self.deferred > _FEW_DEFERRED:
            self.max_busy_devices = max(self.sent + self.deferred / 2, _FEW_DEVICES)
        else:
            self.max_busy_devices *= _GROWTH
        self.sent = self.deferred = 0
