"""Framed slotted ALOHA: each uplink takes one slot, and is decoded if it is alone there."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from commonack.channels.base import (
    MAX_SLOTS,
    ContentionModel,
    Decoding,
    Dice,
    parse_parameters,
    whole,
)


@dataclass(frozen=True)
class Aloha(ContentionModel):
    slots: int

    def receive(self, devices: Sequence[int], round: int, dice: Dice) -> Decoding:
        chosen = [dice.at(device, round).randrange(self.slots) for device in devices]
        occupants = Counter(chosen)
        decoded = [occupants[slot] == 1 for slot in chosen]
        return Decoding(decoded, unresolved_slots=len(occupants) - decoded.count(True))

    def asymptotic_loss(self, load: float) -> float:
        return -math.expm1(-load)

    def loss(self, others: int, activity: float) -> float:
        if activity == self.slots:
            # There is one slot, and every device sends in it.
            return 1.0 if others > 0 else 0.0
        return -math.expm1(others * math.log1p(-activity / self.slots))


def parse(arguments: str) -> Aloha:
    slots = parse_parameters(arguments, ["slots"], "aloha:slots=200")["slots"]
    return Aloha(whole("slots", slots, MAX_SLOTS))
