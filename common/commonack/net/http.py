"""A small HTTP server for a daemon's status. No client can hold it up, or make it grow."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import aclosing, asynccontextmanager, suppress
from http import HTTPStatus
from typing import NamedTuple

from commonack.errors import InputError
from commonack.net import addresses

MAX_CONNECTIONS = 64
# The time that a client has to ask and be answered, and then to take each part of a stream.
TIMEOUT_SECONDS = 10
_MAX_REQUEST_BYTES = 16384


class Request(NamedTuple):
    """`host` is the Host header, or is empty unless there is exactly one."""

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


def refusal(status: HTTPStatus, advice: str) -> Response:
    return Response(status, "text/plain", f"{advice}\n".encode())


@asynccontextmanager
async def serve_http(address: addresses.Address, handler: Handler) -> AsyncIterator[str]:
    """Answer GET and HEAD until the block ends. Yields the bound address. Raises InputError."""
    connections: set[asyncio.Task[None]] = set()

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(connections) >= MAX_CONNECTIONS:
            writer.close()
            return
        # With no buffer allowed, `drain` waits until the kernel has it all. What is left after that
        # is for a client that doesn't read, and `close` would keep it for ever.
        writer.transport.set_write_buffer_limits(0)
        task = asyncio.create_task(_converse(reader, writer, handler))
        connections.add(task)
        task.add_done_callback(connections.remove)
        task.add_done_callback(lambda _: writer.transport.abort())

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
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, handler: Handler
) -> None:
    with suppress(OSError, EOFError, asyncio.LimitOverrunError):
        async with asyncio.timeout(TIMEOUT_SECONDS):
            request = _parse(await reader.readuntil(b"\r\n\r\n"))
            response = refusal(HTTPStatus.METHOD_NOT_ALLOWED, "use GET")
            if request.method in ("GET", "HEAD"):
                response = await handler(request)
            body = b"" if request.method == "HEAD" else response.body
            writer.write(_head_of(response) + (body if isinstance(body, bytes) else b""))
            await writer.drain()
        if not isinstance(body, bytes):
            await _stream(body, writer)


async def _stream(body: AsyncGenerator[bytes, None], writer: asyncio.StreamWriter) -> None:
    async with aclosing(body):
        async for part in body:
            writer.write(part)
            # Nearly every part is taken at once, and a timer would cost more than the write.
            if writer.transport.get_write_buffer_size() or writer.is_closing():
                async with asyncio.timeout(TIMEOUT_SECONDS):
                    await writer.drain()


def _parse(head: bytes) -> Request:
    first, *lines = head.decode("latin-1").split("\r\n")
    # Doubling the list lets a request with no space in it unpack too.
    method, target, *_ = first.split(" ", 2) * 2
    path, _mark, query = target.partition("?")
    hosts = [line[5:].strip() for line in lines if line[:5].lower() == "host:"]
    return Request(method, path, query, hosts[0] if len(hosts) == 1 else "")


def _head_of(response: Response) -> bytes:
    status, content_type, body, headers = response
    if isinstance(body, bytes):
        headers += f"Content-Length: {len(body)}\r\n"
    return (
        f"HTTP/1.1 {status} {status.phrase}\r\nAllow: GET, HEAD\r\nConnection: close\r\n"
        f"Content-Type: {content_type}\r\n{headers}\r\n"
    ).encode()
