"""Downlink messages beside a release's devices, and today's listening device with its station."""

import os
import re
import time
import tty
from contextlib import closing

import pytest

from commonack import save_key
from tests.operation.rig import PATIENT, Sensor, numbered, texts_in, whole_lines
from tests.relay.gateway.forwarder import Forwarder
from tests.relay.gateway.test_daemon import A, Air, address_of, start_gateway
from tests.release.releases import only, since
from tests.support import KEY, commonack, json_lines, wait_until


def assert_unharmed(released, store, reason):
    """The release's process has seen nothing strange, and the message for it was never sent."""
    [waiting] = json_lines(commonack("downlinks", store).stdout)
    assert (waiting["reason"], waiting["transmissions"]) == (reason, 0)
    assert not re.search("malformed|bad_tag|foreign", released.messages)


@pytest.mark.parametrize("delivery", ["multicast", "unicast"])
def test_its_device_is_acknowledged_as_ever_and_its_message_waits(
    site, tmp_path, released_command, delivery
):
    station = site.station("--store", store := tmp_path / "m.db")
    old = site.sensor("--id", 1, "--delivery", delivery, *PATIENT, command=released_command)
    new = site.sensor("--id", 2, "--receive", tmp_path / "got", *PATIENT)
    for device in (1, 2, 2):
        commonack("send", store, "--id", device, "on")
    lines = []
    while len(json_lines(commonack("downlinks", store).stdout)) > 1 or len(lines) < 5:
        new.offer("hello")
        lines += old.deliver(f"line {len(lines)}")
    wait_until(lambda: "not_listening" in commonack("downlinks", store).stdout)
    old.finish()
    assert_unharmed(old, store, "not_listening")
    station.stop()
    assert [text for text in texts_in(station.out) if text != "hello"] == lines


def test_a_listening_and_polling_device_works_with_its_station(site, tmp_path, released_command):
    station = site.station(command=released_command)
    sensor = site.sensor("--receive", tmp_path / "got", "--poll", 0.05, "--repair", *PATIENT)
    lines = []
    for line in numbered("line", 5):
        sent = sensor.metric("uplinks_sent_total")
        wait_until(lambda sent=sent: sensor.metric("uplinks_sent_total") > sent + 1)
        lines += sensor.deliver(line)
    sensor.stop()
    station.stop()
    assert texts_in(station.out) == lines
    for word in ("malformed", "bad_tag", "reused_nonce", "changed"):
        assert word not in station.messages


@pytest.mark.parametrize("delivery", ["multicast", "unicast"])
def test_its_bridge_carries_a_listening_node_whose_message_waits(
    site, build, tmp_path, released_command, delivery
):
    station = site.station("--store", store := tmp_path / "m.db", "--round-ms", 50)
    commonack("send", store, "--id", 42, "on")
    save_key(KEY.for_device(42), key := tmp_path / "42.key")
    master, port = os.openpty()
    with os.fdopen(master, "rb"), os.fdopen(port, "rb"):
        tty.setraw(port)
        on_the_line = ["bash", "-c", f'exec "$@" <&{master} >&{master}', "bash"]
        command = [*released_command, "bridge", "--station", site.address, *site.basic]
        command += ["--delivery", delivery]
        bridge = site.start("bridge", command, prefix=on_the_line, pass_fds=[master])
        own = "--key-file", key, "--serial", os.ttyname(port), "--receive", tmp_path / "got"
        node = site.start("c", [build("device"), *own, *PATIENT], Sensor)
        node.offer(*(lines := numbered("line", 10)))
        node.finish()
        bridge.stop()
    station.stop()
    assert texts_in(station.out) == lines
    assert_unharmed(bridge, store, "no_return_path")


@only(*since("0.2.0"))
@pytest.mark.parametrize("delivery", ["multicast", "unicast"])
def test_its_gateway_command_carries_a_listening_device_whose_message_waits(
    site, tmp_path, released_command, delivery
):
    station = site.station(
        "--store", store := tmp_path / "m.db", "--ack-bits", 64, "--round-ms", 700
    )
    commonack("send", store, "--id", 42, "on")
    own = "--station", site.address, "--listen", "127.0.0.1:0", "--sf", 7, "--delivery", delivery
    gateway = site.start("gateway", [*released_command, "gateway", *own, *site.basic])
    with closing(Air(address_of(gateway), [Forwarder(A, now=time.monotonic())], loss=0)) as air:
        where = "--station", air.address, "--group", air.group, "--delivery", "multicast"
        sensor = site.sensor("--id", 42, *where, "--receive", tmp_path / "got", *PATIENT)
        lines = sensor.deliver(*numbered("line", 2))
        gateway.stop()
    station.stop()
    assert texts_in(station.out) == lines
    assert not any("radio" in line for line in whole_lines(station.out))
    assert_unharmed(gateway, store, "no_return_path")


def test_its_station_works_behind_todays_gateway_command_which_stops_reporting(
    site, released_command
):
    station = site.station("--ack-bits", 64, "--round-ms", 700, command=released_command)
    gateway = start_gateway(site, "--sf", 7)
    with closing(Air(address_of(gateway), [Forwarder(A, now=time.monotonic())], loss=0)) as air:
        where = "--station", air.address, "--group", air.group, "--delivery", "multicast"
        sensor = site.sensor("--id", 42, *where, *PATIENT)
        lines = sensor.deliver(*numbered("line", 6))
        assert (gateway.problems(), station.problems()) == ("", "")
        assert 3 <= station.incidents("malformed") < 6
    assert texts_in(station.out) == lines
    assert "the station takes no reception reports" in gateway.messages
