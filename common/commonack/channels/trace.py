"""A recorded channel, with one entry a round. Each device replays it from its own offset."""

from dataclasses import dataclass

from commonack.channels.base import Cycle, Dice, LinkModel
from commonack.ids import ROUNDS


@dataclass(frozen=True, eq=False)
class Trace(LinkModel):
    """A link that cycles through `losses`, the chance of an erasure in each round, often 0 or 1."""

    losses: list[float]
    mean: float
    file_digest: str

    def erases(self, device: int, round: int, bits: int, dice: Dice) -> bool:
        # ROUNDS is not a valid round number, so this draw is independent of every round's draws.
        offset = dice.at(device, ROUNDS).randrange(len(self.losses))
        return dice.first(device, round) < self.losses[(offset + round) % len(self.losses)]

    def loss(self, bits: int) -> float:
        return self.mean

    @property
    def memory(self) -> Cycle:
        return Cycle(self.losses)
