"""Irregular repetition slotted ALOHA, with successive interference cancellation.

Each uplink is sent in a random number of slots. An uplink that is alone in any slot is decoded, and
its other copies are cancelled, which may leave further uplinks alone. The loss has a formula only
in the limit of infinitely many slots, which is too rough for a prediction.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from commonack.channels.base import (
    MAX_SLOTS,
    ContentionModel,
    Decoding,
    Dice,
    parse_parameters,
    whole,
    within,
)
from commonack.errors import InputError

_EXAMPLE = "irsa:slots=200,x2=0.5,x3=0.28,x8=0.22"
_DEFAULT_COPIES = {2: 0.5, 3: 0.28, 8: 0.22}
_COPIES = {f"x{copies}": copies for copies in range(1, 17)}
# How far the sum of the shares may be from 1, since published distributions are rounded.
_ROUNDING = 0.005
# The rounds of cancellation that `asymptotic_loss` follows. More matter only at the very threshold.
_ITERATIONS = 200


@dataclass(frozen=True)
class Irsa(ContentionModel):
    """IRSA in which an uplink is sent in `copies[i]` slots with probability `shares[i]`."""

    slots: int
    copies: tuple[int, ...]
    shares: tuple[float, ...]

    def receive(self, devices: Sequence[int], round: int, dice: Dice) -> Decoding:
        chosen = [self._slots_of(device, round, dice) for device in devices]
        occupants: defaultdict[int, set[int]] = defaultdict(set)
        for uplink, slots in enumerate(chosen):
            for slot in slots:
                occupants[slot].add(uplink)
        decoded = [False] * len(devices)
        clean = [slot for slot, uplinks in occupants.items() if len(uplinks) == 1]
        while clean:
            # Cancelling may have emptied the slot since it was listed.
            for uplink in list(occupants[clean.pop()]):
                decoded[uplink] = True
                for slot in chosen[uplink]:
                    occupants[slot].remove(uplink)
                    if len(occupants[slot]) == 1:
                        clean.append(slot)
        unresolved = [slot for slot, uplinks in occupants.items() if uplinks]
        return Decoding(decoded, len(unresolved))

    def copies_of_lost(self, collided: float) -> float:
        lost = [share * collided**n for n, share in zip(self.copies, self.shares, strict=True)]
        return fmean(self.copies, lost)

    def asymptotic_loss(self, load: float) -> float:
        """By density evolution. `collided` is the chance that a copy's slot is still unresolved."""
        degrees = list(zip(self.copies, self.shares, strict=True))
        collided = 1.0
        for _ in range(_ITERATIONS):
            # The mean number of other copies in a slot that can't be cancelled from elsewhere.
            others = load * sum(n * share * collided ** (n - 1) for n, share in degrees)
            collided = -math.expm1(-others)
        return min(sum(share * collided**n for n, share in degrees), 1)

    def _slots_of(self, device: int, round: int, dice: Dice) -> list[int]:
        draws = dice.at(device, round)
        [copies] = draws.choices(self.copies, self.shares)
        return draws.sample(range(self.slots), copies)


def parse(arguments: str) -> Irsa:
    values = parse_parameters(arguments, ["slots", *_COPIES], _EXAMPLE)
    slots = whole("slots", values.pop("slots"), MAX_SLOTS)
    given = {_COPIES[name]: within(name, share, 0, 1) for name, share in values.items()}
    shares = dict(sorted(given.items())) or _DEFAULT_COPIES
    if abs(sum(shares.values()) - 1) > _ROUNDING:
        raise InputError(f"the shares of {', '.join(values)} must add up to 1")
    if max(shares) > slots:
        raise InputError(f"{max(shares)} copies don't fit in {slots} slots")
    return Irsa(slots, tuple(shares), tuple(shares.values()))
