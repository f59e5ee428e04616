"""A fleet's account of its messages, and its interface to the state file, which does the I/O."""

from collections.abc import Container, Sequence
from typing import NamedTuple, Protocol

from msgspec.structs import replace

from commonack_device.core.mailbox import PolledRounds
from commonack_device.core.outbox import Entry, Outcome, message_key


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

    def sending(self, round: int, rounds: int = 1) -> None: ...


class MessageAccount:
    """Counts, times and journals a fleet's messages, and collects their outcomes.

    Delays are in real time. A fleet's own time stands still while its station is away, but the
    application that waits for a message's outcome does not.

    Attributes:
        offered: the number of messages taken so far, of which `pending` are unsettled.
        now: the fleet sets it to the real time before it may take or settle a message.
    """

    def __init__(self, journal: Journal | None) -> None:
        self.journal = journal
        self.offered = self.pending = 0
        self.now = 0.0
        self._taken_at: dict[tuple[int, int], float] = {}
        self._outcomes: list[Outcome] = []

    def resume(self) -> list[tuple[int, Entry]]:
        """Take on the journal's messages, and return each with its device."""
        journal = self.journal
        if journal is None:
            return []
        self.offered = self.pending = len(journal.resumed)
        return [
            (device, Entry(number, payload, journal.used_before, is_resumed=True))
            for device, number, payload in journal.resumed
        ]

    def add(self, device: int, entry: Entry) -> None:
        self.offered += 1
        self.pending += 1
        self._taken_at[device, entry.number] = self.now
        if self.journal is not None:
            self.journal.accepted(Saved(device, entry.number, entry.payload))
            if isinstance(entry.used_before, PolledRounds):
                for first, length in entry.used_before:
                    self.journal.sending(first, length)

    def settle(self, outcome: Outcome) -> None:
        self.pending -= 1
        taken_at = self._taken_at.pop(message_key(outcome), None)
        if taken_at is not None:
            # A frame is dated by its arrival, which may be before a message that it gives up.
            outcome = replace(outcome, delay_s=self.now - taken_at if self.now > taken_at else 0.0)
        self._outcomes.append(outcome)

    def take_outcomes(self) -> list[Outcome]:
        """The messages settled since the last call."""
        outcomes, self._outcomes = self._outcomes, []
        return outcomes
