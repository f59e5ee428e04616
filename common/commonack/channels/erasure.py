"""The packet erasure channel, and the perfect channel as its special case."""

from dataclasses import dataclass
from typing import Self

from commonack.channels.base import ChannelModel, parse_parameters
from commonack.channels.dice import Dice
from commonack.errors import InputError


@dataclass(frozen=True)
class Erasure(ChannelModel):
    """Each datagram is lost with probability `p`."""

    p: float

    @classmethod
    def parse(cls, arguments: str) -> Self:
        p = parse_parameters(arguments, ["p"], "erasure:0.1")["p"]
        if not 0 <= p <= 1:
            raise InputError(f"the erasure probability must be from 0 to 1, not {p:g}")
        return cls(p)

    def erases(self, device: int, round: int, bits: int, dice: Dice) -> bool:
        return self.p > 0 and dice.at(device, round).random() < self.p

    def loss(self, bits: int) -> float:
        return self.p


class Perfect(Erasure):
    """Nothing is lost."""

    @classmethod
    def parse(cls, arguments: str) -> Self:
        if arguments:
            raise InputError("none takes no parameters")
        return cls(0.0)
