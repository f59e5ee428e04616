"""Timing several functions in turn, so that a busy spell of the machine slows them all alike."""

import statistics
import time
from collections.abc import Callable, Mapping
from unittest import mock

from commonack import kernel


def seconds_each(
    functions: Mapping[str, Callable[[], object]], turns: int = 7, turn_seconds: float = 0.1
) -> dict[str, float]:
    """Each function's CPU time for a call: the median over the turns of each turn's mean."""
    means: dict[str, list[float]] = {name: [] for name in functions}
    for _ in range(turns):
        for name, function in functions.items():
            start, calls = time.process_time(), 0
            while (spent := time.process_time() - start) < turn_seconds:
                function()
                calls += 1
            means[name].append(spent / calls)
    return {name: statistics.median(values) for name, values in means.items()}


def in_python(function: Callable[[], object]) -> Callable[[], object]:
    """The same function, without the compiled kernel."""
    return mock.patch.object(kernel, "in_use", False)(function)
