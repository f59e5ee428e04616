"""Experiments as Python calls: `simulate`, `run`, `plan` and `sweep` (docs/notebooks.md)."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from commonack_lab.calls import plan, run, simulate, sweep

__all__ = ["plan", "run", "simulate", "sweep"]


def __dir__() -> list[str]:
    return [*globals(), *__all__]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Import the calls on first use. They need numpy, which a device agent has no room for."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from commonack_lab import calls

        return getattr(calls, name)
