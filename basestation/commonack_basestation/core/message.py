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
    """Raised by a `Deliver` function that can take only the first `taken` messages for now."""

    def __init__(self, taken: int, reason: str) -> None:
        super().__init__(reason)
        self.taken = taken


class Receipt(NamedTuple):
    """A sink's answer: the first `taken` messages may be acknowledged, except the `changed` ones.

    A changed message has the number of one that the sink already had, but a different payload.
    """

    taken: int
    changed: Sequence[Message] = ()


class MessageSink(Protocol):
    """Where a station's core hands over new messages before it acknowledges them.

    Attributes:
        deduplicates: whether the sink detects duplicates itself, so that it can be given a message
            again without delivering it twice.
    """

    deduplicates: bool

    def take(self, messages: Sequence[Message]) -> Receipt:
        """Accept a round's new messages, and say which may be acknowledged. Called once a round."""

    def holds(self, device: int, number: int) -> bool:
        """Whether the sink certainly has a message. Asked when the core doesn't remember it."""
