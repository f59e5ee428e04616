"""From a DeviceConfig to the settings of a device's core."""

from commonack.options.device import MAX_TX_LIMIT as MAX_TX_LIMIT  # MOVED
from commonack.options.device import DeviceConfig as DeviceConfig  # MOVED
from commonack.options.device import cell_of as cell_of  # MOVED
from commonack.options.device import downlink_channel as downlink_channel  # MOVED
from commonack.plugins import plugins_among
from commonack_device.core.frames import ProtocolSettings


def protocol_settings(config: DeviceConfig) -> ProtocolSettings:
    """The settings for a device's core."""
    return ProtocolSettings(
        max_tx=config.max_tx,
        confirm=config.confirm if config.repair else None,
        max_fp=config.max_fp,
        tag_bytes=config.tag_bytes,
        keyed_only=config.keyed_only,
        backoff=config.backoff,
        plugins=plugins_among(config.scheme),
    )
