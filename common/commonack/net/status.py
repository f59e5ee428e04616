"""`--metrics`: /metrics and /health over HTTP (docs/monitoring.md)."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from http import HTTPStatus
from typing import NamedTuple, Protocol

import msgspec

from commonack.net import addresses
from commonack.net.http import Handler, Request, Response, refusal, serve_http
from commonack.net.metrics import CONTENT_TYPE, Metric, expose


class DaemonStatus(NamedTuple):
    """What a daemon gives the server: a function for each of the two paths.

    Attributes:
        metrics: gives a snapshot of the daemon's metrics, which later rounds don't change.
        problems: gives what keeps the daemon from working just now; nothing if it is healthy.
    """

    metrics: Callable[[], Sequence[Metric]]
    problems: Callable[[], list[str]]


# TRANSITIONAL: goes once every daemon passes a DaemonStatus.
class _OldStatusSource(Protocol):
    def _metrics(self) -> Sequence[Metric]: ...

    def _problems(self) -> list[str]: ...


async def not_found(request: Request) -> Response:
    return refusal(HTTPStatus.NOT_FOUND, "try /metrics or /health")


@asynccontextmanager
async def serve_status(
    where: str | None, daemon: DaemonStatus | _OldStatusSource, other_paths: Handler = not_found
) -> AsyncIterator[str | None]:
    """Serve HTTP at `where` until the block ends. Yields the bound address, or None for None.

    Raises InputError.
    """
    if not isinstance(daemon, DaemonStatus):  # TRANSITIONAL
        daemon = DaemonStatus(daemon._metrics, daemon._problems)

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
