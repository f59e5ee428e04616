"""How often a traffic's devices have to confirm messages with empty uplinks, under repair."""

import math

from commonack_device.config import DeviceConfig
from commonack_device.emulation.fleet import TRAFFIC_REST
from commonack_device.traffic.sources import Poisson, Replay, TopUp
from commonack_lab.analysis.prediction.repair import Confirmations


def confirmations_of(
    device: DeviceConfig, traffic: Poisson | TopUp | Replay, round_ms: int
) -> Confirmations:
    rest = TRAFFIC_REST if device.confirm_after is None else device.confirm_after
    if not isinstance(traffic, Replay):
        rate = traffic.mean / traffic.devices
        return Confirmations(device.confirm, math.exp(-rate * rest), rate)
    # Each device's last message has no next one, and another's may come too late.
    period, last_time, idle = round_ms / 1000, dict[int, float](), 0
    for time, sender, _ in traffic.generate(period, 0):
        idle += time - last_time.get(sender, -math.inf) > (rest + 1) * period
        last_time[sender] = time
    return Confirmations(device.confirm, idle / len(traffic.schedule), 0)
