"""What every channel model provides."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Self

from commonack.channels.dice import Dice
from commonack.errors import InputError


class ChannelModel(ABC):
    """A rule for erasing datagrams, and the formula for how often it does."""

    @classmethod
    @abstractmethod
    def parse(cls, arguments: str) -> Self:
        """Build the model from what follows the colon in its option. Raises InputError."""

    @abstractmethod
    def erases(self, device: int, round: int, bits: int, dice: Dice) -> bool:
        """Whether a datagram of `bits` bits on air is lost.

        The answer depends on the arguments alone, never on earlier calls. That lets an agent
        skip an idle device's frames, and work out later which of them it would have heard.
        """

    @abstractmethod
    def loss(self, bits: int) -> float:
        """The probability of an erasure, by the formula."""


def parse_parameters(arguments: str, names: Collection[str], example: str) -> dict[str, float]:
    """Read `name=number,...`. The first of `names` is required, and may go without its name."""
    values: dict[str, float] = {}
    first = next(iter(names))
    for index, part in enumerate(filter(None, map(str.strip, arguments.split(",")))):
        name, equals, text = part.rpartition("=")
        if index and not equals:
            raise InputError(f"{part!r} has no name; write it like {example}")
        name = name.strip().lower().replace("-", "_") or first
        if name not in names:
            raise InputError(f"no parameter {name!r}; there are {', '.join(names)}")
        if name in values:
            raise InputError(f"{name} is given twice")
        try:
            values[name] = float(text)
        except ValueError:
            raise InputError(f"{text!r} is not a number; write it like {example}") from None
    if first not in values:
        raise InputError(f"{first} is missing; write it like {example}")
    return values
