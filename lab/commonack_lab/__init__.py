"""Commands as calls: `simulate`, `run`, `plan`, `sweep` and `report` (docs/notebooks.md)."""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["plan", "report", "run", "simulate", "sweep"]

# The calls are imported at their first use, because they load numpy. The station and the agents of
# a live run start from this package too, and do without it.
if TYPE_CHECKING:
    from commonack_lab.calls import plan, report, run, simulate, sweep
else:

    def __getattr__(name):
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("commonack_lab.calls"), name)

    def __dir__():
        return sorted([*globals(), *__all__])
