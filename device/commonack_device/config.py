"""A device's settings. It learns the scheme, B and the round length from frames."""

from dataclasses import dataclass

from commonack.channels import Channel
from commonack.errors import check_integer, check_range
from commonack.schemes.base import DEFAULT_MAX_FP, check_fp
from commonack.wire.frame import check_tag_bytes

MAX_TX_LIMIT = 255


@dataclass(frozen=True, kw_only=True)
class DeviceConfig:
    """Each field is the option of that name in docs/options.md. Raises InputError for a bad one."""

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

    def __post_init__(self) -> None:
        check_integer("max_tx", self.max_tx, 1, MAX_TX_LIMIT)
        check_range("confirm", self.confirm, 1e-30, 0.1)
        if self.confirm_after is not None:
            check_integer("confirm_after", self.confirm_after, 0, 1_000_000_000)
        check_fp("max_fp", self.max_fp)
        check_tag_bytes(self.tag_bytes)
        Channel("downlink", self.downlink, self.airtime)
