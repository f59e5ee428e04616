"""What each region's rules allow. Another region is one more entry in REGIONS."""

from collections.abc import Mapping
from typing import NamedTuple

from commonack.errors import InputError
from commonack.lora.packets import PROPRIETARY


class Region(NamedTuple):
    """A region's channel for frames, and its limits. A duty cycle is a share of any hour.

    `longest_packets` has the most bytes on the air at each spreading factor.
    """

    name: str
    downlink_mhz: float
    downlink_duty: float
    usual_dbm: int
    most_dbm: int
    uplink_channels: int
    uplink_duty: float
    longest_packets: Mapping[int, int]

    def longest_datagram(self, sf: int) -> int:
        return self.longest_packets[sf] - len(PROPRIETARY)


DEFAULT_REGION = "eu868"
REGIONS = {
    "eu868": Region(
        name="EU868",
        downlink_mhz=869.525,
        downlink_duty=0.1,
        usual_dbm=14,
        most_dbm=27,
        uplink_channels=3,
        uplink_duty=0.01,
        longest_packets={7: 255, 8: 255, 9: 128, 10: 64, 11: 64, 12: 64},
    ),
}


def get_region(name: str) -> Region:
    """Raises InputError for an unknown name."""
    if name.lower() not in REGIONS:
        raise InputError(f"no region {name!r}; choose from {', '.join(REGIONS)}", option="region")
    return REGIONS[name.lower()]
