# ruff: noqa: RUF009
"""The options of devices: their protocol, their link to the station, and their traffic.

A device learns B, the round length and any built-in scheme from frames. A field with a plain
default is an option that station.py defines, since both sides take it.
"""

from dataclasses import dataclass
from functools import cached_property

from commonack.channels import Channel
from commonack.errors import InputError, check_integer, check_range
from commonack.files.channel_option import open_channel
from commonack.lora.cell import Cell, parse_cell
from commonack.lora.packets import check_sf
from commonack.lora.regions import DEFAULT_REGION, REGIONS, get_region
from commonack.net import addresses
from commonack.net.interfaces import named_interface
from commonack.options.option import (
    BURSTS,
    CHANNELS,
    DOWNLINKS,
    FILES,
    FRAMES,
    LORA,
    NETWORK,
    REPAIR,
    REPLAY,
    TRAFFIC,
    FilePath,
)
from commonack.options.station import LINK_MODELS, ServeOptions, StationConfig
from commonack.plugins import plugins_among
from commonack.schemes.base import check_fp
from commonack.wire.frame import check_tag_bytes

MAX_TX_LIMIT = 255
# The default `confirm_after` of generated traffic, whose outcomes nobody waits for.
DEFAULT_CONFIRM_AFTER = 1000
DEFAULT_SYNC_TIMEOUT = 30.0


@dataclass(frozen=True, kw_only=True)
class DeviceConfig:
    """The settings of an agent's devices. Each field is the option of that name in docs/options.md.

    Raises InputError for a bad value.
    """

    max_tx: int = REPAIR.value("L", "The most transmissions of one message.", 5)
    repair: bool = REPAIR.flag("Find and resend falsely acknowledged messages.")
    confirm: float = REPAIR.value(
        "P", "With --repair, the chance that an acked message never arrived.", 1e-9
    )
    confirm_after: int | None = REPAIR.value(
        "ROUNDS",
        "With --repair, how long an idle device waits before it confirms with empty uplinks.  "
        f"[default: {DEFAULT_CONFIRM_AFTER}, or 0 for device --stdin]",
    )
    wait_for_station: bool = REPAIR.flag(
        "While no frames come, keep messages and wait, rather than spend L."
    )
    max_fp: float = StationConfig.max_fp
    tag_bytes: int = StationConfig.tag_bytes
    keyed_only: bool = FRAMES.flag(
        "Devices refuse concat and enum frames, which any device can forge."
    )
    downlink: str = CHANNELS.value("MODEL", f"Downlink loss: {LINK_MODELS}.", "none")
    airtime: str = StationConfig.airtime
    seed: int | None = None
    backoff: bool = BURSTS.flag("A device waits a random, growing number of rounds to send again.")
    send_window: float | None = LORA.value(
        "SHARE", "Uplinks spread over this share of a round, as 0.85.  [default: 0.5]"
    )
    radio: str | None = LORA.value(
        "MODEL", "A LoRa cell in both directions: lora, or lora:radius_m=R,..."
    )
    region: str = LORA.choice(REGIONS, "Whose channels and duty cycles apply.", DEFAULT_REGION)
    max_duty: float | None = LORA.value(
        "SHARE",
        "The most of a gateway's time that our packets take.  [default: the region's limit]",
    )
    sf: int | None = LORA.value(
        "N", "The frames' spreading factor.  [default: the lowest that the whole cell hears]"
    )
    distance_m: str | float | None = LORA.value(
        "MIN-MAX",
        "With --radio, the ring that devices lie in, or one distance.  [default: the whole cell]",
    )
    sleep: bool = LORA.flag("With --radio, a device listens only for the frames that it needs.")
    scheme: str | None = None
    poll: float | None = DOWNLINKS.value(
        "SECONDS", "A device that receives asks this often when it has nothing to send."
    )

    def __post_init__(self) -> None:
        check_max_tx(self.max_tx)
        check_range("confirm", self.confirm, 1e-30, 0.1)
        if self.confirm_after is not None:
            check_integer("confirm_after", self.confirm_after, 0, 1_000_000_000)
        check_fp("max_fp", self.max_fp)
        check_tag_bytes(self.tag_bytes)
        plugins_among(self.scheme)
        downlink_channel(self)
        check_send_window(self.send_window)
        if self.poll is not None:
            check_range("poll", self.poll, 0.01, 1_000_000_000)
        if self.sf is not None:
            check_sf("sf", self.sf)
        if cell := cell_of(self):
            cell.ring(self.distance_m)
        elif self.sleep or self.distance_m is not None:
            option = "sleep" if self.sleep else "distance_m"
            raise InputError("applies only with --radio", option=option)


