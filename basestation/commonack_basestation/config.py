"""A station's settings."""

from dataclasses import dataclass

from commonack.ack import check_bits
from commonack.channels import Channel
from commonack.errors import InputError
from commonack.files.channel_option import open_channel
from commonack.plugins import get_scheme
from commonack.schemes import DEFAULT_SCHEME
from commonack.schemes.base import DEFAULT_MAX_FP, check_fp
from commonack.sizing import Sizing
from commonack.wire.frame import check_round_ms, check_tag_bytes
from commonack.wire.prefix import MAX_DATAGRAM
from commonack.wire.segments import check_mtu, max_ack_bits
from commonack_basestation.core.values import RoundSettings


@dataclass(frozen=True, kw_only=True)
class StationConfig:
    """A station's protocol settings. Raises InputError for a bad value.

    Each field is the option of that name in docs/options.md.
    """

    scheme: str = DEFAULT_SCHEME
    ack_bits: int = 1024
    hold_fp: float | None = None
    round_ms: int = 100
    max_fp: float = DEFAULT_MAX_FP
    tag_bytes: int = 8
    mtu: int = MAX_DATAGRAM
    solver: str = "builtin"
    uplink: str = "none"
    airtime: str = "frame"
    seed: int | None = None
    barring: bool = False

    def __post_init__(self) -> None:
        check_round_ms(self.round_ms)
        check_tag_bytes(self.tag_bytes)
        check_mtu(self.mtu)
        check_fp("max_fp", self.max_fp)
        if self.hold_fp is not None:
            check_fp("hold_fp", self.hold_fp)
        check_bits("ack_bits", self.ack_bits, max_ack_bits(self.tag_bytes, self.mtu))
        uplink_channel(self)
        if not (sizing := self.sizing(32)).capacity:
            raise InputError(
                f"{self.scheme} cannot acknowledge even one device in {sizing.split.bits} bits "
                f"with false positives of at most {min(self.max_fp, self.hold_fp or 1):g}",
                option="ack_bits",
            )

    def sizing(self, id_bits: int) -> Sizing:
        scheme = get_scheme(self.scheme, self.solver)
        return Sizing(
            scheme, self.ack_bits, self.max_fp, self.hold_fp, id_bits, self.tag_bytes, self.mtu
        )


def uplink_channel(config: StationConfig, seed: int = 0) -> Channel:
    """The model of uplink loss. Raises InputError if its option or its file is wrong."""
    return open_channel("uplink", config.uplink, config.airtime, seed)


def round_settings(config: StationConfig, seed: int) -> RoundSettings:
    """The settings for a station's core.

    Raises InputError if the uplink model's file is unreadable.
    """
    uplink = uplink_channel(config, seed)
    return RoundSettings(config.round_ms, config.sizing(32), uplink, seed, config.barring)
