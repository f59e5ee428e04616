"""Publishing to Debian's mosquitto on loopback."""

import asyncio
import gc
import subprocess
import threading

import pytest

from commonack import InputError
from commonack.net.mqtt_broker import TlsFiles, parse_broker
from commonack_basestation import StationConfig, serve
from commonack_basestation.delivery import backlog
from commonack_basestation.delivery.backlog import MemoryBacklog
from commonack_basestation.delivery.collector import FunctionCollector
from commonack_basestation.delivery.keeper import DirectKeeper
from commonack_device import DeviceConfig, connect
from tests.operation.rig import needs_broker
from tests.support import (
    KEY,
    commonack,
    eventually,
    figure,
    json_lines,
    make_certificate,
    new_station,
    uplink,
    wait_until,
)


def names_at(broker):
    return {content["deduplication_id"] for _, content in broker.received()}


def names_in(lines):
    return {f"{line['device']}-{line['boot']}-{line['seq']}" for line in lines}


@needs_broker
def test_every_message_of_a_run_arrives_although_the_broker_restarts(tmp_path, broker, spawn):
    broker.start()
    broker.subscribe()
    run = spawn(
        *("run", "--rounds", 10**6, "--round-ms", 40, "--arrivals", 20, "--json"),
        *("--store", tmp_path / "db", "--mqtt", f"mqtt://127.0.0.1:{broker.port}"),
        *("--network", "roof ☃", "--output", tmp_path / "out"),
    )

    def await_more(count):
        before = count()
        wait_until(lambda: count() > before + 300)

    await_more(lambda: len(broker.received()))
    broker.stop()
    # ACKs go on meanwhile.
    await_more(lambda: (tmp_path / "out").read_text().count("\n"))
    broker.start()
    await_more(lambda: len(broker.received()))
    run.terminate()
    [summary] = json_lines(run.communicate()[0])
    stored = json_lines(commonack("messages", tmp_path / "db").stdout)
    wait_until(lambda: names_at(broker) == names_in(stored))
    print(f"{len(stored)} delivered, {len(broker.received())} received, {summary['incidents']}")
    assert summary["incidents"]["mqtt_errors"] > 0
    assert summary["delivered"] == len(stored) > 600
    topic, content = broker.received()[0]
    assert topic == f"commonack/roof ☃/device/{stored[0]['device']}/event/up"
    assert content == stored[0] | {"deduplication_id": names_in(stored[:1]).pop()}


async def deliver_one(station, group):
    config = DeviceConfig(max_tx=255)
    async with connect(KEY, config, station=station.address, group=group) as agent:
        assert (await agent.send(b"x", device=7)).acked


def start(group, url, **options):
    config = StationConfig(round_ms=30)
    return serve(KEY, list, config, listen="127.0.0.1:0", group=group, mqtt=url, **options)


@needs_broker
async def test_health_shows_an_outage_and_a_restarted_station_publishes_what_is_left(
    tmp_path, broker, group
):
    url, options = f"mqtt://127.0.0.1:{broker.port}", {"store": tmp_path / "db"}
    broker.start()
    broker.subscribe()
    async with start(group, url, **options) as station:
        await deliver_one(station, group)
        await eventually(lambda: broker.received() and not station.daemon.problems())
        await eventually(lambda: figure(station, "station_messages_published_total"))
        broker.stop()
        await eventually(lambda: "cannot publish to the broker" in str(station.daemon.problems()))
        await deliver_one(station, group)
    broker.start()
    async with start(group, url, **options):
        await eventually(lambda: len(names_at(broker)) == 2)


@pytest.fixture
def collected_sockets():
    """paho leaves the socket of a failed handshake to the garbage collector.

    A station doesn't wait for the thread that is connecting, so a handshake can outlast it.
    """
    yield
    wait_until(lambda: not any(thread.name.endswith("(dial)") for thread in threading.enumerate()))
    gc.collect()


@needs_broker
@pytest.mark.usefixtures("collected_sockets")
@pytest.mark.filterwarnings("ignore:unclosed <ssl.SSLSocket:ResourceWarning")
@pytest.mark.parametrize(
    ("password", "trusts", "problem"),
    [("p%40ss%2F", True, None), ("wrong-secret", True, "Not authorized"), ("p", False, "VERIFY")],
)
async def test_tls_and_credentials(tmp_path, broker, group, caplog, password, trusts, problem):
    pem, users = tmp_path / "both.pem", tmp_path / "users"
    make_certificate(pem)
    await asyncio.to_thread(subprocess.run, ["mosquitto_passwd", "-b", "-c", users, "me", "p@ss/"])
    files = "".join(f"{name}file {pem}\n" for name in ("ca", "cert", "key"))
    broker.start(f"{files}require_certificate true\npassword_file {users}")
    broker.subscribe()
    url = f"mqtts://me:{password}@127.0.0.1:{broker.port}"
    async with start(group, url, mqtt_ca=pem if trusts else None, mqtt_cert=pem) as station:
        await deliver_one(station, group)
        await eventually(lambda: problem in caplog.text if problem else broker.received())
    assert ("messages never published: 1" in caplog.text) == bool(problem)
    assert "secret" not in caplog.text


async def test_without_a_store_a_full_queue_stops_acknowledgments_rather_than_lose_messages(
    monkeypatch,
):
    monkeypatch.setattr(backlog, "MAX_IN_MEMORY", 2)
    station, waiting = new_station(), MemoryBacklog()
    keeper = DirectKeeper(FunctionCollector(list), 1, waiting)

    async def k_of(*uplinks):
        station.receive_all((datagram, None) for datagram in uplinks)
        return station.build_frames(await keeper.end_round(station.end_round(0))).k

    assert await k_of(*(uplink(device, 0, 100) for device in range(3))) == 2
    waiting.advance(1)
    assert await k_of(uplink(2, 0, 101)) == 1
    assert [m.device for _, m in await waiting.peek(9)] == [1, 2]
    assert keeper.incidents == {"mqtt_stalls": 1}


@pytest.mark.parametrize(
    "url",
    ["mqtt://me:secret@", "http://me:secret@h", "mqtt://me:secret/x@h", "mqtt://me:secret@h:0"],
)
def test_a_bad_url_is_refused_without_its_password(url):
    with pytest.raises(InputError, match="write it like") as error:
        parse_broker(url, "default", None, TlsFiles())
    assert "secret" not in str(error.value)
