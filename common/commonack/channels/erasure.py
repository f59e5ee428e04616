"""The packet erasure channel, and the perfect channel as its special case."""

from dataclasses import dataclass

from commonack.channels.base import Dice, LinkModel, parse_parameters, within
from commonack.errors import InputError


@dataclass(frozen=True)
class Erasure(LinkModel):
    """Each datagram is lost with probability `p`."""

    p: float

    def erases(self, device: int, round: int, bits: int, dice: Dice) -> bool:
        return self.p > 0 and dice.first(device, round) < self.p

    def loss(self, bits: int) -> float:
        return self.p


def parse(arguments: str) -> Erasure:
    p = parse_parameters(arguments, ["p"], "erasure:0.1")["p"]
    return Erasure(within("the erasure probability", p, 0, 1))


def parse_perfect(arguments: str) -> Erasure:
    if arguments:
        raise InputError("none takes no parameters")
    return Erasure(0.0)
