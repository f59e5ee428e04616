"""How a message ended."""

from enum import StrEnum

import msgspec

from commonack.ids import SEQ_BITS


class Reason(StrEnum):
    """Why a device gave up."""

    MAX_TX = "max_tx"
    NO_FRAMES = "no_frames"
    STOPPED = "stopped"


class Outcome(msgspec.Struct, frozen=True, gc=False):
    """A settled message, as its device sees it.

    `acked` may be a false positive, and a message that was given up may still have arrived.
    `reason` is None if it was acknowledged. `first_round` and `round` are those of its first and
    last uplinks, or None if it was never sent.
    """

    device: int
    boot: int
    seq: int
    reason: Reason | None
    transmissions: int
    payload_bytes: int
    first_round: int | None
    round: int | None

    @property
    def acked(self) -> bool:
        return self.reason is None


def message_key(outcome: Outcome) -> tuple[int, int]:
    """The device and the message number."""
    return outcome.device, outcome.boot << SEQ_BITS | outcome.seq
