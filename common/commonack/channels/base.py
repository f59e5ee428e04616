"""What a channel model is built from: its random draws, its base class, and its parameters."""

import hashlib
import random
import struct
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from mmh3 import mmh3_x64_128_utupledigest as murmur

from commonack import kernel
from commonack.errors import InputError

MAX_SLOTS = 10**9
GIVEN_TWICE = "is given twice"
# The hash input for one draw: salt, device, round, and the draw's number in its stream.
_POINT = struct.Struct("<16sQQI")


class Dice(random.Random):
    """Random draws that depend only on a seed, a device and a round.

    `at(device, round)` starts that pair's own stream. Each draw is a hash of those and a counter,
    whose top 53 bits make a float.
    """

    def __init__(self, seed: str) -> None:
        super().__init__(0)
        self._salt = hashlib.sha256(seed.encode()).digest()
        self._salt_words: tuple[int, int] = struct.unpack_from("<QQ", self._salt)
        self._device = self._round = self._draws = 0

    def at(self, device: int, round: int) -> random.Random:
        self._device, self._round, self._draws = device, round, 0
        return self

    def stream(self, device: int, round: int) -> random.Random:
        """Like `at`, but a generator of its own, whose every method may be used."""
        return random.Random(murmur(_POINT.pack(self._salt, device % 2**64, round % 2**64, 0))[0])

    def first(self, device: int, round: int) -> float:
        """The first draw of `at(device, round)`, computed faster and without changing any state."""
        return (murmur(_POINT.pack(self._salt, device, round, 1))[0] >> 11) * 2.0**-53

    def gamma(self, device: int, round: int, shape: int) -> float:
        """The first draw of `at(device, round)` from a Gamma distribution with a scale of 1."""
        if kernel.in_use and shape > 1:
            low, high = self._salt_words
            return kernel.native.draw_gamma(low, high, device, round, shape)
        return self.at(device, round).gammavariate(shape, 1)

    def random(self) -> float:
        self._draws += 1
        word, _ = murmur(_POINT.pack(self._salt, self._device, self._round, self._draws))
        return (word >> 11) * 2.0**-53


class Chain(NamedTuple):
    """A Markov chain whose state sets the loss probability.

    `shares` is the stationary distribution, and `losses` the loss probability in each state.
    `moves[a][b]` is the probability of state b in the round after state a.
    """

    shares: Sequence[float]
    moves: Sequence[Sequence[float]]
    losses: Sequence[float]


class Cycle(NamedTuple):
    """Loss probabilities of consecutive rounds, repeated for ever and entered at any offset."""

    losses: Sequence[float]


class PerDeviceModel(ABC):
    """A model in which each device has a link of its own."""

    @abstractmethod
    def link(self, device: int) -> "LinkModel":
        """This device's link. Links that behave alike compare equal."""


class LinkModel(PerDeviceModel):
    """A rule for erasing datagrams that each device follows independently, and its loss formula."""

    # Whether `loss` and `memory` say all that a prediction needs.
    has_formula = True
    # Whether a gain in SNR makes a difference.
    has_snr = False

    def link(self, device: int) -> "LinkModel":
        return self

    @abstractmethod
    def erases(self, device: int, round: int, bits: int, dice: Dice) -> bool:
        """Whether a datagram of `bits` bits on air is lost.

        The answer depends on the arguments alone, never on earlier calls. That lets an agent
        skip an idle device's frames, and work out later which of them it would have heard.
        """

    @abstractmethod
    def loss(self, bits: int) -> float:
        """The probability of an erasure, by the formula."""

    @property
    def memory(self) -> Chain | Cycle | None:
        """How a device's losses are correlated across rounds, or None if they are independent.

        On a link with memory, the loss doesn't depend on a datagram's length.
        """
        return None

    @property
    def depends_on_length(self) -> bool:
        """Whether a longer datagram may be lost more often."""
        return self.has_snr

    def amplified(self, gain_db: float) -> "LinkModel":
        """This link with a higher SNR, and the same fades."""
        return self


class Decoding(NamedTuple):
    """What a receiver makes of a round: whether each uplink is decoded, and its unresolved slots.

    A slot is unresolved if it still holds a collision when decoding ends. The receiver sees energy
    there, but not how many devices sent.
    """

    decoded: list[bool]
    unresolved_slots: int = 0


class ContentionModel(ABC):
    """An uplink on which the devices of a round collide in `slots` slots."""

    slots: int

    @abstractmethod
    def receive(self, devices: Sequence[int], round: int, dice: Dice) -> Decoding:
        """Decode a round in which these devices send."""

    def copies_of_lost(self, collided: float) -> float:
        """The mean number of copies that a lost uplink had, if each collides with this chance."""
        return 1

    @abstractmethod
    def asymptotic_loss(self, load: float) -> float:
        """The share of uplinks that is lost at `load` uplinks a slot, if the slots are many."""

    def loss(self, others: int, activity: float) -> float | None:
        """The probability that an uplink is lost, or None if the model has no formula for it.

        Each of `others` other devices sends in the same round with probability `activity`.
        """
        return None


ChannelModel = PerDeviceModel | ContentionModel


def parse_parameters(
    arguments: str, names: Collection[str], example: str, *, first_required: bool = True
) -> dict[str, float]:
    """Parse `name=number,...`. A leading number with no name is taken as the first of `names`."""
    values: dict[str, float] = {}
    first = next(iter(names))
    for index, part in enumerate(filter(None, map(str.strip, arguments.split(",")))):
        name, equals, text = part.rpartition("=")
        if index and not equals:
            raise InputError(f"{part!r} has no name; write it like {example}")
        typed = name.strip().lower() or first
        name = typed if typed in names else typed.replace("-", "_")
        if name not in names:
            raise InputError(f"no parameter {typed!r}; there are {', '.join(names)}")
        if name in values:
            raise InputError(f"{name} {GIVEN_TWICE}")
        try:
            values[name] = float(text)
        except ValueError:
            raise InputError(f"{text!r} is not a number; write it like {example}") from None
    if first_required and first not in values:
        raise InputError(f"{first} is missing; write it like {example}")
    return values


def within(name: str, value: float, low: float, high: float) -> float:
    """Return a parameter's `value`. Raises InputError unless it is from low to high."""
    if not low <= value <= high:
        raise InputError(f"{name} must be from {low} to {high}, not {value:g}")
    return value


def whole(name: str, value: float, high: int) -> int:
    """Return `value` as an int. Raises InputError unless it is a whole number from 1 to high."""
    if not (1 <= value <= high and value.is_integer()):
        raise InputError(f"{name} must be a whole number from 1 to {high:,}, not {value:g}")
    return int(value)


class Listed(PerDeviceModel):
    """A model with a link for each listed device. `links` must be in order of identifier.

    An unlisted device borrows the link whose index is its identifier modulo the number of links.
    """

    def __init__(self, links: Mapping[int, LinkModel], file_digest: str) -> None:
        self.links = links
        self.file_digest = file_digest
        self._in_turn = list(links.values())

    def link(self, device: int) -> LinkModel:
        return self.links.get(device) or self._in_turn[device % len(self._in_turn)]
