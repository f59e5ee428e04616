"""A release's devices against today's station, and today's against the release's."""

import subprocess

import pytest

from commonack import save_key
from tests.operation.rig import PATIENT, Sensor, numbered, stored, texts_in, whole_lines
from tests.release.releases import only, since
from tests.support import COMMAND, KEY, ROOT, commonack, json_lines, wait_until

LOSSY = "--uplink", "erasure:0.2"


@pytest.fixture(params=["released device", "released station"])
def sides(request, released_command):
    """The station's command and the device's."""
    commands = [COMMAND, released_command]
    return commands if request.param == "released device" else commands[::-1]


@pytest.mark.parametrize(
    ("version", "options", "delivery"),
    [
        ("0.1.0", "--scheme ribbon --hold-fp 0.05", "multicast"),
        ("0.1.0", "--scheme le --hold-fp 0.05", "unicast"),
        ("0.1.0", "--scheme bloom --hold-fp 0.05", "auto"),
        ("0.1.0", "--scheme hash --hold-fp 0.05", "auto"),
        ("0.1.0", "--scheme concat --mtu 60", "auto"),
        ("0.1.0", "--scheme enum", "auto"),
        # The simulations show that 0.2.0 has the same frames in the other schemes.
        ("0.2.0", "--scheme ribbon --hold-fp 0.05", "multicast"),
        ("0.2.0", "--scheme concat --mtu 60", "unicast"),
    ],
)
def test_an_agent_delivers_every_line_once(site, tmp_path, sides, options, delivery):
    logs = tmp_path / "station.log", tmp_path / "device.log"
    station = site.station(*LOSSY, *options.split(), "--log", logs[0], command=sides[0])
    own = "--devices", 10, "--downlink", "erasure:0.1", "--repair", "--delivery", delivery
    sensor = site.sensor(*own, *PATIENT, "--log", logs[1], command=sides[1])
    lines = sensor.deliver(*numbered("line", 100))
    sensor.finish()
    station.stop()
    assert sorted(texts_in(station.out)) == sorted(lines)
    [summary] = json_lines(commonack("report", "--json", *logs).stdout)
    assert summary["succeeded"] == summary["delivered"] == 100


@only(*since("0.2.0"))
def test_an_agent_obeys_the_stations_announcements(site, sides):
    station = site.station("--uplink", "aloha:slots=20", "--barring", command=sides[0])
    sensor = site.sensor("--devices", 150, *PATIENT, command=sides[1])
    lines = sensor.deliver(*numbered("line", 150))
    assert sensor.metric("announcements_received_total") > 0
    assert sensor.incidents("malformed") == 0
    station.stop()
    assert sorted(texts_in(station.out)) == sorted(lines)


@pytest.mark.parametrize(
    ("source", "header", "station"),
    [("release", "release", "today"), ("today", "today", "release"), ("release", "today", "today")],
    ids=["released device", "released station", "released program on today's library"],
)
def test_the_c_example_delivers_every_line(
    site, build, release, released_command, source, header, station
):
    build("device")
    trees = {"release": release / "device/c", "today": ROOT / "device/c"}
    files = [*trees[source].glob("example/*.c"), *trees[header].glob("src/*.c")]
    program, key = site.folder / "device", site.folder / "c.key"
    options = ["-Wall", "-Werror", f"-I{trees[header]}/include", "-o", program]
    subprocess.run(["cc", *options, *files, "-lmbedcrypto"], check=True)
    save_key(KEY.for_device(7), key)
    command = COMMAND if station == "today" else released_command
    hub = site.station(*LOSSY, "--hold-fp", 0.05, command=command)
    where = "--station", site.address, "--group", site.group, "--key-file", key
    device = site.start("c", [program, *where, "--repair", *PATIENT, "--loss", 0.1], Sensor)
    device.offer(*(lines := numbered("line", 30)))
    device.finish()
    assert [answer["outcome"] for answer in whole_lines(device.out)] == ["acked"] * 30
    assert sorted(texts_in(hub.out)) == sorted(lines)


def test_the_release_can_take_back_todays_state_file(site, tmp_path, released_command):
    store, state = ("--store", tmp_path / "m.db"), ("--state", tmp_path / "s.db")
    for word, command in [("today", COMMAND), ("release", released_command), ("again", COMMAND)]:
        station = site.station(*store)
        sensor = site.sensor(*state, *PATIENT, command=command)
        sensor.deliver(word)
        station.kill()
        sensor.offer(f"left by {word}")
        wait_until(lambda word=word: stored(state[1]) == [f"left by {word}"])
        sensor.kill()
    assert set(stored(store[1])) == {
        "today",
        "left by today",
        "release",
        "left by release",
        "again",
    }


def test_the_release_refuses_todays_store_and_says_why(site, tmp_path, released_command):
    site.station("--store", tmp_path / "m.db").stop()
    command = [*released_command, "messages", tmp_path / "m.db"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 2
    assert "version 3 store; upgrade commonack" in result.stderr
