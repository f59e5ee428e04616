"""Devices that are misconfigured or stolen, and keys that are handled carelessly."""

import re
import socket
from contextlib import contextmanager

import pytest

from benchmarks.processes import listen_to
from commonack import save_key
from commonack.schemes import decode_payload
from commonack.wire.frame import read_frame, read_header
from tests.operation.rig import PATIENT, numbered, stored, texts_in
from tests.support import KEY, TIMEOUT, commonack, gap_token, token, uplink, wait_until

BOOT = 5 << 24


@contextmanager
def firmware(site):
    """Gives a function that sends uplinks of device 7 until a round has had them all."""
    host, port = site.address.split(":")
    with listen_to(site.group) as frames, socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        frames.settimeout(TIMEOUT)

        def send(station, messages, mask=0):
            """Returns, for each, whether the frame held its token and whether its gap token."""
            while True:
                before = station.metric("uplinks_received_total")
                frames.setblocking(False)
                with pytest.raises(BlockingIOError):  # noqa: PT012
                    while True:
                        frames.recv(2048)
                frames.settimeout(TIMEOUT)
                round = (read_header(frames.recv(2048)).round + 2) % 2**40
                for seq, payload in messages:
                    sock.sendto(uplink(7, BOOT + seq, round, payload, mask=mask), (host, int(port)))
                while read_header(frame := frames.recv(2048)).round < round:
                    pass
                if station.metric("uplinks_received_total") == before + len(messages):
                    ack = decode_payload(*read_frame(frame))
                    return [
                        tuple(kind(7, BOOT + seq, round) in ack for kind in (token, gap_token))
                        for seq, _ in messages
                    ]

        yield send


@pytest.mark.parametrize("memory", ["its own", "its store's"])
def test_new_payloads_under_old_numbers_are_not_acknowledged_and_the_device_is_named(
    site, tmp_path, memory
):
    options = [] if memory == "its own" else ["--store", tmp_path / "m.db"]
    station = site.station(*options)
    with firmware(site) as send:
        assert send(station, [(0, b"a"), (1, b"b")]) == [(True, False)] * 2
        if options:
            station.stop()
            station = site.station(*options)
        for _ in range(2):
            assert send(station, [(0, b"a"), (1, b"new")]) == [(True, False), (False, False)]
        # After a false positive, repair must not take the old message for the new one.
        assert send(station, [(2, b"c")], mask=1) == [(False, True)]
    assert station.incidents("changed_copies") >= 2
    named = r"device 0x00000007 at 127\.0\.0\.1:\d+ has sent another payload"
    assert len(re.findall(named, station.messages)) == 1
    assert (stored(tmp_path / "m.db") if options else texts_in(station.out)) == ["a", "b", "c"]


def test_of_300_messages_that_are_sent_again_only_those_outside_the_window_are_repeated(site):
    station = site.station("--ack-bits", 4096, "--round-ms", 50)
    with firmware(site) as send:
        for first in [*range(0, 300, 50)] * 2:
            send(station, [(seq, b"%d" % seq) for seq in range(first, first + 50)])
    assert texts_in(station.out) == [str(seq) for seq in [*range(300), *range(44)]]


@pytest.mark.parametrize("scheme", ["concat", "enum", "ribbon"])
def test_two_agents_with_one_identifier_are_named_and_get_no_false_ack(site, scheme):
    twins = [site.sensor("--id", 7, "--repair", "--max-tx", 3) for _ in range(2)]
    for n, twin in enumerate(twins):
        twin.offer(*numbered(n, 30))
    station = site.station("--scheme", scheme, "--uplink", "erasure:0.2", "--seed", 1)
    for twin in twins:
        twin.send("last")
    assert {*twins[0].acked(), *twins[1].acked()} <= set(texts_in(station.out))
    assert station.messages.count("device 0x00000007 is sending under two boots at once") == 1
    if scheme == "ribbon":
        assert min(len(twin.acked()) for twin in twins) > 20


def test_a_denied_device_is_refused_and_sighup_reads_the_list_again(site, tmp_path):
    (deny := tmp_path / "denied.txt").write_text("# stolen\n0x2a\n")
    station = site.station("--deny", deny)
    stolen, other = site.sensor("--id", 42, "--max-tx", 3), site.sensor("--id", 43, *PATIENT)
    assert stolen.send("refused") == []
    other.deliver("allowed")

    deny.write_text("0000002b\nroof\n")
    station.hang_up()
    station.await_problem("denied.txt, line 2: 'roof' is not a device identifier")
    assert stolen.send("still refused") == []

    deny.write_text("0000002b\n")
    station.hang_up()
    station.await_health()
    site.sensor("--id", 42, *PATIENT).deliver("found again")
    assert site.sensor("--id", 43, "--max-tx", 3).send("now refused") == []
    assert texts_in(station.out) == ["allowed", "found again"]
    assert station.incidents("denied") > 0


def test_a_denied_device_loses_its_subscription(site, tmp_path):
    (deny := tmp_path / "denied.txt").touch()
    save_key(KEY.for_device(42), tmp_path / "42.key")
    station = site.station("--deny", deny, "--delivery", "unicast")
    sensor = site.sensor("--key-file", tmp_path / "42.key", "--delivery", "unicast", *PATIENT)
    sensor.deliver("a")
    deny.write_text("42")
    station.hang_up()
    wait_until(lambda: station.incidents("denied") > 2)
    assert station.metric("subscribers") == 0


@pytest.mark.parametrize(("mode", "warns"), [(0o644, True), (0o640, False), (0o600, False)])
def test_a_key_that_all_can_read_is_warned_of(site, mode, warns):
    site.key.chmod(mode)
    assert (f"can read the key {site.key}; chmod 600" in site.station().messages) == warns


@pytest.mark.parametrize(
    "place", ["flag", "variable", "bare secret", "unquoted", "scenario", "toml", "store", "traffic"]
)
def test_a_key_in_the_place_of_a_path_is_never_shown(site, monkeypatch, place):
    text, secret = " ".join(site.key.read_text().split()), KEY.secret.hex()
    (site.folder / "s.toml").write_text(
        f"key_file = '{text}'" if place == "scenario" else f"key_file = {text}"
    )
    (site.folder / "t.csv").write_text(f'{{"root_key": "{secret}"}}')
    if place == "variable":
        monkeypatch.setenv("COMMONACK_KEY_FILE", site.key.read_text())
    arguments = {
        "flag": ["basestation", "--key-file", text],
        "variable": ["device"],
        "bare secret": ["keys", "device", "--id", 1, "--key-file", secret],
        "unquoted": ["basestation", "--key-file", *text.split()],
        "scenario": ["basestation", "--scenario", site.folder / "s.toml"],
        "toml": ["basestation", "--scenario", site.folder / "s.toml"],
        "store": ["messages", text],
        "traffic": ["simulate", "--traffic", site.folder / "t.csv"],
    }[place]
    assert secret[:8] not in commonack(*arguments, status=2).stderr
