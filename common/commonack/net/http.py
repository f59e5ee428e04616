"""A small HTTP server for a daemon's status. No client can hold it up, or make it grow.

A connection carries one request, whose head h11 parses and whose body is never read. h11 is
imported only once a server starts, since most agents serve nothing and have no memory to spare.
"""

import asyncio
import importlib
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass
from enum import IntEnum, auto
from http import HTTPStatus
from typing import NamedTuple

from commonack.errors import InputError
from commonack.net import addresses

MAX_CONNECTIONS = 64
# The time that a client has to ask and be answered, and then to take each part of a stream.
TIMEOUT_SECONDS = 10
_MAX_REQUEST_BYTES = 16384
# The most connections accepted in one turn of the event loop. It is small, so that a prompt client
# is answered before enough others have come to push it out.
_ACCEPTS_AT_ONCE = 4
# The most connections that wait in the kernel to be accepted.
_BACKLOG = 1024


class Request(NamedTuple):
    """`host` is the Host header. It is empty if there is none, or the headers are not valid."""

    method: str
    path: str
    query: str
    host: str


class Response(NamedTuple):
    """`body` may be a stream, which lasts until it ends or the client goes.

    `headers` holds any further lines, each with its CRLF.
    """

    status: HTTPStatus
    content_type: str
    body: bytes | AsyncGenerator[bytes, None]
    headers: str = ""


Handler = Callable[[Request], Awaitable[Response]]


class _Stage(IntEnum):
    """What a connection is doing. A full server drops the oldest one of the lowest stage."""

    AWAITING_CLIENT = auto()
    ANSWERING = auto()
    STREAMING = auto()


@dataclass
class _Client:
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter
    stage: _Stage = _Stage.AWAITING_CLIENT


def refusal(status: HTTPStatus, advice: str) -> Response:
    return Response(status, "text/plain", f"{advice}\n".encode())


@asynccontextmanager
async def serve_http(address: addresses.Address, handler: Handler) -> AsyncIterator[str]:
    """Answer GET and HEAD until the block ends. Yields the bound address. Raises InputError."""
    # Import it now, so that the first request doesn't hold up a round.
    importlib.import_module("h11")
    # The tasks that have not ended, and the clients that have not been dropped, oldest first.
    tasks: set[asyncio.Task[None]] = set()
    clients: dict[asyncio.Task[None], _Client] = {}

    def forget(task: asyncio.Task[None]) -> None:
        tasks.remove(task)
        clients.pop(task, None)

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(clients) >= MAX_CONNECTIONS:
            dropped = min(clients, key=lambda task: clients[task].stage)
            del clients[dropped]
            dropped.cancel()
        # With no buffer allowed, `drain` waits until the kernel has it all. What is left after that
        # is for a client that doesn't read, and `close` would keep it for ever.
        writer.transport.set_write_buffer_limits(0)
        client = _Client(reader, writer)
        task = asyncio.create_task(_converse(client, handler))
        tasks.add(task)
        clients[task] = client
        task.add_done_callback(forget)
        task.add_done_callback(lambda _: writer.transport.abort())

    try:
        server = await asyncio.start_server(
            accept, *address, limit=_MAX_REQUEST_BYTES, backlog=_ACCEPTS_AT_ONCE
        )
    except OSError as error:
        problem = f"cannot listen on {address}: {addresses.reason(error).rpartition(': ')[2]}"
        raise InputError(problem, option="metrics") from None
    try:
        # asyncio's `backlog` also sets the length of the kernel's queue, so set that again.
        with server.sockets[0].dup() as listener:
            listener.listen(_BACKLOG)
        yield str(addresses.Address.of(server.sockets[0].getsockname()))
    finally:
        server.close()
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _converse(client: _Client, handler: Handler) -> None:
    reader, writer = client.reader, client.writer
    with suppress(OSError, EOFError, asyncio.LimitOverrunError):
        async with asyncio.timeout(TIMEOUT_SECONDS):
            head = await reader.readuntil(b"\r\n\r\n")
            client.stage = _Stage.ANSWERING
            response = await _answer(head, handler)
            client.stage = _Stage.AWAITING_CLIENT
            body = b"" if head.startswith(b"HEAD ") else response.body
            writer.write(_head_of(response) + (body if isinstance(body, bytes) else b""))
            await writer.drain()
        if not isinstance(body, bytes):
            client.stage = _Stage.STREAMING
            await _stream(body, writer)


async def _stream(body: AsyncGenerator[bytes, None], writer: asyncio.StreamWriter) -> None:
    async with aclosing(body):
        async for part in body:
            writer.write(part)
            # Nearly every part is taken at once, and a timer would cost more than the write.
            if writer.transport.get_write_buffer_size() or writer.is_closing():
                async with asyncio.timeout(TIMEOUT_SECONDS):
                    await writer.drain()


async def _answer(head: bytes, handler: Handler) -> Response:
    if not head.startswith((b"GET ", b"HEAD ")):
        return refusal(HTTPStatus.METHOD_NOT_ALLOWED, "use GET")
    # h11 refuses two Host headers, and in HTTP/1.1 also none. A health check that was typed by hand
    # should work all the same. So if the head is refused, its method and target are tried alone.
    method_and_target = head.splitlines()[0].partition(b" HTTP/")[0]
    request = _parse(head) or _parse(method_and_target + b" HTTP/1.0\r\n\r\n")
    if request is None:
        return refusal(HTTPStatus.BAD_REQUEST, "write a path in ASCII and without spaces")
    return await handler(request)


def _parse(head: bytes) -> Request | None:
    """The request with this complete head, or None if it is not valid HTTP."""
    import h11

    connection = h11.Connection(h11.SERVER)
    connection.receive_data(head)
    try:
        request = connection.next_event()
    except h11.RemoteProtocolError:
        return None
    assert isinstance(request, h11.Request)
    path, _, query = request.target.decode("ascii").partition("?")
    host = dict(request.headers).get(b"host", b"")
    return Request(request.method.decode("ascii"), path, query, host.decode("latin-1"))


def _head_of(response: Response) -> bytes:
    """The status line and headers. A stream has no length, and ends when the connection does."""
    status, content_type, body, headers = response
    if isinstance(body, bytes):
        headers += f"Content-Length: {len(body)}\r\n"
    return (
        f"HTTP/1.1 {status} {status.phrase}\r\nAllow: GET, HEAD\r\nConnection: close\r\n"
        f"Content-Type: {content_type}\r\n{headers}\r\n"
    ).encode()
