"""Expected totals over some rounds, and the rates that follow from them."""

from dataclasses import dataclass, fields
from typing import Self


@dataclass
class Tally:
    """Totals over some rounds. The first five fields count messages, and the rest uplinks."""

    started: float = 0
    false_acked: float = 0
    gave_up: float = 0
    never_sent: float = 0
    # Those falsely acknowledged or given up in an overloaded round.
    failed_in_overload: float = 0

    uplinks: float = 0
    decoded: float = 0
    # Decoded uplinks whose device didn't hear the frame.
    unheard: float = 0
    # Each round's mean K, ε_fp, ε_fn and B, weighted by its uplinks.
    k_sum: float = 0
    fp_sum: float = 0
    fn_sum: float = 0
    bits_sum: float = 0

    def add(self, other: Self, times: float = 1) -> None:
        for name in _NAMES:
            setattr(self, name, getattr(self, name) + times * getattr(other, name))

    @property
    def failure(self) -> float:
        return min(self.per_message(self.false_acked + self.gave_up + self.never_sent), 1)

    def per_message(self, total: float) -> float:
        return total / (self.started + self.never_sent)

    def per_uplink(self, total: float) -> float:
        return total / self.uplinks if self.uplinks else 0


_NAMES = [field.name for field in fields(Tally)]
