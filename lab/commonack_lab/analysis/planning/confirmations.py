"""What repair costs: the frames that confirm a message, and the empty uplinks that ask for them."""

import math
from typing import NamedTuple

from commonack.options.device import DEFAULT_CONFIRM_AFTER, DeviceConfig
from commonack_device.traffic.sources import Poisson, Replay, TopUp

# A device gives a held message up after this many tests.
_MOST_TESTS = 255


class Confirmations(NamedTuple):
    """How a load's messages are confirmed.

    Attributes:
        threshold: the doubt at which a message is confirmed.
        idle_share: the share of messages that no next message follows within --confirm-after
            rounds, so that their device has to confirm them with empty uplinks.
        rate: a device's new messages a round. A new message's uplink replaces the empty ones.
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
    """How many ACKs bring a message's doubt down to the threshold (docs/protocol.md, "Repair").

    A device also tests the frames that follow its lost uplinks. Their number is taken at its mean.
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


def confirmations_of(
    device: DeviceConfig, traffic: Poisson | TopUp | Replay, round_ms: int
) -> Confirmations:
    """How this traffic's messages would be confirmed by devices with these settings."""
    rest = DEFAULT_CONFIRM_AFTER if device.confirm_after is None else device.confirm_after
    if not isinstance(traffic, Replay):
        rate = traffic.mean / traffic.devices
        return Confirmations(device.confirm, math.exp(-rate * rest), rate)
    # Each long pause, and each device's last message, needs empty uplinks. There are as many last
    # messages as first ones, which the loop counts as following an endless pause.
    period, idle = round_ms / 1000, 0
    last_time: dict[int, float] = {}
    for time, sender, _ in traffic.generate(period, 0):
        if time - last_time.get(sender, -math.inf) > (rest + 1) * period:
            idle += 1
        last_time[sender] = time
    return Confirmations(device.confirm, idle / len(traffic.schedule), 0)
