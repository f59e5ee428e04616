"""The rounds that a capture's frames have closed, which give each uplink its whole round."""

from typing import NamedTuple

from commonack.ids import ROUNDS, SAME_START, distance
from commonack.wire.uplink import SHORT_ROUNDS
from commonack_lab.conformance.inspection.history import Sent
from commonack_lab.conformance.inspection.rules import Finding, Rule

# How many starts of a station, or stations at once, are remembered.
_STARTS = 4


class LastFrame(NamedTuple):
    """A station's latest frame. Only `round` is known of the one that `--round` stands for."""

    round: int
    packet: int | None = None
    time: float | None = None
    period: float = 0

    def open_round(self, time: float | None) -> int:
        """The round at `time`, allowing for frames that the capture lacks."""
        elapsed = 0 if time is None or self.time is None else max(time - self.time, 0)
        return (self.round + (1 + int(elapsed / self.period) if self.period else 0)) % ROUNDS

    def whole_round(self, low_bits: int) -> int:
        """The nearest round that has these low 16 bits."""
        return (self.round + distance(low_bits, self.round, SHORT_ROUNDS)) % ROUNDS

    def judge(self, uplink: Sent) -> Finding | None:
        """What is wrong with the timing of an uplink that came after this frame, if anything."""
        if self.packet is None:
            return None
        behind = distance(self.round, uplink.round, ROUNDS)
        if behind >= 0:
            delay = ""
            if uplink.time is not None and self.time is not None:
                delay = f" {1000 * (uplink.time - self.time + behind * self.period):.0f} ms"
            text = (
                f"it comes{delay} after its round's frame. The device is a round behind, sends "
                "after the round's end, or has too slow a path"
            )
            return Finding(Rule.SEND_WINDOW, text, self.packet)
        # A station holds an uplink for the round after the open one.
        ahead = distance(uplink.round, self.open_round(uplink.time), ROUNDS)
        if ahead > 1 and self.time is not None:
            return Finding(Rule.UPLINK_ROUND, f"its round is {ahead} ahead", self.packet)
        return None


class Timeline:
    """The last frame from each start of a station.

    Attributes:
        frames: those frames, the latest first.
    """

    def __init__(self, round: int | None) -> None:
        self.frames = [] if round is None else [LastFrame(round)]

    def add(self, frame: LastFrame) -> None:
        others = (
            f for f in self.frames if abs(distance(f.round, frame.round, ROUNDS)) > SAME_START
        )
        self.frames = [frame, *others][:_STARTS]
