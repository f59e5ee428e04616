"""What a fleet tells the state file, which it knows by this alone so as to do no I/O."""

from collections.abc import Container, Sequence
from typing import NamedTuple, Protocol


class Saved(NamedTuple):
    device: int
    number: int
    payload: bytes


class Journal(Protocol):
    """Whoever drives the fleet makes all this durable before it sends any uplink.

    Attributes:
        resumed: the messages that an earlier process left unsettled, oldest first.
        barred: the rounds in which it may have sent them.
    """

    resumed: Sequence[Saved]
    barred: Container[int]

    def accepted(self, message: Saved) -> None: ...

    def sending(self, round: int) -> None: ...
