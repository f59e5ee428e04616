"""The real `gateway --chirpstack` and `basestation`, with mosquitto and stand-in gateways."""

import signal
import time
from contextlib import closing

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from commonack import save_key
from commonack.wire.uplink import read_uplink_header
from tests.operation.rig import PATIENT, Sensor, needs_broker, numbered, sql, texts_in, whole_lines
from tests.relay.gateway.bridge import Bridge
from tests.relay.gateway.forwarder import Forwarder
from tests.relay.gateway.test_daemon import A, Air, B
from tests.support import COMMAND, KEY, commonack, json_lines, wait_until

pytestmark = needs_broker


class BrokerAir(Air):
    """An `Air` whose gateways are clients of a broker.

    Attributes:
        heard: for each uplink's device, number and round, its time and the gateways that heard it.
    """

    def __init__(self, port, bridges, loss=0):
        self._port, self._bridges = port, {bridge.forwarder: bridge for bridge in bridges}
        self._clients, self.heard = {}, {}
        super().__init__("127.0.0.1:1", list(self._bridges), loss)

    def restart(self, forwarder):
        # The client's thread needs the lock, so it ends first.
        self._leave(forwarder)
        super().restart(forwarder)

    def close(self):
        super().close()
        for forwarder in self.forwarders:
            self._leave(forwarder)

    def _connect(self, forwarder):
        bridge, client = self._bridges[forwarder], Client(CallbackAPIVersion.VERSION2)

        def come_online(*_):
            client.subscribe(bridge.topics + "command/+")
            client.publish(*bridge.state(), retain=True)

        def take(client, data, message):
            with self._lock:
                if ack := bridge.command(message.payload, time.monotonic()):
                    client.publish(*ack)

        client.on_connect, client.on_message = come_online, take
        client.will_set(*bridge.state(online=False), retain=True)
        client.reconnect_delay_set(0.2, 0.2)
        client.connect("127.0.0.1", self._port)
        client.loop_start()
        self._clients[forwarder] = client

    def _leave(self, forwarder):
        client = self._clients[forwarder]
        client.publish(*self._bridges[forwarder].state(online=False), retain=True)
        client.disconnect()
        client.loop_stop()
        client.on_connect = client.on_message = None
        client._reset_sockets()

    def _hear(self, packet, now):
        _, heard_by = self.heard.setdefault(read_uplink_header(packet[1:])[1:], (now, set()))
        for forwarder, bridge in self._bridges.items():
            self._clients[forwarder].publish(*bridge.up(b"\x40" + self._rng.randbytes(20), now))
            if self._rng.random() >= self._loss:
                self._clients[forwarder].publish(*bridge.up(packet, now))
                heard_by.add(forwarder.eui)

    def _pull(self, forwarder, now):
        pass


def start_gateway(site, broker, *options):
    own = ["--station", site.address, "--chirpstack", broker.url, "--metrics", "127.0.0.1:0"]
    return site.start("gateway", [*COMMAND, "gateway", *own, *site.basic, "--sf", 7, *options])


