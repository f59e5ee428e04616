"""A station's settings."""

from dataclasses import dataclass

from commonack.ack import check_bits
from commonack.channels import Channel
from commonack.errors import InputError
from commonack.schemes import DEFAULT_SCHEME, get_scheme
from commonack.schemes.base import DEFAULT_MAX_FP, check_max_fp
from commonack.wire.frame import check_round_ms, check_tag_bytes, frame_size
from commonack.wire.prefix import MAX_DATAGRAM


@dataclass(frozen=True, kw_only=True)
class StationConfig:
    """Each field is the option of that name in docs/options.md. Raises InputError for a bad one."""

    scheme: str = DEFAULT_SCHEME
    ack_bits: int = 1024
    round_ms: int = 100
    max_fp: float = DEFAULT_MAX_FP
    tag_bytes: int = 8
    solver: str = "builtin"
    uplink: str = "none"
    airtime: str = "frame"
    seed: int | None = None

    def __post_init__(self) -> None:
        check_round_ms(self.round_ms)
        check_tag_bytes(self.tag_bytes)
        check_max_fp(self.max_fp)
        check_bits("ack_bits", self.ack_bits, 8 * (MAX_DATAGRAM - frame_size(0, self.tag_bytes)))
        Channel("uplink", self.uplink, self.airtime)
        if not get_scheme(self.scheme, self.solver).capacity(self.ack_bits, self.max_fp, 32):
            raise InputError(
                f"{self.scheme} cannot acknowledge even one device in {self.ack_bits} bits "
                f"with false positives of at most {self.max_fp:g}",
                option="ack_bits",
            )
