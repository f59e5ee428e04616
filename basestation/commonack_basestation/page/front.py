"""The live page of a run: a reverse proxy in front of a station's page, which adds the results.

A station knows nothing of its devices' outcomes, and a run may have several stations in turn. So
the page's address belongs to this server, which outlasts them. It adds the key `run` to each of the
station's updates. While there is no station, it sends that alone, as an event named `run`.
"""

import asyncio
import json
import re
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import asynccontextmanager, closing, suppress
from http import HTTPStatus
from typing import Any

from commonack.net.addresses import LOOPBACK, Address
from commonack.net.http import TIMEOUT_SECONDS, Request, Response, refusal
from commonack_basestation.page.routes import HEADERS, AllowedHosts, as_event, read_files

# What is known of a run. This server reads its `outcomes`, and whether it has `ended`.
RunStatus = dict[str, Any]

_CONNECT_SECONDS = 3
# How often to look for the next station.
_RETRY_SECONDS = 0.25
_LONGEST_UPDATE = 2**22


class PageFront:
    """Answers for the station. `status` returns the run's, or None if nothing measures the run.

    Attributes:
        station: where the station serves its page, or None while there is none.
        open_pages: how many pages are following the updates.
    """

    def __init__(self, hosts: AllowedHosts, status: Callable[[], RunStatus | None]) -> None:
        self.station: Address | None = None
        self.open_pages = 0
        self._hosts, self._status = hosts, status
        self._files = read_files()

    async def respond(self, request: Request) -> Response:
        is_allowed = request.host in self._hosts
        if is_allowed and request.path in self._files:
            return self._files[request.path]
        # The station decides about any other name, since it may have been told to allow that.
        host = LOOPBACK if is_allowed else request.host
        if request.path != "/page/events":
            return await self._forward(f"{request.path}?{request.query}", host)
        if not is_allowed and (page := await self._forward("/", host)).status != HTTPStatus.OK:
            return page
        return Response(HTTPStatus.OK, "text/event-stream", self._events(), HEADERS)

    @asynccontextmanager
    async def _ask(self, target: str, host: str) -> AsyncIterator[asyncio.StreamReader]:
        """Send the station a request, and yield its answer's reader. Raises OSError."""
        if self.station is None:
            raise ConnectionRefusedError
        async with asyncio.timeout(_CONNECT_SECONDS):
            reader, writer = await asyncio.open_connection(*self.station, limit=_LONGEST_UPDATE)
        with closing(writer):
            writer.write(f"GET {target} HTTP/1.1\r\nHost: {host}\r\n\r\n".encode("latin-1"))
            yield reader

    async def _forward(self, target: str, host: str) -> Response:
        with suppress(OSError):
            async with self._ask(target, host) as reader:
                head, _, body = (await reader.read()).partition(b"\r\n\r\n")
            if match := re.match(r"(?s)HTTP/1.1 (\d+) .*?Content-Type: ([^\r]*)", head.decode()):
                return Response(HTTPStatus(int(match[1])), match[2], body, HEADERS)
        return refusal(HTTPStatus.SERVICE_UNAVAILABLE, "the station is not running")

    async def _events(self) -> AsyncGenerator[bytes, None]:
        """The updates of one station after another, until the run has ended."""
        self.open_pages += 1
        try:
            while not (self._status() or {}).get("ended"):
                with suppress(OSError, EOFError):
                    async with self._ask("/page/events", LOOPBACK) as reader:
                        while update := await _next_update(reader):
                            run = self._status()
                            yield as_event(
                                update | {"run": run, "outcomes": run and run["outcomes"]}
                            )
                        # The station hangs, which the page must notice.
                        return
                if (run := self._status()) is None:
                    return
                yield b"event: run\n" + as_event(run)
                await asyncio.sleep(_RETRY_SECONDS)
            yield b"event: run\n" + as_event(self._status())
        finally:
            self.open_pages -= 1


async def _next_update(reader: asyncio.StreamReader) -> dict[str, Any] | None:
    """A stream's next update, or None if none comes in time. Raises EOFError at its end."""
    with suppress(TimeoutError):
        event = await asyncio.wait_for(reader.readuntil(b"\n\n"), TIMEOUT_SECONDS)
        # The response's head comes before the first event.
        return dict(json.loads(event.partition(b"data: ")[2]))
    return None
