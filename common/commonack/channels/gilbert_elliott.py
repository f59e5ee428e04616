"""The Gilbert-Elliott channel: each device moves between a good and a bad state, once a round."""

import math
from dataclasses import dataclass
from functools import cached_property

from commonack.channels.base import Chain, Dice, LinkModel, parse_parameters, within
from commonack.errors import InputError
from commonack.ids import ROUNDS

_EXAMPLE = "ge:p=0.01,r=0.3,1-h=1,1-k=0"
# The least p + r that is accepted. Below it the state practically never changes.
_SLOWEST = 1e-9
# States are taken as independent once their correlation is below this.
_FORGOTTEN = 1e-15


@dataclass(frozen=True)
class GilbertElliott(LinkModel):
    """A two-state Markov chain: `p` is the chance of going from good to bad, and `r` of going back.

    A round's state is found by bisection, without stepping through the chain. Two states far apart,
    on either side of the round, are drawn independently. Then the state halfway between two known
    ones is drawn conditional on both, until the round is reached.
    """

    p: float
    r: float
    bad_loss: float
    good_loss: float

    def erases(self, device: int, round: int, bits: int, dice: Dice) -> bool:
        loss = self.bad_loss if self._is_bad(device, round, dice) else self.good_loss
        draws = dice.at(device, round)
        # Skip the round's first draw, which decided its state.
        draws.random()
        return draws.random() < loss

    def loss(self, bits: int) -> float:
        return self._bad_share * self.bad_loss + (1 - self._bad_share) * self.good_loss

    @property
    def memory(self) -> Chain:
        shares = (1 - self._bad_share, self._bad_share)
        return Chain(shares, self._moves(1), (self.good_loss, self.bad_loss))

    @property
    def _bad_share(self) -> float:
        return self.p / (self.p + self.r)

    def _moves(self, rounds: int) -> list[list[float]]:
        """The transition matrix over this many rounds. State 0 is good, and state 1 is bad."""
        mixed = 1 - math.pow(1 - self.p - self.r, rounds)
        to_bad, to_good = self._bad_share * mixed, (1 - self._bad_share) * mixed
        return [[1 - to_bad, to_bad], [to_good, 1 - to_good]]

    @cached_property
    def _bridges(self) -> list[list[list[float]]]:
        """The conditional probabilities for bisection.

        `[n][a][b]` is the chance of the bad state, given state a 2^n rounds earlier and state b
        2^n rounds later.
        """
        bridges = []
        gap = 1
        while gap < ROUNDS and abs(1 - self.p - self.r) ** gap > _FORGOTTEN:
            moves = self._moves(gap)
            bridges.append([[_bad_between(moves, a, b) for b in (0, 1)] for a in (0, 1)])
            gap *= 2
        return bridges

    def _is_bad(self, device: int, round: int, dice: Dice) -> bool:
        level = len(self._bridges)
        start = round >> level << level
        before = dice.first(device, start) < self._bad_share
        after = dice.first(device, (start + (1 << level)) % ROUNDS) < self._bad_share
        while start != round:
            level -= 1
            middle = start + (1 << level)
            state = dice.first(device, middle) < self._bridges[level][before][after]
            if round < middle:
                after = state
            else:
                start, before = middle, state
        return before


def _bad_between(moves: list[list[float]], before: int, after: int) -> float:
    """The chance of the bad state halfway between two known states, each `moves` away from it."""
    good, bad = (moves[before][state] * moves[state][after] for state in (0, 1))
    return bad / (good + bad) if bad else 0


def parse(arguments: str) -> GilbertElliott:
    """Parse the arguments of `ge`, whose names and defaults are those of netem's `loss gemodel`."""
    values = parse_parameters(arguments, ["p", "r", "1-h", "1-k"], _EXAMPLE)
    for name, value in values.items():
        within(name, value, 0, 1)
    p = values["p"]
    r = values.get("r", 1 - p)
    if p + r < _SLOWEST:
        raise InputError(f"with p + r below {_SLOWEST:g} the state never changes; use erasure")
    return GilbertElliott(p, r, values.get("1-h", 1), values.get("1-k", 0))