def check_max_tx(max_tx: int) -> None:
    check_integer("max_tx", max_tx, 1, MAX_TX_LIMIT)


def check_send_window(share: float | None) -> None:
    if share is not None:
        check_range("send_window", share, 0.5, 0.99)


def downlink_channel(config: DeviceConfig, seed: int = 0) -> Channel:
    """The model of downlink loss. Raises InputError if its option or its file is wrong."""
    return open_channel("downlink", config.downlink, config.airtime, seed)


def cell_of(config: DeviceConfig) -> Cell | None:
    """The cell of the radio model, if there is one. Raises InputError if its option is wrong."""
    if not config.radio:
        return None
    return parse_cell(config.radio, get_region(config.region, config.max_duty))


@dataclass(frozen=True, kw_only=True)
class NetworkOptions:
    """How an agent or a relay reaches its station. Raises InputError for a bad value."""

    station: str = NETWORK.value(
        "HOST:PORT", "Where devices send uplinks.", addresses.DEFAULT_STATION
    )
    delivery: str = ServeOptions.delivery
    group: str | None = None
    interface: str | None = None
    sync_timeout: float = NETWORK.value(
        "SECONDS", "Fail if no first frame comes; 0 waits for ever.", DEFAULT_SYNC_TIMEOUT
    )
    metrics: str | None = None

    def __post_init__(self) -> None:
        addresses.parse(self.station, "station")
        addresses.check_delivery(self.delivery)
        addresses.resolve_group(self.group)
        check_range("sync_timeout", self.sync_timeout, 0, 1_000_000)

    @cached_property
    def named_interface(self) -> str | None:
        """The interface that `interface` names, if any. Raises InputError.

        The result is cached, so that the interface may later vanish and return.
        """
        return named_interface(self.interface, addresses.resolve_group(self.group))


@dataclass(frozen=True, kw_only=True)
class ConnectOptions(NetworkOptions):
    """The keyword arguments of `connect`."""

    state: FilePath | None = FILES.output_file(
        "Keep unsettled messages here, and resume them at the next start."
    )
    log: FilePath | None = None


@dataclass(frozen=True, kw_only=True)
class TrafficOptions:
    """Which devices are emulated, and what they send."""

    devices: int = TRAFFIC.value("N", "The number of devices.", 1000)
    id_bits: int = TRAFFIC.value("32|64", "The size of identifiers that commonack picks.", 32)
    arrivals: float | None = TRAFFIC.value(
        "MEAN",
        "New messages a round, over all devices.  [default: a tenth of the devices, at most 50]",
    )
    senders: float | None = TRAFFIC.value(
        "MEAN",
        "Instead of --arrivals: uplinks a round, of which new messages are what "
        "retransmissions leave.",
    )
    period: float | None = TRAFFIC.value(
        "SECONDS",
        "Instead of --arrivals: each device has a message this often, in place of its last.",
    )
    rounds: int = TRAFFIC.value("R", "Rounds of new messages; then they drain.", 100)
    payload_bytes: int = TRAFFIC.value(
        "N", "The size of each random message, or of each in a file without payloads.", 32
    )
    traffic: FilePath | None = REPLAY.input_file(
        "Replay a CSV of time, device and payload, or a JSON export."
    )
    columns: str | None = REPLAY.value(
        "time=A,...",
        "The file's columns for time, device and payload: names, numbers or JSON paths.",
    )
    keep_repeats: bool = REPLAY.flag(
        "Also send the rows that repeat a frame counter, as retries do."
    )
    speed: float = REPLAY.value("X", "Replay --traffic this many times faster.", 1.0)
