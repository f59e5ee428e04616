"""What a station hands to the application."""

from collections.abc import Callable, Sequence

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
