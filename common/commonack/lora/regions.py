"""What each region's rules allow. Another region is one more entry in REGIONS.

The values are those of LoRaWAN's regional parameters, as Semtech's LoRaMac-node has them.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from commonack.errors import InputError, check_range
from commonack.lora.packets import PROPRIETARY, airtime, on_air

_LEAST_DUTY = 0.001


class Region(NamedTuple):
    """A region's channels and limits. A duty cycle is a share of any hour, and 1 is no limit.

    Attributes:
        band_mhz: the sub-band around the frames' channel, whose packets share a duty cycle.
        legal_duty: that duty cycle.
        downlink_duty: the part of it that our packets may take.
        usual_dbm, most_dbm: the gateway's power, as EIRP.
        uplink_channels: how many of the `uplink_mhz` a cell has by default.
        longest_uplinks, longest_downlinks: the most bytes on the air at each spreading factor.
        uplink_limit: the rule that sets the `longest_uplinks`, for messages.
    """

    name: str
    downlink_mhz: float
    downlink_khz: int
    band_mhz: tuple[float, float]
    legal_duty: float
    downlink_duty: float
    usual_dbm: int
    most_dbm: int
    uplink_mhz: Sequence[float]
    uplink_channels: int
    uplink_duty: float
    longest_uplinks: Mapping[int, int]
    longest_downlinks: Mapping[int, int]
    uplink_limit: str

    def longest_datagram(self, sf: int) -> int:
        """The most bytes of one of the station's datagrams."""
        return self.longest_downlinks[sf] - len(PROPRIETARY)

    def downlink_airtime(self, sf: int, datagram_bytes: int) -> float:
        return airtime(sf, on_air(datagram_bytes), khz=self.downlink_khz)

    @property
    def duty_limit(self) -> str:
        """What sets `downlink_duty`, for messages."""
        return self.name if self.downlink_duty == self.legal_duty else "--max-duty"


_EU868_PACKETS = {7: 255, 8: 255, 9: 128, 10: 64, 11: 64, 12: 64}
DEFAULT_REGION = "eu868"
REGIONS = {
    "eu868": Region(
        name="EU868",
        downlink_mhz=869.525,
        downlink_khz=125,
        band_mhz=(869.4, 869.65),
        legal_duty=0.1,
        downlink_duty=0.1,
        usual_dbm=14,
        most_dbm=27,
        uplink_mhz=(868.1, 868.3, 868.5, 867.1, 867.3, 867.5, 867.7, 867.9),
        uplink_channels=3,
        uplink_duty=0.01,
        longest_uplinks=_EU868_PACKETS,
        longest_downlinks=_EU868_PACKETS,
        uplink_limit="EU868",
    ),
    "us915": Region(
        name="US915",
        downlink_mhz=923.3,
        downlink_khz=500,
        band_mhz=(902, 928),
        legal_duty=1,
        downlink_duty=1,
        usual_dbm=20,
        most_dbm=30,
        uplink_mhz=[round(902.3 + 0.2 * channel, 1) for channel in range(64)],
        uplink_channels=8,
        uplink_duty=1,
        longest_uplinks={7: 255, 8: 138, 9: 66, 10: 24},
        longest_downlinks={7: 255, 8: 255, 9: 255, 10: 255, 11: 142, 12: 66},
        uplink_limit="US915's dwell time of 400 ms",
    ),
}


def get_region(name: str, max_duty: float | None = None) -> Region:
    """The region, of whose duty cycle we take at most `max_duty`. Raises InputError."""
    if name.lower() not in REGIONS:
        raise InputError(f"no region {name!r}; choose from {', '.join(REGIONS)}", option="region")
    region = REGIONS[name.lower()]
    if max_duty is None:
        return region
    check_range("max_duty", max_duty, _LEAST_DUTY, region.legal_duty)
    return region._replace(downlink_duty=max_duty)
