"""How a message ended."""

from enum import StrEnum

import msgspec

from commonack.ids import SEQ_BITS


class Reason(StrEnum):
    """Why a device gave up."""

    MAX_TX = "max_tx"
    NO_FRAMES = "no_frames"
    STOPPED = "stopped"
    UNCONFIRMED = "unconfirmed"
    # Under `--period`, the device's next message was due first.
    SUPERSEDED = "superseded"
    # Not given up for good: the agent has stopped, and its state file has the message.
    KEPT = "kept"


class Outcome(msgspec.Struct, frozen=True, gc=False):
    """The result of a settled message, as its device sees it.

    Without repair, `acked` may be a false positive. A message that was given up may still have
    arrived. `reason` is None if it was acknowledged. `first_round` and `round` are those of its
    first and last transmissions, or None if it was never sent. Under repair, `empty_uplinks` counts
    the empty uplinks sent with its number, and `resent_in` has the rounds of its transmissions
    after a gap. `delay_s` is the seconds from when the agent took the message until it was settled,
    or None if it was resumed from a state file.
    """

    device: int
    boot: int
    seq: int
    reason: Reason | None
    transmissions: int
    payload_bytes: int
    first_round: int | None
    round: int | None
    empty_uplinks: int = 0
    resent_in: tuple[int, ...] = ()
    delay_s: float | None = None

    @property
    def acked(self) -> bool:
        return self.reason is None


def message_key(outcome: Outcome) -> tuple[int, int]:
    """The device and the message number."""
    return outcome.device, outcome.boot << SEQ_BITS | outcome.seq
