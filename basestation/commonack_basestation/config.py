"""From a StationConfig to the settings of a station's core."""

from commonack.options.station import StationConfig as StationConfig  # MOVED
from commonack.options.station import uplink_channel as uplink_channel
from commonack_basestation.core.values import RoundSettings


def round_settings(config: StationConfig, seed: int) -> RoundSettings:
    """The settings for a station's core.

    Raises InputError if the uplink model's file is unreadable.
    """
    uplink = uplink_channel(config, seed)
    return RoundSettings(config.round_ms, config.sizing(32), uplink, seed, config.barring)
