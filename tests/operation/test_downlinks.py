"""Downlink messages between real processes, from `commonack send` to `--receive`."""

import select
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from commonack import save_key
from commonack.files.sqlite.database import open_as_guest
from commonack_basestation.delivery.store.schema import FORMAT
from commonack_basestation.downlinks.message import new_message
from commonack_basestation.downlinks.queue import DownlinkQueue
from tests.operation.rig import PATIENT, numbered, sql, stored, text_of, texts_in, whole_lines
from tests.support import KEY, commonack, json_lines, wait_until

LISTENING = "--poll", 0.1, *PATIENT


def delivered_in(store):
    return {
        id for (id,) in sql(store, "SELECT id FROM commonack_downlinks WHERE state = 'delivered'")
    }


def test_200_messages_reach_python_and_c_devices_although_the_station_is_killed_twice(
    site, build, tmp_path
):
    options = "--store", (store := tmp_path / "m.db"), "--uplink", "erasure:0.1"
    station = site.station(*options)
    files = [tmp_path / name for name in ("python", "c3", "c4")]
    site.device(
        "--id", 1, "--devices", 2, "--downlink", "erasure:0.1", *LISTENING, "--receive", files[0]
    )
    for device, file in zip((3, 4), files[1:], strict=True):
        save_key(KEY.for_device(device), key := tmp_path / f"{device}.key")
        where = "--station", site.address, "--group", site.group, "--key-file", key
        own = "--loss", 0.1, "--poll", 0.1, "--receive", file
        site.start("c", [build("device"), *where, *own])
    with open_as_guest(store, FORMAT) as database:
        queued = [
            DownlinkQueue(database).add(new_message(1 + n % 4, text.encode(), time.time()))
            for n, text in enumerate(numbered("command", 200))
        ]

    def received():
        return [line for file in files for line in whole_lines(file)]

    for count in (40, 120):
        wait_until(lambda count=count: len(delivered_in(store)) >= count)
        station.kill()
        assert delivered_in(store) <= {line["id"] for line in received()}
        station = site.station(*options)
    wait_until(lambda: len(delivered_in(store)) == 200)
    lines = sorted(received(), key=lambda line: line["device"])
    assert [(int(line["device"], 16), line["id"], text_of(line)) for line in lines] == [
        (message.device, message.id, message.data.decode())
        for message in sorted(queued, key=lambda message: message.device)
    ]


@pytest.mark.parametrize("delivery", ["multicast", "unicast"])
def test_send_waits_for_a_sensor_that_gets_the_message_with_its_next_line(site, tmp_path, delivery):
    station = site.station("--store", store := tmp_path / "m.db")
    state = "--state", tmp_path / "s.db"
    own = "--id", 7, "--delivery", delivery, "--repair", *state, *PATIENT
    sensor = site.sensor(*own, "--receive", tmp_path / "got")
    sending = site.start("send", [*site.command, "send", store, "--id", 7, "on", "--wait"])
    sending.await_message("is waiting: it needs an uplink")
    wait_until(lambda: station.metric("downlinks_waiting") == 1)
    while sending.popen.poll() is None:
        sensor.deliver(f"reading {len(sensor.given)}")
    sending.finish()
    assert whole_lines(sending.out)[0]["state"] == "delivered"
    assert texts_in(tmp_path / "got") == ["on"]
    sensor.finish()
    station.stop()
    assert stored(store) == sensor.given


def test_polls_leave_the_report_of_the_devices_own_messages_whole(site, tmp_path):
    logs = tmp_path / "station.log", tmp_path / "device.log"
    station = site.station("--log", logs[0])
    own = "--devices", 20, "--arrivals", 2, "--rounds", 30, "--poll", 0.1, *PATIENT
    device = site.device(*own, "--receive", tmp_path / "got", "--log", logs[1])
    device.finish()
    assert station.metric("uplinks_polling_total") > 0
    station.stop()
    [summary] = json_lines(commonack("report", "--json", *logs).stdout)
    assert summary["offered"] == summary["succeeded"] + summary["false_acked"] > 0
    assert summary["delivered"] == len(whole_lines(station.out))


def translate(inside, outside, stop):
    """A strict NAT. Each inner source gets a port that takes only the station's datagrams."""
    host, port = outside.split(":")
    with ExitStack() as stack:
        mappings = {}
        while not stop.is_set():
            for ready in select.select([inside, *mappings.values()], [], [], 0.05)[0]:
                datagram, source = ready.recvfrom(2048)
                if ready is not inside:
                    inside.sendto(datagram, next(a for a, s in mappings.items() if s is ready))
                    continue
                if source not in mappings:
                    mappings[source] = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
                    mappings[source].connect((host, int(port)))
                mappings[source].send(datagram)


@pytest.mark.parametrize("delivery", ["multicast", "unicast"])
def test_a_device_behind_a_nat_gets_its_message(site, tmp_path, delivery):
    site.station("--store", store := tmp_path / "m.db")
    with socket.socket(type=socket.SOCK_DGRAM) as inside, ThreadPoolExecutor() as pool:
        inside.bind(("127.0.0.1", 0))
        nat = pool.submit(translate, inside, site.address, stop := threading.Event())
        try:
            where = "--station", f"127.0.0.1:{inside.getsockname()[1]}", "--delivery", delivery
            site.device("--id", 7, *where, *LISTENING, "--receive", tmp_path / "got")
            commonack("send", store, "--id", 7, "on", "--wait")
        finally:
            stop.set()
        nat.result()
    assert texts_in(tmp_path / "got") == ["on"]


def test_a_device_that_cannot_keep_a_message_ends_and_the_next_start_gets_it(site, tmp_path):
    site.station("--store", store := tmp_path / "m.db")
    failing = site.device("--id", 7, *LISTENING, "--receive", "/dev/full")
    [queued] = json_lines(commonack("send", store, "--id", 7, "on").stdout)
    failing.finish(status=1)
    assert "cannot write /dev/full" in failing.messages
    assert delivered_in(store) == set()
    device = site.device("--id", 7, *LISTENING, "--receive", "-")
    commonack("downlinks", store, "--wait", queued["id"])
    device.stop()
    assert stored(store) == []
    assert whole_lines(device.out) == [{"device": "00000007", "id": queued["id"], "data": "b24="}]


def test_a_device_that_polls_stays_after_its_input_has_ended(site, tmp_path):
    site.station("--store", store := tmp_path / "m.db")
    sensor = site.sensor("--id", 7, "--poll", 0.1, "--receive", tmp_path / "got", *PATIENT)
    sensor.deliver("hello")
    sensor.popen.stdin.close()
    commonack("send", store, "--id", 7, "on", "--wait")
    with pytest.raises(subprocess.TimeoutExpired):
        sensor.popen.wait(0.3)
    sensor.stop()


def test_polling_needs_a_place_for_the_messages(key_file):
    refusal = commonack("device", "--key-file", key_file, "--poll", 1, status=2).stderr
    assert "--poll: applies only with --receive" in refusal
