"""Brokers with limits, rules and faults."""

import re
import signal
import socket
import threading
import time
from collections import Counter
from contextlib import suppress

import pytest

from tests.operation.rig import PATIENT, needs_broker, numbered, sql, stored
from tests.support import ROOT, commonack, free_port, json_lines, make_certificate, wait_until

OPEN = "allow_anonymous true\n"
LARGE = "x" * 1100


@pytest.fixture
def store(tmp_path):
    return tmp_path / "m.db"


def position(store):
    return sum(p for (p,) in sql(store, "SELECT position FROM readers WHERE name = 'mqtt'"))


class OldBroker:
    """A relay that makes a broker look as if it knew only MQTT 3.1.1."""

    def __init__(self, broker, answer):
        self._server, self._broker = socket.create_server(("127.0.0.1", 0)), broker
        self._answer = answer
        self.url = "mqtt://{}:{}".format(*self._server.getsockname())
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client = self._server.accept()[0]
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client):
        with client, suppress(OSError):
            if b"MQTT\5" in (hello := client.recv(4096)):
                client.sendall(self._answer)
                return
            with socket.create_connection(("127.0.0.1", self._broker.port)) as broker:
                broker.sendall(hello)
                threading.Thread(target=self._copy, args=[client, broker], daemon=True).start()
                self._copy(broker, client)

    def _copy(self, source, target):
        with suppress(OSError):
            while data := source.recv(65536):
                target.sendall(data)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)


@needs_broker
@pytest.mark.parametrize(
    ("limit", "refusal_of_mqtt_5"),
    [
        ("max_packet_size", None),
        ("message_size_limit", None),
        ("max_packet_size", b"\x20\2\0\1"),
        ("max_packet_size", b""),
    ],
    ids=["stated limit", "unstated limit", "3.1.1", "3.1.1 that hangs up"],
)
def test_one_oversized_message_is_reported_and_kept_and_the_others_arrive(
    site, broker, store, request, limit, refusal_of_mqtt_5
):
    url = broker.url
    if refusal_of_mqtt_5 is not None:
        request.addfinalizer((old := OldBroker(broker, refusal_of_mqtt_5)).close)
        url = old.url
    broker.start(f"{OPEN}{limit} 1024")
    broker.subscribe()
    options = "--store", store, "--mqtt", url, "--ack-bits", 4096
    station, sensor = site.station(*options), site.sensor("--devices", 50, *PATIENT)
    small = numbered("small", 299)
    sensor.deliver(*small[:50], LARGE, *small[50:])
    broker.await_texts(small)
    station.await_message(r"the message \w+-\w+-1 waits unpublished: it has 1\d\d\d bytes")
    station.await_health()
    station.stop()
    assert LARGE not in broker.texts()
    assert max(Counter(broker.texts()).values()) <= 2
    assert station.messages.count("connected to") <= 5

    # It outlasts pruning, a move of the store and a restart, and goes once the broker takes it.
    station = site.station(*options, "--keep", "1s")
    wait_until(lambda: stored(store) == [LARGE])
    store.rename(store.with_name("old.db"))
    station.await_message("finished with the old file")
    assert stored(store) == [LARGE]
    broker.stop()
    broker.start()
    station.hang_up()
    broker.await_texts([LARGE])
    wait_until(lambda: stored(store) == [])


@needs_broker
@pytest.mark.parametrize(
    ("version", "cause"), [("5", "it allows only QoS 0"), ("3.1.1", "it closed the connection")]
)
def test_a_broker_without_qos_1_is_reported_once_and_gets_everything_when_mended(
    site, broker, store, request, version, cause
):
    url = broker.url
    if version == "3.1.1":
        request.addfinalizer((old := OldBroker(broker, b"\x20\2\0\1")).close)
        url = old.url
    broker.start(f"{OPEN}max_qos 0")
    broker.subscribe()
    station, sensor = site.station("--store", store, "--mqtt", url), site.sensor(*PATIENT)
    sensor.deliver(*numbered("line", 3))
    # These are enough failures for the first message to be blamed for them.
    wait_until(lambda: station.incidents("mqtt_errors") >= 6)
    assert cause in station.problems()
    assert station.messages.count(cause) == station.messages.count("warning: cannot publish") == 1
    assert station.messages.count("connected to") <= 1
    assert not re.search("publishing goes on|waits unpublished", station.messages)
    broker.stop()
    broker.start()
    broker.await_texts(sensor.given)
    station.await_health()
    assert station.messages.count("publishing goes on") == 1


def test_a_broker_that_drops_each_idle_connection_is_reported_once(site):
    with socket.create_server(("127.0.0.1", 0)) as server:
        station = site.station("--mqtt", "mqtt://{}:{}".format(*server.getsockname()))
        for linger in (0, 0.2, 0, 0.2):
            with server.accept()[0] as connection:
                assert b"MQTT\5" in connection.recv(4096)
                connection.sendall(b"\x20\3\0\0\0")
                time.sleep(linger)
        with server.accept()[0]:
            assert "it closed the connection" in station.problems()
            assert station.messages.count("cannot publish") == 1
            assert station.messages.count("connected to") == 1
            assert "publishing goes on" not in station.messages


def acl(site, *topics):
    rules = "".join(f"topic write commonack/default/device/{topic}/#\n" for topic in topics)
    (site.folder / "acl").write_text(f"topic read #\n{rules}")
    return f"{OPEN}acl_file {site.folder / 'acl'}"


