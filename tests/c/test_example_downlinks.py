"""The C example's --receive and --poll, against the real station and one that the test plays."""

import asyncio
import base64
import os
import select
import socket
import subprocess
import time
import tty
from contextlib import ExitStack
from pathlib import Path

import pytest

from commonack import save_key
from commonack.keys import DeviceCipher, Mac
from commonack.wire.control import pack_path_challenge, read_path_response
from commonack.wire.downlink import seal_downlink
from commonack.wire.uplink import nonce_of, open_uplink, read_question, read_uplink_header
from commonack_basestation import StationConfig, serve
from tests.support import KEY, TIMEOUT, frame, json_lines

pytestmark = pytest.mark.live

ROUND_MS = 200


class Udp:
    """Frames go to the group, and all else to the source of the last uplink."""

    def __init__(self, stack, group):
        self._socket = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self._socket.bind(("127.0.0.1", 0))
        loopback = socket.inet_aton("127.0.0.1")
        self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, loopback)
        host, port = group.split(":")
        self._group, self._source = (host, int(port)), None
        self.options = ["--station", f"127.0.0.1:{self._socket.getsockname()[1]}", "--group", group]

    def broadcast(self, datagram):
        self._socket.sendto(datagram, self._group)

    def reply(self, datagram):
        self._socket.sendto(datagram, self._source)

    def read(self, seconds):
        if not select.select([self._socket], [], [], seconds)[0]:
            return None
        datagram, self._source = self._socket.recvfrom(2048)
        return datagram


class Serial:
    """Hex lines on a pseudo-terminal, as a bridge has them."""

    def __init__(self, stack, _):
        self._master, node = os.openpty()
        stack.callback(os.close, self._master)
        stack.callback(os.close, node)
        tty.setraw(node)
        self.options, self._text = ["--serial", os.ttyname(node)], b""

    def broadcast(self, datagram):
        os.write(self._master, datagram.hex().encode() + b"\n")

    reply = broadcast

    def read(self, seconds):
        while b"\n" not in self._text:
            if not select.select([self._master], [], [], seconds)[0]:
                return None
            self._text += os.read(self._master, 4096)
        line, self._text = self._text.split(b"\n", 1)
        return None if line.startswith(b"example") else bytes.fromhex(line.decode())


class Station:
    """Closes rounds for one device, and answers its uplinks with the messages in `queue`."""

    def __init__(self, link, device):
        self.link, self.queue, self.questions = link, {}, []
        self._cipher, self._round = DeviceCipher(KEY.for_device(device)), 1000

    def play_until(self, is_done):
        give_up_at = time.monotonic() + TIMEOUT
        while not is_done():
            assert time.monotonic() < give_up_at
            self._play_round()

    def _play_round(self):
        closes_at, tokens, message = time.monotonic() + ROUND_MS / 1000, [], None
        while (left := closes_at - time.monotonic()) > 0:
            datagram = self.link.read(left)
            if datagram and read_uplink_header(datagram)[3] == self._round:
                tokens, message = self._answer(datagram)
        self.link.broadcast(frame(self._round, tokens, scheme="ribbon", round_ms=ROUND_MS))
        if message:
            self.link.reply(message)
        self._round += 1

    def _answer(self, datagram):
        cipher, question = self._cipher, read_question(datagram)
        number = read_uplink_header(datagram)[2]
        nonce = nonce_of(number, self._round)
        open_uplink(cipher, datagram, nonce)
        self.questions.append(question)
        self.queue.pop(question.confirms, None)
        is_poll = question.empty and not question.confirms
        token = cipher.gap_token(nonce) if is_poll else cipher.token(nonce)
        if not (self.queue and question.listens):
            return [token], None
        id, payload = next(iter(self.queue.items()))
        keys = cipher.downlink_ccm(), Mac(KEY.group)
        message = seal_downlink(*keys, cipher.device, number, self._round, id, payload)
        return [token, cipher.notice(nonce)], message


@pytest.fixture
def start(build, tmp_path, group):
    """Starts the example with these lines as its input. Returns its station and its process."""
    with ExitStack() as stack:

        def start(*options, link_type=Udp, device=42, lines=""):
            link = link_type(stack, group)
            save_key(KEY.for_device(device), tmp_path / "c.key")
            (tmp_path / "input").write_text(lines)
            command = [build("device"), "--key-file", tmp_path / "c.key", *link.options, *options]
            with (tmp_path / "input").open() as input, (tmp_path / "errors").open("w") as errors:
                streams = {"stdin": input, "stdout": subprocess.DEVNULL, "stderr": errors}
                process = stack.enter_context(subprocess.Popen(command, **streams))
            stack.callback(process.kill)
            return Station(link, device), process

        yield start


