"""Interfaces that vanish, stations that are away or doubled, and ports that are unplugged."""

import os
import tty
from contextlib import ExitStack

import pytest

from commonack.wire.frame import read_header
from tests.hosts import two_hosts
from tests.operation.rig import PATIENT, numbered, stored, texts_in
from tests.support import uplink, wait_until


@pytest.fixture
def hosts():
    with two_hosts() as hosts:
        hosts.connect("lan", 1)
        yield hosts


@pytest.mark.parametrize(
    ("listen", "address", "options"),
    [
        ("10.0.1.1", "10.0.1.1", "--delivery multicast"),
        ("0.0.0.0", "10.0.1.1", "--delivery multicast --interface lan"),
        ("[fd01::1]", "[fd01::1]", "--delivery multicast --group [ff15::4a28]:9000"),
        ("[fe80::1%lan]", "[fe80::1%lan]", "--delivery multicast --group [ff02::4a28]:9000"),
        ("[fe80::1%lan]", "[fe80::1%lan]", "--delivery unicast"),
        ("10.0.1.1", "10.0.1.1", "--delivery auto"),
    ],
)
def test_both_sides_resume_when_their_interface_is_made_anew(site, hosts, listen, address, options):
    station = site.station("--listen", f"{listen}:17440", *options.split(), prefix=hosts[0])
    sensor = site.sensor(
        "--station", f"{address}:17440", *options.split(), *PATIENT, prefix=hosts[1]
    )
    sensor.deliver("before")
    hosts.disconnect("lan")
    station.await_problem("frames can't leave")
    hosts.connect("lan", 1)
    sensor.deliver("after an outage")
    hosts.disconnect("lan")
    hosts.connect("lan", 1)
    sensor.deliver("after a moment")
    for daemon in (station, sensor):
        daemon.await_health()
    if "auto" in options:
        wait_until(lambda: not sensor.metric("on_unicast"))
    sensor.finish()
    station.stop()
    assert texts_in(station.out) == sensor.given


def test_a_station_whose_address_has_gone_is_unhealthy_although_frames_leave(site, hosts):
    options = "--listen", "10.0.1.1:17440", "--interface", "lo"
    station = site.station(*options, prefix=hosts[0])
    hosts.ip(0, "addr delete 10.0.1.1/24 dev lan")
    station.await_problem("cannot listen on 10.0.1.1:17440")
    hosts.ip(0, "addr add 10.0.1.1/24 dev lan")
    station.await_health()


def test_an_agent_goes_on_when_its_own_address_changes(site, hosts):
    site.station("--listen", "10.0.1.1:17440", prefix=hosts[0])
    sensor = site.sensor("--station", "10.0.1.1:17440", *PATIENT, prefix=hosts[1])
    sensor.deliver("before")
    hosts.ip(1, "addr delete 10.0.1.2/24 dev lan", "addr add 10.0.1.9/24 dev lan")
    sensor.deliver("after")


def test_a_station_that_started_before_its_network_serves_it_once_it_is_up(site, hosts):
    station = site.station("--listen", "0.0.0.0:17440", prefix=hosts[0])
    assert (station.problems(), "no default route" in station.messages) == ("", True)
    hosts.ip(0, "route add default dev lan")
    options = "--station", "10.0.1.1:17440", "--delivery", "multicast"
    site.sensor(*options, *PATIENT, prefix=hosts[1]).deliver("a")


def test_an_agent_whose_uplinks_are_refused_is_unhealthy(site):
    site.station("--listen", "127.0.0.1:0")
    site.device("--arrivals", 1).await_problem(f"cannot send to {site.address}: Connection refused")


@pytest.mark.parametrize(("host", "delivery"), [("127.0.0.1", "auto"), ("127.0.0.2", "multicast")])
def test_an_agent_works_with_its_own_station_although_another_shares_the_group(
    site, host, delivery
):
    own, other = site.station(), site.station("--listen", f"{host}:0")
    sensors = [site.sensor("--delivery", delivery, "--max-tx", 12) for _ in range(8)]
    for n, sensor in enumerate(sensors):
        sensor.deliver(*numbered(n, 3))
        sensor.await_message("hearing two stations with this key, at .*; give each its own --group")
        assert sensor.problems() == ""
    assert (len(texts_in(own.out)), texts_in(other.out)) == (24, [])


def test_an_agent_that_cannot_tell_two_stations_apart_says_so(site):
    site.station()
    site.station("--listen", "127.0.0.1:0")
    site.sensor("--delivery", "multicast").await_problem("two stations with this key")


@pytest.mark.parametrize("repair", [[], ["--repair", "--hold-fp", 0.01]], ids=["plain", "repair"])
def test_a_device_that_waits_for_its_station_spends_no_message_on_silence(site, tmp_path, repair):
    store = tmp_path / "m.db"
    options = "--wait-for-station", "--state", tmp_path / "state.db", "--devices", 4
    sensor = site.sensor(*options, "--max-tx", 12, *repair[:1])
    sensor.offer(*numbered("line", 200))
    for outage in range(1, 3):
        sensor.await_message("no frames heard", outage)
        station = site.station("--store", store, *repair[1:])
        wait_until(lambda count=20 * outage: len(stored(store)) > count)
        station.kill()
    site.station("--store", store, *repair[1:])
    sensor.finish()
    assert sorted(sensor.acked()) == sorted(stored(store)) == sorted(sensor.given)


def test_a_device_that_does_not_wait_names_the_option(site):
    station, sensor = site.station(), site.sensor(*PATIENT)
    sensor.deliver("a")
    station.kill()
    sensor.await_message("--wait-for-station would keep them")


def test_a_waiting_device_outlasts_the_timeout_for_a_first_frame(site, monkeypatch):
    monkeypatch.setenv("COMMONACK_SYNC_TIMEOUT", "0.1")
    sensor = site.sensor("--wait-for-station", *PATIENT)
    sensor.await_message("warning: no frames heard")
    site.station()
    sensor.deliver("a")


def test_a_serial_port_that_is_unplugged_and_comes_back_is_served_again(site, tmp_path):
    station, port = site.station("--round-ms", 50), tmp_path / "ttyUSB0"
    bridge = None
    for number in range(2):
        with ExitStack() as stack:
            master, device = (stack.enter_context(os.fdopen(fd, "r+b", 0)) for fd in os.openpty())
            tty.setraw(device)
            port.symlink_to(os.ttyname(device.fileno()))
            command = [*site.command, "bridge", port, *site.basic, "--station", site.address]
            bridge = bridge or site.start("bridge", command)
            while not (header := read_header(bytes.fromhex(master.readline().decode()))).k:
                datagram = uplink(7, number, (header.round + 1) % 2**40, b"%d" % number)
                master.write(datagram.hex().encode() + b"\n")
            port.unlink()
        bridge.await_message("has closed; opening it again", number + 1)
    bridge.stop()
    assert texts_in(station.out) == ["0", "1"]
    assert "node_stalls" not in bridge.messages
