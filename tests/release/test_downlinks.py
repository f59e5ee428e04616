"""Downlink messages beside a release's devices, and today's listening device with its station."""

import pytest

from tests.operation.rig import PATIENT, numbered, texts_in
from tests.support import commonack, json_lines, wait_until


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
    [waiting] = json_lines(commonack("downlinks", store).stdout)
    assert (waiting["device"], waiting["transmissions"]) == ("00000001", 0)
    old.finish()
    assert "malformed" not in old.messages
    assert "bad_tag" not in old.messages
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
