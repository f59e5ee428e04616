"""The compiled kernel, whose sources are in common/kernel. `commonack.kernel` loads it.

An item is bytes, or an integer of up to 64 bits. There are 1 to 16,383 items, or K is in that
range. An encoder returns the variant and the payload, or None if no variant has a solution.
"""

from typing import Any

def encode_ribbon(
    items: list[int | bytes], bits: int, round: int, /
) -> tuple[int, bytes] | None: ...
def encode_le(items: list[int | bytes], bits: int, round: int, /) -> tuple[int, bytes] | None: ...
def is_in_ribbon(
    payload: bytes, k: int, variant: int, round: int, item: int | bytes, /
) -> bool: ...
def is_in_le(payload: bytes, k: int, variant: int, round: int, item: int | bytes, /) -> bool: ...
def draw_gamma(
    salt_low: int, salt_high: int, device: int, round: int, shape: float, /
) -> float: ...
def split_usual_uplink(
    datagram: bytes, round: int, /
) -> tuple[int, int, bytes, bytes, bytes] | None: ...

# Only on Linux. It appends up to `most` waiting datagrams with their sources, and keeps each
# source's packet info in `asked`. Raises OSError.
def read_datagrams(
    datagrams: list[tuple[bytes, Any]],
    socket: int,
    longest: int,
    most: int,
    asked: dict[Any, bytes] | None = None,
    /,
) -> None: ...
