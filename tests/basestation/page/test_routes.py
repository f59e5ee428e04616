"""The live page's routes, over real sockets."""

import asyncio
import json
import os
import socket
from contextlib import AsyncExitStack, asynccontextmanager, closing
from http import HTTPStatus

import pytest

from commonack import InputError
from commonack.net import http
from commonack.net.addresses import Address
from commonack_basestation import StationConfig, serve
from commonack_basestation.page.front import PageFront
from commonack_basestation.page.routes import MAX_STREAMS, AllowedHosts
from tests.browser import url_of
from tests.support import KEY, TIMEOUT, commonack, eventually, free_port

PATHS = ["/", "/page/page.js", "/page/events", "/page/device?id=1"]


@pytest.mark.parametrize(
    ("header", "allowed"),
    [
        *((h, True) for h in ("127.0.0.1:9464", "192.0.2.1", "[::1]:80", "LocalHost.:1")),
        *((h, True) for h in ("own.lan:9464", "Roof.Example.org", "b")),
        *((h, False) for h in ("", "evil.test", "127.0.0.1.evil.test", "localhost.evil.test")),
        *((h, False) for h in ("evil.test:80@127.0.0.1", "[localhost]", "x.b", "::1", "1.2.3")),
    ],
)
def test_only_addresses_and_named_hosts_are_allowed(header, allowed):
    assert (header in AllowedHosts("own.lan:9464", "roof.example.org, B")) == allowed


@pytest.mark.parametrize("names", ["*", "http://a", "a:80", "a b"])
def test_a_bad_host_name_is_refused(names):
    with pytest.raises(InputError, match=r"page_hosts: .* is not a host name"):
        AllowedHosts(None, names)


@asynccontextmanager
async def asking(address, path, headers="Host: localhost\r\n"):
    """The response's head, and the reader of its body."""
    reader, writer = await asyncio.open_connection(*address.split(":"), limit=2**20)
    with closing(writer):
        writer.write(f"GET {path} HTTP/1.1\r\n{headers}\r\n".encode())
        yield (await reader.readuntil(b"\r\n\r\n")).decode(), reader


async def status_of(*arguments):
    async with asking(*arguments) as (head, _):
        return int(head.split()[1])


async def next_event(reader):
    return json.loads((await reader.readuntil(b"\n\n")).removeprefix(b"data: "))


def station_with_page(group, config=None, **options):
    addresses = {"listen": "127.0.0.1:0", "metrics": "127.0.0.1:0", "group": group}
    return serve(KEY, print, config, **addresses, **options)


async def test_another_sites_name_gets_no_part_of_the_page_but_metrics_are_as_ever(group):
    async with station_with_page(group, page_hosts="roof.test") as station:
        address = station.metrics_address
        for headers, expected in [
            ("host:roof.test:80\r\n", 200),
            ("Host: evil.test\r\n", 403),
            ("Host: localhost\r\nHost: evil.test\r\n", 403),
            ("", 403),
        ]:
            statuses = [await status_of(address, path, headers) for path in PATHS]
            assert statuses == [expected] * len(PATHS)
            assert [await status_of(address, p, headers) for p in ("/health", "/metrics")] == [
                200
            ] * 2
        assert await status_of(address, "/page/../routes.py") == 404
        async with asking(address, "/") as (head, _):
            assert "default-src 'none'" in head
            assert "Access-Control" not in head


async def test_open_pages_leave_room_for_health_and_a_closed_one_frees_its_place(group):
    async with station_with_page(group) as station, AsyncExitStack() as pages:

        async def open_one():
            _, reader = await pages.enter_async_context(asking(station.metrics_address, PATHS[2]))
            return await next_event(reader)

        assert all(["rounds" in await open_one() for _ in range(MAX_STREAMS)])
        assert await open_one() == {"full": True}
        assert await status_of(station.metrics_address, "/health") == 200
        await pages.aclose()
        async with asyncio.timeout(60):
            while "full" in await open_one():  # noqa: ASYNC110
                await asyncio.sleep(0.5)


