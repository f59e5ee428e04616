"""A device's settings. It learns B, the round length and any built-in scheme from frames."""

from dataclasses import dataclass

from commonack.channels import Channel
from commonack.errors import InputError, check_integer, check_range
from commonack.files.channel_option import open_channel
from commonack.lora.cell import Cell, parse_cell
from commonack.lora.packets import check_sf
from commonack.lora.regions import DEFAULT_REGION, get_region
from commonack.plugins import plugins_among
from commonack.schemes.base import DEFAULT_MAX_FP, check_fp
from commonack.wire.frame import check_tag_bytes
from commonack_device.core.settings import ProtocolSettings

MAX_TX_LIMIT = 255


@dataclass(frozen=True, kw_only=True)
class DeviceConfig:
    """The settings of an agent's devices. Each field is the option of that name in docs/options.md.

    Raises InputError for a bad value.
    """

    max_tx: int = 5
    repair: bool = False
    confirm: float = 1e-9
    confirm_after: int | None = None
    wait_for_station: bool = False
    max_fp: float = DEFAULT_MAX_FP
    tag_bytes: int = 8
    keyed_only: bool = False
    downlink: str = "none"
    airtime: str = "frame"
    seed: int | None = None
    backoff: bool = False
    send_window: float | None = None
    radio: str | None = None
    region: str = DEFAULT_REGION
    sf: int | None = None
    sleep: bool = False
    scheme: str | None = None

    def __post_init__(self) -> None:
        check_max_tx(self.max_tx)
        check_range("confirm", self.confirm, 1e-30, 0.1)
        if self.confirm_after is not None:
            check_integer("confirm_after", self.confirm_after, 0, 1_000_000_000)
        check_fp("max_fp", self.max_fp)
        check_tag_bytes(self.tag_bytes)
        plugins_among(self.scheme)
        downlink_channel(self)
        if self.send_window is not None:
            check_range("send_window", self.send_window, 0.5, 0.99)
        if self.sf is not None:
            check_sf("sf", self.sf)
        if cell_of(self) is None and self.sleep:
            raise InputError("applies only with --radio", option="sleep")


def check_max_tx(max_tx: int) -> None:
    check_integer("max_tx", max_tx, 1, MAX_TX_LIMIT)


def protocol_settings(config: DeviceConfig) -> ProtocolSettings:
    """The settings for a device's core."""
    confirm = config.confirm if config.repair else None
    return ProtocolSettings(
        *(config.max_tx, confirm, config.max_fp, config.tag_bytes),
        *(config.keyed_only, config.backoff, plugins_among(config.scheme)),
    )


def downlink_channel(config: DeviceConfig, seed: int = 0) -> Channel:
    """The model of downlink loss. Raises InputError if its option or its file is wrong."""
    return open_channel("downlink", config.downlink, config.airtime, seed)


def cell_of(config: DeviceConfig) -> Cell | None:
    """The cell of the radio model, if there is one. Raises InputError if its option is wrong."""
    return parse_cell(config.radio, get_region(config.region)) if config.radio else None