@pytest.mark.parametrize("scheme", ["ribbon", "concat"])
async def test_the_real_stations_messages_arrive_once_and_in_order_despite_loss(
    build, tmp_path, group, scheme
):
    save_key(KEY.for_device(42), tmp_path / "c.key")
    file, config = tmp_path / "received", StationConfig(round_ms=30, scheme=scheme)
    example = [build("device"), "--key-file", tmp_path / "c.key", "--loss", "0.2"]
    async with serve(KEY, list, config, listen="127.0.0.1:0", group=group) as station:
        queued = [await station.downlinks.send(b"command %d" % n, device=42) for n in range(20)]
        where = ["--station", station.address, "--group", group]
        command = [*example, *where, "--receive", file, "--poll", "0.1"]
        process = await asyncio.create_subprocess_exec(*command, stdin=subprocess.DEVNULL)
        try:
            async with asyncio.timeout(TIMEOUT):
                results = [await station.downlinks.result(message.id) for message in queued]
        finally:
            process.terminate()
            await process.wait()
    assert {result.state for result in results} == {"delivered"}
    assert [(m["id"], base64.b64decode(m["data"])) for m in json_lines(file.read_text())] == [
        (message.id, message.data) for message in queued
    ]


@pytest.mark.parametrize(
    ("link_type", "device", "name"), [(Udp, 42, "0000002a"), (Serial, 2**40, "0000010000000000")]
)
def test_it_polls_and_writes_each_message_before_it_confirms(
    start, tmp_path, link_type, device, name
):
    file = tmp_path / "received"
    options = "--receive", file, "--poll", "0.3"
    station, process = start(*options, link_type=link_type, device=device)
    station.play_until(lambda: len(station.questions) >= 2)
    messages = {1: b"", 0xFFFFFFFF: bytes(range(200)) * 6, 0xABC: b"open"}
    station.queue |= messages
    station.play_until(lambda: not station.queue)
    assert json_lines(file.read_text()) == [
        {"device": name, "id": f"{id:08x}", "data": base64.b64encode(payload).decode()}
        for id, payload in messages.items()
    ]
    process.terminate()
    assert process.wait(TIMEOUT) == 0


def test_without_polls_it_ends_once_it_has_confirmed_what_answers_its_last_line(start, tmp_path):
    station, process = start("--receive", tmp_path / "received", "--max-tx", "30", lines="one\n")
    station.queue |= {1: b"first", 2: b"second"}
    station.play_until(lambda: process.poll() is not None)
    assert (process.returncode, station.queue) == (0, {})


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_it_declines_a_message_that_it_cannot_write(start, tmp_path):
    station, _ = start("--receive", "/dev/full", "--poll", "0.1")
    station.queue[1] = b"open"
    station.play_until(lambda: (tmp_path / "errors").read_text().count("declined") >= 2)
    assert not any(question.confirms for question in station.questions)


def test_it_answers_one_path_challenge_for_each_listening_uplink(start, tmp_path):
    station, _ = start("--receive", tmp_path / "received", "--poll", "1000", "--max-tx", "1")
    # Only frames are sent here, since a poll that misses its round must count too.
    for round in range(TIMEOUT):
        station.link.broadcast(frame(round))
        if station.link.read(1):
            break
    for cookie in (b"cookie 1", b"cookie 2"):
        station.link.reply(pack_path_challenge(cookie))
    assert read_path_response(station.link.read(TIMEOUT)) == b"cookie 1"
    assert station.link.read(0.5) is None


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ("--poll 1", "--poll needs --receive"),
        ("--receive out --poll 0", "usage"),
        ("--receive out --poll nan", "usage"),
        ("--receive out --poll 5m", "usage"),
        ("--receive missing/out", "missing/out: No such file"),
    ],
)
def test_it_refuses_bad_options(start, tmp_path, monkeypatch, options, problem):
    monkeypatch.chdir(tmp_path)
    _, process = start(*options.split())
    assert process.wait(TIMEOUT) == 2
    assert problem in (tmp_path / "errors").read_text()
