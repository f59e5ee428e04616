"""The status server among more clients than it has room for."""

import asyncio
from contextlib import AsyncExitStack, closing, suppress
from http import HTTPStatus

import pytest

from commonack.net import http
from commonack.net.addresses import Address
from commonack.net.tasks import in_background
from tests.support import TIMEOUT, eventually

pytestmark = pytest.mark.live

LARGE = bytes(2**23)


async def ticks():
    while True:
        yield b"tick\n"
        await asyncio.sleep(0.02)


async def respond(request):
    if request.path == "/stream":
        return http.Response(HTTPStatus.OK, "text/plain", ticks())
    if request.path == "/metrics":
        await asyncio.sleep(0.1)
    return http.Response(HTTPStatus.OK, "text/plain", LARGE if request.path == "/large" else b"ok")


@pytest.fixture
async def address(monkeypatch):
    # No client times out, so only pushing one out can make room.
    monkeypatch.setattr(http, "TIMEOUT_SECONDS", 2 * TIMEOUT)
    async with http.serve_http(Address("127.0.0.1", 0), respond) as bound:
        yield bound.split(":")


async def send(stack, address, data):
    reader, writer = await asyncio.open_connection(*address)
    stack.enter_context(closing(writer))
    writer.write(data)
    return reader


async def get(address, path):
    async with AsyncExitStack() as stack:
        reader = await send(stack, address, b"GET %s HTTP/1.1\r\n\r\n" % path)
        return (await reader.read()).partition(b"\r\n\r\n")[2]


@pytest.mark.parametrize(
    "data",
    [b"", b"GET /health HT", b"GET /large HTTP/1.1\r\n\r\n"],
    ids=["silent", "slow", "never reading"],
)
async def test_stalled_clients_keep_out_no_other_and_end_no_stream(address, monkeypatch, data):
    monkeypatch.setattr(http, "MAX_CONNECTIONS", 8)
    async with AsyncExitStack() as stack:
        stream = await send(stack, address, b"GET /stream HTTP/1.1\r\n\r\n")
        await stream.readuntil(b"tick\n")
        for _ in range(30):
            await send(stack, address, data)
        assert await get(address, b"/health") == b"ok"
        for _ in range(50):
            await stream.readuntil(b"tick\n")


async def test_clients_that_come_straight_back_keep_out_no_other(address):
    connected = []

    async def stall():
        while True:
            async with AsyncExitStack() as stack:
                with suppress(ConnectionError):
                    reader = await send(stack, address, b"GET /hea")
                    connected.append(True)
                    await reader.read()

    async with AsyncExitStack() as stack:
        for _ in range(150):
            await stack.enter_async_context(in_background(stall()))
        await eventually(lambda: len(connected) >= 150)
        for path in [b"/health", b"/metrics"] * 5:
            assert await get(address, path) == b"ok"
