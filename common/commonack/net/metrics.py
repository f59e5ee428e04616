"""A daemon's metrics, and their rendering in Prometheus's text format."""

from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

from commonack.incidents import NAMES

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class Distribution(NamedTuple):
    """A histogram's snapshot: the cumulative count at each upper bound, and the values' sum."""

    buckets: list[tuple[str, float]]
    total: float


class Histogram:
    def __init__(self, *bounds: float) -> None:
        self._bounds = bounds
        self._counts = [0] * (len(bounds) + 1)
        self._total = 0.0

    def observe(self, value: float) -> None:
        self._counts[bisect_left(self._bounds, value)] += 1
        self._total += value

    def snapshot(self) -> Distribution:
        bounds = [*(repr(float(bound)) for bound in self._bounds), "+Inf"]
        return Distribution(list(zip(bounds, accumulate(self._counts), strict=True)), self._total)


class Metric(NamedTuple):
    """One metric and its current value.

    It is a counter if `name` ends in _total. If `value` is a mapping, each key is a value of the
    label that `label` names.
    """

    name: str
    help: str
    value: float | Mapping[str, float] | Distribution
    label: str = "reason"


def incidents_metric(side: str, counts: Mapping[str, int]) -> Metric:
    """The counter of incidents, labelled by kind.

    Kinds with a count of zero are included, so that a first occurrence shows as an increase.
    """
    help = "Dropped datagrams, and other trouble that no channel model ordered."
    return Metric(f"{side}_incidents_total", help, {name: counts.get(name, 0) for name in NAMES})


def expose(metrics: Sequence[Metric]) -> bytes:
    """Render `metrics` in Prometheus's text format."""
    # Imported here because it would add megabytes to every agent, even those that nobody scrapes.
    from prometheus_client import core, generate_latest, registry

    class Snapshot(registry.Collector):
        def collect(self) -> Iterator[Any]:
            for short_name, help, value, label in metrics:
                name = f"commonack_{short_name}"
                kind = (
                    core.CounterMetricFamily if name.endswith("_total") else core.GaugeMetricFamily
                )
                if isinstance(value, Distribution):
                    yield core.HistogramMetricFamily(name, help, *value)
                elif isinstance(value, Mapping):
                    family = kind(name, help, labels=[label])
                    for key, number in value.items():
                        family.add_metric([key], number)
                    yield family
                else:
                    yield kind(name, help, value)

    return generate_latest(Snapshot())
