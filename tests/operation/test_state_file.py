"""What an operator may do to the state file of a running device."""

import shutil
import socket

import pytest

from commonack.wire.uplink import read_uplink_header
from tests.operation.rig import PATIENT, sql, stored, texts_in
from tests.support import TIMEOUT, commonack, frame, wait_until


@pytest.fixture
def state(tmp_path):
    (tmp_path / "data").mkdir()
    return tmp_path / "data/state.db"


def backup(state, name="backup.db"):
    sql(state, "VACUUM INTO ?", str(copy := state.parent.with_name(name)))
    return copy


def delete_all(state):
    for file in list(state.parent.iterdir()):
        file.unlink()


CHANGES = {
    "moved": lambda state: state.rename(state.with_name("old.db")),
    "folder moved": lambda state: state.parent.rename(state.parent.with_name("old")),
    "deleted": delete_all,
    "folder deleted": lambda state: shutil.rmtree(state.parent, ignore_errors=True),
    "wal deleted": lambda state: state.with_name("state.db-wal").unlink(),
    "emptied": lambda state: state.write_bytes(b""),
    "replaced by a copy": lambda state: backup(state).replace(state),
    "overwritten by a copy": lambda state: (
        state.write_bytes((copy := backup(state)).read_bytes()),
        copy.unlink(),
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_messages_are_saved_anew_and_no_other_file_can_resume_them(site, state, change):
    sensor = site.sensor("--state", state, "--sync-timeout", 0)
    sensor.offer("a", "b")
    wait_until(lambda: stored(state) == ["a", "b"])
    CHANGES[change](state)
    sensor.await_message("it has been written anew")
    sensor.offer("c")
    wait_until(lambda: len(stored(state)) == 3)
    sensor.kill()

    station = site.station()
    for other in set(site.folder.rglob("*.db")) - {state}:
        site.sensor("--state", other).finish()
    assert texts_in(station.out) == []
    site.sensor("--state", state, *PATIENT).finish()
    assert sorted(texts_in(station.out)) == ["a", "b", "c"]


def test_another_devices_file_under_its_name_is_neither_adopted_nor_harmed(site, state):
    other = state.with_name("other.db")
    options = "--stdin", "--sync-timeout", 0.1, "--station", site.address, "--state", other
    commonack("device", *site.basic, *options, input="theirs\n", status=1)
    content = other.read_bytes()
    station, sensor = site.station(), site.sensor("--state", state, *PATIENT)
    sensor.deliver("before")
    other.replace(state)
    sensor.deliver("after")
    sensor.finish()
    assert texts_in(station.out) == ["before", "after"]
    assert (stored(state), state.with_name("state.1.db").read_bytes()) == ([], content)
    assert "is now " + str(state.with_name("state.1.db")) in sensor.messages


@pytest.mark.parametrize("change", [None, "moved", "deleted", "replaced by a copy"])
def test_a_round_is_in_the_file_by_the_time_that_its_uplink_arrives(site, state, change):
    """The test is the station, with rounds so short that several pass between two timed saves."""
    host, port = site.address.split(":")
    group, group_port = site.group.split(":")
    sensor = site.sensor("--state", state, "--delivery", "multicast", *PATIENT)
    sensor.offer("a")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as station:
        station.bind((host, int(port)))
        station.settimeout(TIMEOUT)
        station.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(host))
        station.sendto(frame(100, round_ms=50), (group, int(group_port)))
        for turn in range(20):
            round = read_uplink_header(station.recv(2048))[3]
            if turn == 10 and change:
                CHANGES[change](state)
                sensor.await_message("it has been written anew")
            spans = sql(state, "SELECT first, count FROM rounds")
            assert any(first <= round < first + count for first, count in spans)
            assert stored(state) == ["a"]
