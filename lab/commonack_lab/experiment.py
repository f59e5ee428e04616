"""What `run` and `simulate` have in common."""

from collections.abc import Callable
from dataclasses import dataclass

from commonack_basestation.config import StationConfig
from commonack_device.config import DeviceConfig
from commonack_device.traffic import Traffic


@dataclass(frozen=True)
class Experiment:
    """One station, one fleet and its traffic. Delivered messages are appended to `output`."""

    station: StationConfig
    device: DeviceConfig
    traffic: Traffic
    output: str | None = None


# Asked regularly whether to end the experiment early.
ShouldStop = Callable[[], bool]
