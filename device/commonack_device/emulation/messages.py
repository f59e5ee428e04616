"""A fleet's account of its messages."""

from collections.abc import Container, Sequence
from typing import NamedTuple, Protocol

from msgspec.structs import replace

from commonack_device.core.outbox import Outcome, message_key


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


class Stopwatches:
    """One stopwatch for each unsettled message.

    They run in real time. A fleet's own time stands still while its station is away, but the
    application that waits for a message's outcome does not.

    Attributes:
        now: the owner sets it to the real time before each call that may start or stop one.
    """

    def __init__(self) -> None:
        self.now = 0.0
        self._started: dict[tuple[int, int], float] = {}

    def start(self, device: int, number: int) -> None:
        self._started[device, number] = self.now

    def stop(self, outcome: Outcome) -> Outcome:
        """The outcome with its delay, if its message had a stopwatch."""
        started = self._started.pop(message_key(outcome), None)
        if started is None:
            return outcome
        # A frame is dated by its arrival, which may be before a message that it gives up.
        return replace(outcome, delay_s=self.now - started if self.now > started else 0.0)