async def test_the_stream_brings_new_points_and_a_file_name_that_is_not_utf_8(group, tmp_path):
    (losses := tmp_path / os.fsdecode(b"\xff.csv")).write_text("loss\n0\n")
    async with (
        station_with_page(group, StationConfig(uplink=f"trace:{losses}")) as station,
        asking(station.metrics_address, "/page/events") as (_, reader),
    ):
        states = [await next_event(reader) for _ in range(4)]
    assert states[0]["settings"]["uplink"] == f"trace:{losses}"
    assert len(states[0]["points"]) < len(states[-1]["points"])
    assert states[0]["rounds"] < states[-1]["rounds"]


@pytest.mark.live
async def test_a_client_that_never_reads_is_dropped_with_one_part_held_for_it(monkeypatch):
    monkeypatch.setattr(http, "TIMEOUT_SECONDS", 0.5)
    made, ended = [], []

    async def parts():
        try:
            while True:
                made.append(len(made))
                yield bytes(2**24)
        finally:
            ended.append(True)

    async def respond(request):
        return http.Response(HTTPStatus.OK, "text/plain", parts())

    async with http.serve_http(Address("127.0.0.1", 0), respond) as address:
        with socket.create_connection(address.split(":")) as client:
            client.sendall(b"GET / HTTP/1.1\r\n\r\n")
            await eventually(lambda: ended)
            await asyncio.sleep(0.1)
            assert sum(map(len, iter(lambda: client.recv(2**20), b""))) < 2**24
    assert made == [0]


@pytest.mark.live
def test_a_run_keeps_one_address_for_its_schemes_and_yields_one_that_a_scenario_names(tmp_path):
    short = "run", "--rounds", 2, "--round-ms", 50, "--arrivals", 5
    assert commonack(*short, "--scheme", "le,bloom").stderr.count("the live page is at") == 1
    with socket.create_server(("127.0.0.1", port := free_port(socket.SOCK_STREAM))):
        (scenario := tmp_path / "s.toml").write_text(f'metrics = "127.0.0.1:{port}"')
        assert "has a free port" in commonack(*short, "--scenario", scenario).stderr
        refused = commonack(*short, "--metrics", f"127.0.0.1:{port}", status=2)
        assert "--metrics: cannot listen" in refused.stderr


async def test_a_front_keeps_the_stations_rules_and_ends_its_stream_with_the_station(group):
    front = PageFront(AllowedHosts(None, None), lambda: None)
    async with http.serve_http(Address("127.0.0.1", 0), front.respond) as address:

        async def statuses(host, paths=PATHS):
            return {await status_of(address, path, f"Host: {host}\r\n") for path in paths}

        async with AsyncExitStack() as running:
            station = await running.enter_async_context(station_with_page(group, page_hosts="a.b"))
            front.station = Address("127.0.0.1", int(station.metrics_address.split(":")[1]))
            assert await statuses("localhost") == await statuses("a.b") == {200}
            assert await statuses("evil.test") == {403}
            assert await statuses("evil.test", ["/health", "/metrics"]) == {200}
            async with asking(address, "/page/events") as (_, reader):
                assert (await next_event(reader))["run"] is None
                await running.aclose()
                assert b"event: run" not in await reader.read()
        assert await statuses("evil.test") == await statuses("localhost", ["/health"]) == {503}


async def test_a_runs_updates_have_its_outcomes_under_their_usual_keys(spawn):
    run = spawn("run", "--rounds", 10_000, "--arrivals", 5, "--max-tx", 2)
    address = url_of(run).split("/")[2]
    async with asyncio.timeout(TIMEOUT), asking(address, "/page/events") as (_, reader):
        while not (update := await next_event(reader))["outcomes"]:
            pass
    assert (update["version"], update["outcomes"]["settings"]["max_tx"]) == (1, 2)
    figures = {"offered", "failure_rate", "failure_ci", "predicted_failure_rate", "silent_loss"}
    assert update["outcomes"].keys() > figures
    run.terminate()
    run.wait(TIMEOUT)
