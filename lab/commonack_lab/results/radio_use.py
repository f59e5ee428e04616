"""What a trial's radio model measured: airtime, energy and lost uplinks."""

from collections import Counter
from typing import NamedTuple, Self

from commonack.lora.cell import energy_mj
from commonack_lab.results.trials import Trial


class RadioUse(NamedTuple):
    """The fields are None without a radio model, or without anything to divide by."""

    downlink_duty_cycle: float | None
    energy_mj_per_message: float | None
    losses: dict[str, int] | None

    @classmethod
    def of(cls, trial: Trial, delivered: int) -> Self:
        """Each agent has a cell of its own, so the duty cycle is that of the busiest gateway."""
        cells = [agent.radio for agent in trial.agents if agent.radio]
        if not cells:
            return cls(None, None, None)
        duty = max((c.downlink_s / c.seconds for c in cells if c.seconds >= 0.001), default=None)
        energy = sum(energy_mj(c.sending_s, c.listening_s, c.devices * c.seconds) for c in cells)
        losses = sum((Counter(cell.losses) for cell in cells), Counter[str]())
        return cls(
            None if duty is None else round(duty, 6),
            round(energy / delivered, 3) if delivered else None,
            dict(sorted(losses.items())),
        )
