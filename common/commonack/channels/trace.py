"""A recorded channel: one entry a round, which each device enters at its own offset."""

from dataclasses import dataclass

from commonack.channels.base import Cycle, LinkModel
from commonack.channels.dice import Dice
from commonack.ids import ROUNDS


@dataclass(frozen=True, eq=False)
class Trace(LinkModel):
    """`losses` holds the chance of an erasure in each round, usually 0 or 1. It repeats."""

    losses: list[float]
    mean: float
    file_digest: str

    def erases(self, device: int, round: int, bits: int, dice: Dice) -> bool:
        # No round has this number, so these draws serve nothing else.
        offset = dice.at(device, ROUNDS).randrange(len(self.losses))
        return dice.first(device, round) < self.losses[(offset + round) % len(self.losses)]

    def loss(self, bits: int) -> float:
        return self.mean

    @property
    def memory(self) -> Cycle:
        return Cycle(self.losses)
