"""What a station hands to the application."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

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
    """From a `Deliver` function that can take only the first `taken` messages just now."""

    def __init__(self, taken: int, reason: str) -> None:
        super().__init__(reason)
        self.taken = taken


class Receipt(NamedTuple):
    """The first `taken` messages are safe to acknowledge, but for the `changed` ones.

    Those have the number of a message that the sink already had, and another payload.
    """

    taken: int
    changed: Sequence[Message] = ()


class MessageSink(Protocol):
    """What a station's core entrusts new messages to.

    Attributes:
        knows_copies: whether it can be given a message again, without delivering it again.
    """

    knows_copies: bool

    def take(self, messages: Sequence[Message]) -> Receipt:
        """Called once a round."""

    def holds(self, device: int, number: int) -> bool:
        """Whether it is sure that it has a message which the core doesn't remember."""
