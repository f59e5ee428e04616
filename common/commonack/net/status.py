"""`--metrics`: /metrics and /health over HTTP (docs/monitoring.md)."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from http import HTTPStatus
from typing import Protocol

import msgspec

from commonack.errors import InputError
from commonack.net import addresses
from commonack.net.metrics import CONTENT_TYPE, Metric, expose

MAX_CONNECTIONS = 64
_MAX_REQUEST_BYTES = 16384
_TIMEOUT_SECONDS = 10

_Response = tuple[HTTPStatus, str, bytes]


class StatusSource(Protocol):
    """A daemon that reports to /metrics and /health."""

    def _metrics(self) -> Sequence[Metric]:
        """A snapshot of the daemon's metrics, which later rounds don't change."""

    def _problems(self) -> list[str]:
        """The problems that currently keep the daemon from working; empty if it is healthy."""


@asynccontextmanager
async def serve_status(where: str | None, daemon: StatusSource) -> AsyncIterator[str | None]:
    """Serve HTTP at `where` until the block ends. Yields the bound address, or None for None.

    Raises InputError.
    """
    if where is None:
        yield None
        return
    address = addresses.resolve(where, "metrics", any_port=True)
    connections: set[asyncio.Task[None]] = set()

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(connections) >= MAX_CONNECTIONS:
            writer.close()
            return
        task = asyncio.create_task(_converse(reader, writer, daemon))
        connections.add(task)
        task.add_done_callback(connections.remove)
        task.add_done_callback(lambda _: writer.close())

    try:
        server = await asyncio.start_server(accept, *address, limit=_MAX_REQUEST_BYTES)
    except OSError as error:
        problem = f"cannot listen on {address}: {addresses.reason(error).rpartition(': ')[2]}"
        raise InputError(problem, option="metrics") from None
    try:
        yield str(addresses.Address.of(server.sockets[0].getsockname()))
    finally:
        server.close()
        for task in connections:
            task.cancel()
        await asyncio.gather(*connections, return_exceptions=True)


async def _converse(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, daemon: StatusSource
) -> None:
    with suppress(OSError, EOFError, asyncio.LimitOverrunError):
        async with asyncio.timeout(_TIMEOUT_SECONDS):
            # Doubling the list lets a request with no space in it unpack too.
            method, target, *_ = (await reader.readuntil(b"\r\n\r\n")).split(b" ", 2) * 2
            status, kind, body = await _respond(method, target.partition(b"?")[0], daemon)
            head = (
                f"HTTP/1.1 {status} {status.phrase}\r\nAllow: GET, HEAD\r\nConnection: close\r\n"
                f"Content-Type: {kind}\r\nContent-Length: {len(body)}\r\n\r\n"
            )
            writer.write(head.encode() + (b"" if method == b"HEAD" else body))
            await writer.drain()


async def _respond(method: bytes, path: bytes, daemon: StatusSource) -> _Response:
    if method not in (b"GET", b"HEAD"):
        return HTTPStatus.METHOD_NOT_ALLOWED, "text/plain", b"use GET\n"
    if path == b"/metrics":
        # In a thread, because the first call loads a library.
        return HTTPStatus.OK, CONTENT_TYPE, await asyncio.to_thread(expose, daemon._metrics())
    if path == b"/health":
        problems = daemon._problems()
        body = msgspec.json.encode({"healthy": not problems, "problems": problems}) + b"\n"
        status = HTTPStatus.SERVICE_UNAVAILABLE if problems else HTTPStatus.OK
        return status, "application/json", body
    return HTTPStatus.NOT_FOUND, "text/plain", b"try /metrics or /health\n"
