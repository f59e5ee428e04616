"""What a station's core makes of one round."""

from collections.abc import Sequence
from dataclasses import dataclass

from commonack_basestation.core.inbox import Uplink
from commonack_basestation.core.message import Message
from commonack_basestation.core.rejects import Reject


@dataclass(frozen=True, slots=True)
class ClosedRound:
    """The result of one round: its frames, its new messages, and counts for the log and metrics.

    Attributes:
        arrived: the authentic uplinks, before the channel model.
        spared: those that survived the channel model.
        shared: the uplinks under identifiers that two running devices used.
        rejects: some of the discarded uplinks, which may point to faulty firmware.
        decoded: the spared uplinks that were not `refused`.
        answered: for each frame, the decoded uplinks that it was built from.
        empty, gaps: how many of the decoded uplinks were empty, and how many found a gap.
        messages: the new messages that became safe in this round.
        k, bits: totals over the round's frames.
        false_positive_rate: that of the worst frame.
        announcement: the datagram that states `send_probability`, or None in a calm round.
        overloaded: the resource that the station is barring for, if it is.
    """

    round: int
    time: float
    arrived: list[Uplink]
    spared: list[Uplink]
    changed: list[Uplink]
    shared: list[Uplink]
    rejects: list[Reject]
    decoded: list[Uplink]
    answered: Sequence[Sequence[Uplink]]
    empty: int
    gaps: int
    messages: list[Message]
    frames: list[bytes]
    k: int
    bits: int
    false_positive_rate: float
    encoding_seconds: float
    unresolved_slots: int
    announcement: bytes | None
    send_probability: float
    overloaded: str | None

    @property
    def received(self) -> int:
        return len(self.arrived)

    @property
    def refused(self) -> int:
        """How many spared uplinks had a message that was not safe, or were `changed` copies."""
        return len(self.spared) - len(self.decoded)

    @property
    def datagrams(self) -> list[bytes]:
        """What the station sends, in order.

        An announcement comes last, so that a device that has just started knows its round.
        """
        return [*self.frames, self.announcement] if self.announcement else self.frames
