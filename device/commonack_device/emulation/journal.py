"""The fleet's interface to the state file, which keeps the fleet itself free of I/O."""

from collections.abc import Container, Sequence
from typing import NamedTuple, Protocol


class Saved(NamedTuple):
    device: int
    number: int
    payload: bytes


class Journal(Protocol):
    """Records each message that a fleet accepts, and each round that it sends in.

    The fleet's driver must make these records durable before it sends any uplink.

    Attributes:
        resumed: the messages that an earlier process left unsettled, oldest first.
        used_before: the rounds in which that process may have sent them. To send them in one again
            could repeat a nonce.
    """

    resumed: Sequence[Saved]
    used_before: Container[int]

    def accepted(self, message: Saved) -> None: ...

    def sending(self, round: int) -> None: ...
