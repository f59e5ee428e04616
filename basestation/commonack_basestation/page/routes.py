"""The live page's routes: its files, a stream of the station's state, and the search."""

import asyncio
import json
import re
from collections.abc import AsyncGenerator
from http import HTTPStatus
from importlib import resources
from urllib.parse import parse_qs

import msgspec

from commonack.errors import InputError
from commonack.net.addresses import Address
from commonack.net.http import TIMEOUT_SECONDS, Request, Response, refusal
from commonack.net.status import not_found
from commonack_basestation.downlinks.downlinks import Downlinks
from commonack_basestation.page.search import downlink_notes
from commonack_basestation.page.view import MAX_POINTS, StationView

_HOST_NAME = r"[a-z0-9_.-]+"
_HOST_HEADER = re.compile(rf"(?:\[([0-9a-f.]*:[0-9a-f:.]+)\]|({_HOST_NAME}))(?::[0-9]*)?")

# Open pages must leave most of the server's connections to /metrics, /health and searches.
MAX_STREAMS = 24
_UPDATE_SECONDS = 1
# An update repeats this many points, so a browser that stalls, but is not dropped, misses none.
_REPEATED_POINTS = TIMEOUT_SECONDS + 2
_CONTENT_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
HEADERS = (
    "Content-Security-Policy: default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'\r\n"
    "Cross-Origin-Resource-Policy: same-origin\r\n"
    "X-Content-Type-Options: nosniff\r\n"
    "Cache-Control: no-store\r\n"
)
_WRONG_HOST = "this page answers to IP addresses and localhost; allow a name with --page-hosts"


class AllowedHosts:
    """The names under which the page answers. Raises InputError for a bad one.

    They are IP addresses, `localhost`, any name in `--metrics`, and those of `--page-hosts`. Any
    other might be DNS rebinding: a site points a name of its own at this machine, and a browser
    then lets that site read whatever answers to the name.
    """

    def __init__(self, metrics: str | None, page_hosts: str | None) -> None:
        names = [name.strip().lower() for name in (page_hosts or "").split(",") if name.strip()]
        for name in names:
            if not re.fullmatch(_HOST_NAME, name):
                problem = f"{name!r} is not a host name; write it like station.example.org"
                raise InputError(f"{problem}, with no port or wildcard", option="page_hosts")
        own = (metrics or "").strip().lower().rpartition(":")[0]
        self._names = {name.removesuffix(".") for name in ("localhost", own, *names) if name}

    def __contains__(self, header: str) -> bool:
        """Whether a request with this Host header may be answered."""
        if not (match := _HOST_HEADER.fullmatch(header.lower())):
            return False
        host = match[1] or match[2]
        return host.removesuffix(".") in self._names or not Address(host, 0).is_name


class LivePage:
    """Serves the page. The owner passes requests to `respond`, and keeps `send_updates` running."""

    def __init__(self, view: StationView, hosts: AllowedHosts, downlinks: Downlinks) -> None:
        self._view, self._hosts, self._downlinks = view, hosts, downlinks
        self._files = read_files()
        self._streams = 0
        self._update, self._updated = b"", asyncio.Event()
        view.on_new_verdict = self._send_update

    async def respond(self, request: Request) -> Response:
        if request.path not in (*self._files, "/page/events", "/page/device"):
            return await not_found(request)
        if request.host not in self._hosts:
            return refusal(HTTPStatus.FORBIDDEN, _WRONG_HOST)
        if request.path == "/page/events":
            return Response(HTTPStatus.OK, "text/event-stream", self._events(), HEADERS)
        if request.path == "/page/device":
            return Response(HTTPStatus.OK, "application/json", await self._search(request), HEADERS)
        return self._files[request.path]

    async def send_updates(self) -> None:
        """Build one update a second, however many pages are open, and none if there is no page."""
        while True:
            await asyncio.sleep(_UPDATE_SECONDS)
            self._send_update()

    def _send_update(self) -> None:
        if self._streams:
            self._update = as_event(self._view.state(_REPEATED_POINTS))
            self._updated.set()
            self._updated.clear()

    async def _events(self) -> AsyncGenerator[bytes, None]:
        """Server-sent events. A slow browser skips updates, so nothing queues up for it."""
        if self._streams >= MAX_STREAMS:
            yield as_event({"full": True})
            return
        self._streams += 1
        try:
            yield as_event(self._view.state(MAX_POINTS))
            while True:
                await self._updated.wait()
                yield self._update
        finally:
            self._streams -= 1

    async def _search(self, request: Request) -> bytes:
        text = parse_qs(request.query).get("id", [""])[0][:200]
        try:
            answer = self._view.search.answer(text)
        except InputError as error:
            return msgspec.json.encode({"error": error.problem})
        answer.notes += await downlink_notes(self._downlinks, int(answer.decimal))
        return msgspec.json.encode(answer)


def as_event(content: object) -> bytes:
    """One message of a stream of server-sent events."""
    try:
        text = msgspec.json.encode(content)
    except UnicodeEncodeError:
        # A setting or a problem names a file whose name is not UTF-8.
        text = json.dumps(content, default=msgspec.to_builtins).encode()
    return b"data: " + text + b"\n\n"


def read_files() -> dict[str, Response]:
    """The page's HTML, CSS and JavaScript, by their paths."""
    files = {}
    for file in (resources.files("commonack_basestation.page") / "static").iterdir():
        if kind := _CONTENT_TYPES.get(file.name.rpartition(".")[2]):
            path = "/" if file.name == "index.html" else f"/page/{file.name}"
            content_type = f"{kind}; charset=utf-8"
            files[path] = Response(HTTPStatus.OK, content_type, file.read_bytes(), HEADERS)
    return files
