"""What a station's core hands over to be kept, and the receipt that it gets back."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import msgspec


class Message(msgspec.Struct, frozen=True, gc=False):
    """A delivered message. `device`, `boot` and `seq` together identify it.

    `seq` counts from 0 at each start of the device, and `boot` tells those starts apart.
    `time` is the end of its round, in Unix seconds.
    """

    device: int
    boot: int
    seq: int
    round: int
    time: float
    data: bytes


# A message's device and number.
MessageKey = tuple[int, int]


class Batch(NamedTuple):
    """New messages, which no frame acknowledges until a Receipt says that they are safe.

    `questions` names earlier messages that devices have asked about under repair, and that the core
    doesn't remember. A store may know them.
    """

    messages: Sequence[Message] = ()
    questions: Sequence[MessageKey] = ()


class Receipt(NamedTuple):
    """The answer to a batch: its first `taken` messages are safe, except for the `changed` ones.

    A changed message has the number of one that was kept earlier, but a different payload. `held`
    names the messages among the batch's questions that were kept earlier.
    """

    batch: Batch
    taken: int
    changed: Sequence[Message] = ()
    held: Collection[MessageKey] = ()
