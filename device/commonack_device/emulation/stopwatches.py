"""Timing each message, from when an agent takes it until it is settled."""

from msgspec.structs import replace

from commonack_device.core.outcome import Outcome, message_key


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