@needs_broker
@pytest.mark.parametrize("with_store", [True, False])
def test_messages_that_an_acl_denies_stay_waiting_and_health_says_why(
    site, broker, store, with_store
):
    broker.start(acl(site))
    broker.subscribe()
    station = site.station("--mqtt", broker.url, *(["--store", store] if with_store else []))
    lines = site.sensor(*PATIENT).deliver(*numbered("line", 20))
    station.await_problem("refuses messages: Not authorized")
    assert station.metric("messages_published_total") == 0
    assert not with_store or position(store) == 0
    acl(site, "+")
    broker.process.hang_up()
    broker.await_texts(lines)
    station.await_health()
    station.stop()
    assert broker.texts() == lines


@needs_broker
@pytest.mark.parametrize("with_store", [True, False])
def test_one_denied_device_holds_up_no_other(site, broker, store, with_store):
    broker.start(acl(site, "00000002"))
    broker.subscribe()
    station = site.station("--mqtt", broker.url, *(["--store", store] if with_store else []))
    denied = site.sensor("--id", 1, *PATIENT).deliver(*numbered("denied", 10))
    allowed = site.sensor("--id", 2, *PATIENT).deliver(*numbered("allowed", 10))
    broker.await_texts(allowed)
    assert "Not authorized" in station.problems()
    acl(site, "+")
    broker.process.hang_up()
    broker.process.await_message("Reloading config")
    station.hang_up()
    broker.await_texts(denied)
    station.await_health()
    station.stop()
    assert broker.texts() == allowed + denied


@needs_broker
@pytest.mark.parametrize("given", [[], ["--mqtt-client-id", "roof ☃"]], ids=["own", "given"])
def test_a_station_has_a_client_identifier(site, broker, given):
    broker.start(f"{OPEN}allow_zero_length_clientid false")
    broker.subscribe()
    site.station("--mqtt", broker.url, *given)
    broker.await_texts(site.sensor(*PATIENT).deliver("a"))
    name = given[1] if given else "commonack[0-9a-f]{14}"
    assert re.search(f"New client connected .* as {name} .p5", broker.process.messages)


@needs_broker
@pytest.mark.parametrize("url", ["tcp://{}", "ws://{}", "ws://{}/mqtt?token=1", "wss://{}/"])
def test_other_kinds_of_url_work(site, broker, url):
    settings, options = OPEN + "protocol websockets\n" * url.startswith("ws"), []
    if url.startswith("wss"):
        make_certificate(pem := site.folder / "both.pem")
        settings, options = f"{settings}certfile {pem}\nkeyfile {pem}", ["--mqtt-ca", pem]
    broker.start(settings)
    broker.subscribe()
    station = site.station("--mqtt", url.format(f"127.0.0.1:{broker.port}"), *options)
    lines = site.sensor("--devices", 100, *PATIENT).deliver(*numbered("y" * 1000, 200))
    broker.await_texts(lines)
    station.stop()
    assert "warning: cannot publish" not in station.messages


@needs_broker
def test_a_frozen_broker_shows_in_health_and_holds_up_no_ack(site, broker, store):
    broker.start()
    broker.subscribe()
    station, sensor = site.station("--store", store, "--mqtt", broker.url), site.sensor(*PATIENT)
    broker.await_texts(sensor.deliver("before"))
    broker.process.popen.send_signal(signal.SIGSTOP)
    sensor.deliver("frozen")
    station.await_problem("it has not answered")
    broker.process.popen.send_signal(signal.SIGCONT)
    broker.await_texts(sensor.given)
    station.await_health()


def test_reconnection_backs_off_and_a_silent_broker_holds_up_no_stop(site):
    with socket.create_server(("127.0.0.1", 0)) as server:
        station = site.station("--mqtt", "mqtt://{}:{}".format(*server.getsockname()))
        rounds = []
        for _ in range(5):
            with server.accept()[0] as connection:
                connection.recv(4096)
                rounds.append(station.metric("rounds_total"))
                # It accepts the station, and hangs up at once.
                connection.sendall(b"\x20\3\0\0\0")
        # The station's own rounds are the clock. The pauses are about 0.25, 0.5, 1 and 2 seconds.
        assert rounds[4] - rounds[3] > 2 * (rounds[2] - rounds[1])
        with server.accept()[0]:
            station.stop()


def test_stopping_with_acked_messages_unpublished_and_no_store_is_a_failure(site, store):
    url = f"mqtt://127.0.0.1:{free_port(socket.SOCK_STREAM)}"
    sensor = site.sensor(*PATIENT)
    for options, status in [([], 1), (["--store", store], 0)]:
        station = site.station("--mqtt", url, *options)
        sensor.deliver(f"status {status}")
        station.stop(status)
        assert ("messages never published: 1" in station.messages) == bool(status)
    [summary] = json_lines(
        commonack("run", "--rounds", 2, "--mqtt", url, "--json", status=1).stdout
    )
    assert summary["incidents"]["unpublished"] == summary["delivered"] > 0


def test_the_manual_names_the_brokers_queue_limit_and_the_rate_of_publishing():
    manual = (ROOT / "docs/mqtt.md").read_text()
    assert "`max_queued_messages`" in manual
    assert re.search(r"\d messages a second\]\(performance.md#publishing\)", manual)
    figures = (ROOT / "docs/performance.md").read_text().partition("## Publishing")[2]
    assert re.search(r"The station's CPU for each.*?\d ms \|", figures.split("\n## ")[0], re.DOTALL)
