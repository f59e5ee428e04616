"""`--metrics`: a daemon's metrics, and /metrics and /health over HTTP (docs/monitoring.md)."""

import asyncio
from bisect import bisect_left
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager
from http import HTTPStatus
from itertools import accumulate
from typing import Any, NamedTuple

import msgspec

from commonack.incidents import NAMES
from commonack.net import addresses
from commonack.net.http import Handler, Request, Response, refusal, serve_http

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class HistogramSnapshot(NamedTuple):
    """A histogram's snapshot: the cumulative count at each upper bound, and the values' sum."""

    buckets: Sequence[tuple[str, float]]
    total: float


class Histogram:
    """Counts values in buckets with these upper `bounds`, and one more for any above them."""

    def __init__(self, *bounds: float) -> None:
        self._bounds = bounds
        self._counts = [0] * (len(bounds) + 1)
        self._total = 0.0

    def observe(self, value: float) -> None:
        self._counts[bisect_left(self._bounds, value)] += 1
        self._total += value

    def snapshot(self) -> HistogramSnapshot:
        bounds = [*(repr(float(bound)) for bound in self._bounds), "+Inf"]
        buckets = list(zip(bounds, accumulate(self._counts), strict=True))
        return HistogramSnapshot(buckets, self._total)


class Metric(NamedTuple):
    """One metric and its current value.

    It is a counter if `name` ends in _total. If `value` is a mapping, each key is a value of the
    label that `label` names.
    """

    name: str
    help: str
    value: float | Mapping[str, float] | HistogramSnapshot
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
                is_counter = name.endswith("_total")
                kind = core.CounterMetricFamily if is_counter else core.GaugeMetricFamily
                if isinstance(value, HistogramSnapshot):
                    yield core.HistogramMetricFamily(name, help, *value)
                elif isinstance(value, Mapping):
                    family = kind(name, help, labels=[label])
                    for key, number in value.items():
                        family.add_metric([key], number)
                    yield family
                else:
                    yield kind(name, help, value)

    return generate_latest(Snapshot())


class DaemonStatus(NamedTuple):
    """What a daemon gives the server: a function for each of the two paths.

    Attributes:
        metrics: gives a snapshot of the daemon's metrics, which later rounds don't change.
        problems: gives what keeps the daemon from working just now; nothing if it is healthy.
    """

    metrics: Callable[[], Sequence[Metric]]
    problems: Callable[[], list[str]]


async def not_found(request: Request) -> Response:
    return refusal(HTTPStatus.NOT_FOUND, "try /metrics or /health")


@asynccontextmanager
async def serve_status(
    where: str | None, daemon: DaemonStatus, other_paths: Handler = not_found
) -> AsyncIterator[str | None]:
    """Serve HTTP at `where` until the block ends. Yields the bound address, or None for None.

    Raises InputError.
    """

    async def respond(request: Request) -> Response:
        if request.path == "/metrics":
            # In a thread, because the first call loads a library.
            text = await asyncio.to_thread(expose, daemon.metrics())
            return Response(HTTPStatus.OK, CONTENT_TYPE, text)
        if request.path == "/health":
            problems = daemon.problems()
            body = msgspec.json.encode({"healthy": not problems, "problems": problems}) + b"\n"
            status = HTTPStatus.SERVICE_UNAVAILABLE if problems else HTTPStatus.OK
            return Response(status, "application/json", body)
        return await other_paths(request)

    if where is None:
        yield None
        return
    async with serve_http(addresses.resolve(where, "metrics", any_port=True), respond) as address:
        yield address


def page_url(address: str) -> str:
    """Where a browser on this machine finds the live page of a station that serves `address`."""
    host, _, port = address.rpartition(":")
    host = {addresses.ANY: addresses.LOOPBACK, "[::]": "[::1]"}.get(host, host)
    return f"http://{host}:{port}/"
