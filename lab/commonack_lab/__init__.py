"""Experiments as Python calls: `simulate`, `run`, `plan` and `sweep` (docs/notebooks.md)."""

from typing import TYPE_CHECKING

from commonack.lazy import export_on_demand

if TYPE_CHECKING:
    from commonack_lab.calls import plan, run, simulate, sweep

__all__ = ["plan", "run", "simulate", "sweep"]

export_on_demand(__name__, **dict.fromkeys(__all__, "calls"))
