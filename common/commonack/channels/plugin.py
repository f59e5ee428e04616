"""A channel model from another package: what its author writes, and how commonack uses that."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from random import Random

from commonack.channels.base import Dice, LinkModel, parse_parameters
from commonack.errors import InputError, blaming_plugin
from commonack.wire import MAX_DATAGRAM


class ChannelPlugin(ABC):
    """A rule by which each device's link loses datagrams (docs/plugins.md).

    The constructor's arguments are the model's parameters, which are numbers, as in
    `--downlink NAME:ber=0.001`. It raises ValueError for a bad one.
    """

    @abstractmethod
    def loss(self, bits: int) -> float:
        """The probability that a datagram of this many bits on air is lost."""

    def erases(
        self, device: int, round: int, bits: int, draws: Callable[[int, int], Random]
    ) -> bool:
        """Whether this datagram is lost. Override it for losses that come in bursts or by device.

        `draws(device, round)` starts that pair's own random stream, always the same. Use no other
        randomness or state, since calls come in any order. With an override there is no prediction.
        """
        return draws(device, round).random() < self.loss(bits)


class PluggedLink(LinkModel):
    """A plug-in as one of commonack's models. Raises InputError for a bad parameter."""

    def __init__(self, name: str, kind: type[ChannelPlugin], arguments: str) -> None:
        self._name = name
        self.has_formula = kind.erases is ChannelPlugin.erases
        parameters = inspect.signature(kind).parameters
        example = f"{name}:" + ",".join(f"{parameter}=1" for parameter in parameters)
        if arguments and not parameters:
            raise InputError(f"{name} takes no parameters")
        values = {}
        if arguments:
            values = parse_parameters(arguments, parameters, example, first_required=False)
        for parameter in parameters.values():
            if parameter.default is parameter.empty and parameter.name not in values:
                raise InputError(f"{parameter.name} is missing; write it like {example}")
        try:
            self._plugin = kind(**{n: int(v) if v.is_integer() else v for n, v in values.items()})
        except Exception as error:
            problem = str(error) if isinstance(error, ValueError) else repr(error)
            raise InputError(f"the plug-in {name}: {problem}") from error

    def erases(self, device: int, round: int, bits: int, dice: Dice) -> bool:
        if self.has_formula:
            return dice.first(device, round) < self.loss(bits)
        with blaming_plugin(self._name):
            return bool(self._plugin.erases(device, round, bits, dice.stream))

    def loss(self, bits: int) -> float:
        with blaming_plugin(self._name):
            loss = self._plugin.loss(bits)
            if not 0 <= loss <= 1:
                raise ValueError(f"a loss must be from 0 to 1, not {loss!r}")
            return float(loss)

    @property
    def depends_on_length(self) -> bool:
        return len({self.loss(8 * size) for size in (1, 32, 256, MAX_DATAGRAM)}) > 1