def test_devices_deliver_and_receive_across_restarts_of_broker_gateway_and_command(
    site, broker, build
):
    program, store = build("device"), site.folder / "store.db"
    broker.start()
    station = site.station("--store", store, "--ack-bits", 256, "--round-ms", 1300)
    gateway = start_gateway(site, broker)
    a, b = Forwarder(A, now=time.monotonic()), Forwarder(B, tmst=10**9, now=time.monotonic())
    b.heard_as = -118, -4.5
    bridges = Bridge(a, "eu868/", is_json=True), Bridge(b)
    with closing(BrokerAir(broker.port, bridges, loss=0.15)) as air:
        where = "--station", air.address, "--group", air.group, "--repair", *PATIENT
        python = *where, "--delivery", "multicast"
        devices = {site.sensor("--devices", 17, *python): 170}
        for number in (1, 2, 3):
            save_key(KEY.for_device(number), key := site.folder / f"{number}.key")
            own = "--key-file", key, "--receive", site.folder / f"{number}.jsonl"
            c = number < 3 and site.start("c", [program, *own, *where], Sensor)
            devices[c or site.sensor(*own, *python)] = 10
            commonack("send", store, "--id", number, f"for {number}")
        for number, (device, messages) in enumerate(devices.items()):
            device.offer(*numbered(f"device {number}, line", messages))

        def restart_broker():
            broker.stop()
            gateway.await_problem("cannot reach the gateways through the broker")
            broker.start()

        def restart_command():
            nonlocal gateway
            gateway.stop()
            gateway = start_gateway(site, broker)

        outages = []
        for delivered, restart in (
            (30, restart_broker),
            (80, lambda: air.restart(b)),
            (130, restart_command),
        ):
            wait_until(lambda count=delivered: len(texts_in(station.out)) >= count)
            began, frames = time.monotonic() - 1, len(b.sent)
            restart()
            wait_until(lambda frames=frames: len(b.sent) > frames + 1 and not gateway.problems())
            outages.append((began, time.monotonic()))
        for device in devices:
            device.finish()
        gateway.stop()
    station.stop()

    messages = whole_lines(station.out)
    offered = sorted(line for device in devices for line in device.given)
    assert (len(offered), sorted(texts_in(station.out))) == (200, offered)
    assert [texts_in(site.folder / f"{n}.jsonl") for n in (1, 2, 3)] == [
        [f"for {n}"] for n in (1, 2, 3)
    ]
    common = {"sf": 7, "frequency": 868_100_000}
    receptions = [
        {"gateway": A, "rssi": -90, "snr": 7.5, **common},
        {"gateway": B, "rssi": -118, "snr": -4.5, **common},
    ]
    exact = 0
    for message in messages:
        number = int(message["boot"], 16) << 24 | message["seq"]
        at, heard_by = air.heard[int(message["device"], 16), number, message["round"] % 2**16]
        expected = [one for one in receptions if one["gateway"] in heard_by]
        # In an outage, the broker may lose one gateway's copy.
        is_in_outage = any(began < at < ended for began, ended in outages)
        assert message["radio"] == expected or (is_in_outage and message["radio"][0] in expected)
        exact += message["radio"] == expected
    print(f"{exact} of 200 have every reception")
    assert json_lines(commonack("messages", store).stdout) == messages
    assert sql(store, "SELECT min(rssi) FROM commonack_radio WHERE gateway = ?", B) == [(-118,)]
    assert "malformed" not in station.messages + gateway.messages


def test_it_waits_for_the_broker_and_sends_no_old_frame_after_the_broker_was_stuck(site, broker):
    site.station("--ack-bits", 64, "--round-ms", 700)
    gateway = start_gateway(site, broker, "--topic-prefix", "eu868")
    gateway.await_problem("cannot reach the gateways through the broker")
    broker.start()
    ours, other = Bridge(Forwarder(A), "eu868/"), Bridge(Forwarder(B), "us915/")
    with closing(BrokerAir(broker.port, [ours, other])):
        gateway.await_health()
        broker.process.popen.send_signal(signal.SIGSTOP)
        gateway.await_problem("it is stuck")
        requests, frames = gateway.metric("requests_total"), gateway.metric("frames_received_total")
        wait_until(lambda: gateway.metric("frames_received_total") > frames + 3)
        assert gateway.metric("requests_total") == requests
        broker.process.popen.send_signal(signal.SIGCONT)
        wait_until(lambda: len(ours.requests) > requests + 2)
    assert other.requests == []
    assert f"{A} is connected from the topics eu868/gateway/, in Protobuf" in gateway.messages


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ("--chirpstack http://user:secret@host", "--chirpstack: write it like mqtt://"),
        ("--chirpstack mqtt://127.0.0.1 --listen 127.0.0.1:0", "--listen: doesn't apply"),
        (f"--chirpstack mqtt://127.0.0.1 --gateways {A}@127.0.0.1", "list only EUIs"),
        ("--topic-prefix eu868", "--topic-prefix: applies only with --chirpstack"),
        ("--max-duty 5", "--max-duty: must be from 0.001 to 0.1"),
        ("--region us915 --tx-power 31", "--tx-power: must be from 0 to 30"),
    ],
)
def test_options_that_do_not_fit_together_are_refused(site, options, problem):
    stderr = commonack("gateway", *site.basic, *options.split(), status=2).stderr
    assert problem in stderr
    assert "secret" not in stderr
