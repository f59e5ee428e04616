"""The status server with malformed requests, and among more clients than it has room for."""

import asyncio
import subprocess
import sys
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
    if request.path == "/echo":
        return http.Response(
            HTTPStatus.OK, "text/plain", f"{request.query}|{request.host}".encode()
        )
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


async def ask(address, data):
    """The response's head and body. Both are empty if the server hangs up without one."""
    response = b""
    async with AsyncExitStack() as stack:
        reader = await send(stack, address, data)
        with suppress(ConnectionResetError):
            response = await reader.read()
    head, _, body = response.partition(b"\r\n\r\n")
    return head, body


async def get(address, path):
    _, body = await ask(address, b"GET %s HTTP/1.1\r\n\r\n" % path)
    return body


@pytest.mark.parametrize(
    ("head", "query_and_host"),
    [
        (b"GET /echo?a=1?b HTTP/1.1\r\nhOsT:  roof:80 ", b"a=1?b|roof:80"),
        (b"GET /echo HTTP/1.0\r\nHost: roof", b"|roof"),
        (b"GET /echo HTTP/1.1\r\nHost: roof\r\nContent-Length: 99", b"|roof"),
        (b"GET /echo HTTP/1.1\r\nHost: roof\r\nUpgrade: h2c\r\nExpect: 100-continue", b"|roof"),
        (b"GET /echo HTTP/1.1\r\nHost: \xe9", "|é".encode()),
        (b"GET /echo HTTP/1.1\r\nHost: roof\r\nCookie: " + b"x" * 16000, b"|roof"),
        (b"GET /echo?a", b"a|"),
        (b"GET /echo HTTP/one", b"|"),
        (b"GET /echo HTTP/1.1", b"|"),
        (b"GET /echo HTTP/1.1\r\nHost: roof\r\nHost: roof", b"|"),
        (b"GET /echo HTTP/1.1\r\nHost: roof\nHost: other", b"|"),
        (b"GET /echo HTTP/1.1\r\nHost : roof", b"|"),
        (b"GET /echo HTTP/1.1\r\nHost: roof\0", b"|"),
        (b"GET /echo HTTP/1.1\r\nHost: roof\r\nno colon", b"|"),
        (b"GET /echo HTTP/1.1\r\nHost: roof\r\nContent-Length: -1", b"|"),
        (b"GET /echo HTTP/1.1\r\nHost: roof\r\nTransfer-Encoding: gzip", b"|"),
    ],
    ids=lambda value: repr(value[:70]),
)
async def test_a_get_is_answered_but_has_a_host_only_if_it_is_valid(address, head, query_and_host):
    answer, body = await ask(address, head + b"\r\n\r\n")
    assert answer.startswith(b"HTTP/1.1 200 OK\r\n")
    assert body == query_and_host


@pytest.mark.parametrize(
    ("head", "status"),
    [
        (b"POST /echo HTTP/1.1\r\nHost: roof", 405),
        (b"get /echo HTTP/1.0", 405),
        (b"PRI * HTTP/2.0", 405),
        (b"", 405),
        (b"hello", 405),
        (b"\x16\3\1\0\xff", 405),
        (b"GET ", 400),
        (b"GET /a b HTTP/1.0", 400),
        (b"GET /\xff HTTP/1.0", 400),
        (b"GET /\0 HTTP/1.0", 400),
    ],
)
async def test_a_bad_request_line_is_refused_with_advice(address, head, status):
    answer, advice = await ask(address, head + b"\r\n\r\n")
    assert answer.startswith(b"HTTP/1.1 %d " % status)
    assert b"\r\nAllow: GET, HEAD\r\n" in answer
    assert advice
    assert await get(address, b"/health") == b"ok"


@pytest.mark.parametrize(
    "data",
    [b"GET /" + b"x" * 17000 + b" HTTP/1.0\r\n\r\n", b"x" * 17000, b"GET /echo HTTP/1.0\r\n", b""],
    ids=["too long", "too long and endless", "unfinished", "silent"],
)
async def test_a_head_that_is_too_long_or_too_slow_gets_no_answer(address, monkeypatch, data):
    if len(data) < 17000:
        monkeypatch.setattr(http, "TIMEOUT_SECONDS", 0.05)
    assert await ask(address, data) == (b"", b"")


@pytest.mark.parametrize("path", [b"/health", b"/stream", b"/a b"])
async def test_head_gets_the_headers_of_get_and_no_body(address, path):
    async with AsyncExitStack() as stack:
        reader = await send(stack, address, b"GET %s HTTP/1.0\r\n\r\n" % path)
        head = (await reader.readuntil(b"\r\n\r\n")).rstrip()
    assert await ask(address, b"HEAD %s HTTP/1.0\r\n\r\n" % path) == (head, b"")


def test_h11_is_not_loaded_until_something_is_served():
    script = "import sys, commonack.net.status; assert 'h11' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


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
