"""What `run` and `simulate` have in common."""

from collections.abc import Callable
from dataclasses import dataclass

from commonack.channels.rayleigh import MAX_SNR_DB
from commonack.errors import InputError, check_range
from commonack.schemes import SCHEMES
from commonack_basestation.config import StationConfig
from commonack_device.config import DeviceConfig, downlink_channel
from commonack_device.traffic.sources import Traffic


@dataclass(frozen=True)
class Experiment:
    """One station, one fleet and its traffic. Delivered messages are appended to `output`.

    `decoded_gain_db` raises the SNR of the devices that the station has just decoded. Only the
    simulator can apply it, since a live agent doesn't know who they are.
    """

    station: StationConfig
    device: DeviceConfig
    traffic: Traffic
    output: str | None = None
    decoded_gain_db: float = 0

    def __post_init__(self) -> None:
        check_gain(self.decoded_gain_db, self.device)
        if self.device.keyed_only and not SCHEMES[self.station.scheme].keyed:
            raise InputError(f"devices would refuse {self.station.scheme}", option="keyed_only")


def check_gain(gain_db: float, device: DeviceConfig) -> None:
    """Raise InputError if the gain is out of range, or the downlink has no SNR to raise."""
    check_range("decoded_gain_db", gain_db, 0, MAX_SNR_DB)
    if gain_db and not downlink_channel(device).link(0).has_snr:
        raise InputError(
            "needs a --downlink with an SNR: rayleigh, or per-device with a column snr_db",
            option="decoded_gain_db",
        )


# A callback, polled during an experiment, that returns True to end it early.
ShouldStop = Callable[[], bool]
