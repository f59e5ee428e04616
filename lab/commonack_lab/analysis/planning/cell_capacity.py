"""How many devices a cell holds: the most that meet a target, and the cliff beyond those."""

import math
from collections.abc import Callable

from commonack_device.traffic.sources import MAX_DEVICES

# The capacity is found to within this factor, which is finer than the prediction.
_PRECISION = 1.005
# A plan is near the cliff if this many times its devices would be beyond it.
_NEAR = 1.25
# The factor between two numbers of devices whose acknowledged messages are compared.
_STEP = 1.03


def most_devices(holds: Callable[[int], bool], guess: int) -> int:
    """The largest number of devices that `holds`, or 0. More devices never fare better."""
    enough, too_many, devices = 0, MAX_DEVICES + 1, min(guess, MAX_DEVICES)
    while too_many > max(enough * _PRECISION, enough + 1):
        if holds(devices):
            enough = devices
        else:
            too_many = devices
        devices = (enough + too_many) // 2
        if enough:
            # Doubling finds a number that is too large sooner than halving the whole range would.
            devices = min(devices, 2 * enough)
    return enough


def cliff_warning(failure: Callable[[int], float], devices: int) -> str | None:
    """A warning, if the cell is near the number of devices at which most is acknowledged.

    Beyond that number, retransmissions crowd out more messages than the added devices bring.
    """

    def acknowledged(count: int) -> float:
        return count * (1 - failure(count))

    more = cliff = math.ceil(devices * _NEAR)
    while (fewer := int(cliff / _STEP)) and acknowledged(fewer) > acknowledged(cliff):
        cliff = fewer
    if cliff == more:
        return None
    rounded = round(cliff, 2 - len(str(cliff)))
    return (
        f"the cell is {'near' if devices <= cliff else 'beyond'} its cliff at about {rounded:,} "
        "devices, past which retransmissions crowd the air and fewer messages get through; with "
        f"{more:,} devices, {failure(more):.0%} would fail"
    )
