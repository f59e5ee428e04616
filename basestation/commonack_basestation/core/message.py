"""What a station hands to the application."""

from collections.abc import Callable, Sequence
from typing import Protocol

import msgspec


class Message(msgspec.Struct, frozen=True, gc=False):
    """A delivered message. `device`, `boot` and `seq` together identify it.

    `seq` counts from 0 at each start of the device, and `boot` tells those starts apart.
    `time` is when its round closed, in Unix seconds.
    """

    device: int
    boot: int
    seq: int
    round: int
    time: float
    data: bytes


Deliver = Callable[[Sequence[Message]], object]


class StalledError(Exception):
    """From a `Deliver` function that has room for only the first `taken` messages just now."""

    def __init__(self, taken: int) -> None:
        self.taken = taken


class Keeper(Protocol):
    """What a station's core entrusts new messages to."""

    def take(self, messages: Sequence[Message]) -> int:
        """Called once a round. Returns how many, from the first, are safe to acknowledge."""

    def holds(self, device: int, number: int) -> bool:
        """Whether it is sure that it has a message which the core doesn't remember."""
