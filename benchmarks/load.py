"""A real station, and one client that sends it the uplinks of many devices."""

import os
import select
import socket
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from urllib.request import urlopen

from prometheus_client.parser import text_string_to_metric_families

from benchmarks.processes import (
    COMMONACK,
    cpu_seconds,
    listen_to,
    network_options,
    python,
)
from commonack import RootKey, save_key
from commonack.keys import DeviceCipher
from commonack.net.addresses import LOOPBACK
from commonack.wire.frame import FrameHeader, read_header
from commonack.wire.uplink import seal_uplink

K = 1000
ROUNDS = 40
ROUND_SECONDS = 0.1
PAYLOAD = os.urandom(32)
# Every server gets its messages this many at a time, about as a fleet sends them.
BURST = 8
# `send_rounds` sends a round's uplinks in this many bursts.
_PARTS = 25


@contextmanager
def client_of(port: int) -> Iterator[socket.socket]:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as client:
        client.connect(("127.0.0.1", port))
        client.settimeout(10)
        yield client


def send(client: socket.socket, datagrams: Sequence[bytes], burst: int = BURST) -> None:
    for first in range(0, len(datagrams), burst):
        for datagram in datagrams[first : first + burst]:
            client.send(datagram)
        time.sleep(0.0001)


class LoadedStation:
    """The client's side. The devices take turns to send it a new message."""

    def __init__(
        self, key: RootKey, devices: int, client: socket.socket, frames: socket.socket, output: Path
    ) -> None:
        self.pid = self.sent = self._lines = self._counted_bytes = self._acknowledged = 0
        self._cipher_of = lru_cache(20_000)(DeviceCipher.maker(key))
        self._devices = devices
        self._client, self._frames, self._output = client, frames, output

    def send_round(self, count: int, burst: int = BURST) -> None:
        """Wait for a round's frames, and send `count` uplinks in the round that follows them."""
        round = self.wait_for_frame().round + 1
        send(self._client, self._seal(round, count), burst)

    def send_rounds(self, rounds: int, count: int) -> tuple[int, float]:
        """Send `count` uplinks in each of some rounds, spread over its first half as devices do.

        Returns the sum of the frames' K, and the seconds that they fell behind in all. Each round's
        uplinks are sealed in the round before.
        """
        round = self.wait_for_frame().round + 2
        uplinks = self._seal(round, count)
        self.wait_for_frame()
        before, started = self._acknowledged, time.monotonic()
        for turn in range(1, rounds + 1):
            opened = time.monotonic()
            for part in range(_PARTS):
                time.sleep(max(opened + part / _PARTS * ROUND_SECONDS / 2 - time.monotonic(), 0))
                for uplink in uplinks[part::_PARTS]:
                    self._client.send(uplink)
            uplinks = self._seal(round + turn, count if turn < rounds else 0)
            self.wait_for_frame()
        return self._acknowledged - before, time.monotonic() - started - rounds * ROUND_SECONDS

    def _seal(self, round: int, count: int) -> list[bytes]:
        uplinks, devices = [], self._devices
        for sent in range(self.sent, self.sent + count):
            number, turn = divmod(sent, devices)
            # Each pass takes the devices in another order, so that no cache is favoured.
            device = turn * pow(7919, number + 1, devices) % devices
            uplinks.append(seal_uplink(self._cipher_of(device), number, round, PAYLOAD))
        self.sent += count
        return uplinks

    def wait_for_frame(self) -> FrameHeader:
        """Wait for the last frame of a round."""
        while True:
            header = read_header(self._frames.recv(2048))
            self._acknowledged += header.k
            if header.segment == header.segments - 1:
                return header

    def delivered(self) -> int:
        """The messages delivered so far. It also discards the frames that have come meanwhile."""
        with self._output.open("rb") as file:
            file.seek(self._counted_bytes)
            self._lines += file.read().count(b"\n")
            self._counted_bytes = file.tell()
        while select.select([self._frames], [], [], 0)[0]:
            self._frames.recv(2048)
        return self._lines


@contextmanager
def loaded_station(devices: int, *options: object, **variables: str) -> Iterator[LoadedStation]:
    """A station that has heard every device once, and so has derived their keys."""
    key, (address, group) = RootKey.generate(), network_options()
    with (
        tempfile.TemporaryDirectory() as folder,
        listen_to(group) as frames,
        client_of(int(address.split(":")[1])) as client,
    ):
        frames.settimeout(30)
        key_file, output = Path(folder, "key"), Path(folder, "out")
        save_key(key, key_file)
        options += "--key-file", key_file, "--listen", address, "--group", group, "--output", output
        with python(
            *COMMONACK, "basestation", "--ack-bits", 9712, *options, **variables
        ) as process:
            station = LoadedStation(key, devices, client, frames, output)
            station.pid = process.pid
            while station.sent < devices:
                station.send_round(min(devices - station.sent, max(K, devices // 500)), 100)
            station.wait_for_frame()
            assert station.delivered() > 0.99 * devices, "the machine did not keep up"
            yield station


def measure_cost(station: LoadedStation, rounds: int = ROUNDS) -> float:
    """The station's CPU seconds for each message, over some rounds of K."""
    before, start = station.delivered(), cpu_seconds(station.pid)
    for _ in range(rounds):
        station.send_round(K)
    station.wait_for_frame()
    spent = cpu_seconds(station.pid) - start
    messages = station.delivered() - before
    # An uplink that a busy machine makes late only adds to the cost of the others.
    assert messages > 0.5 * K * rounds, "the machine did not keep up"
    return spent / messages


def overruns(port: int) -> float:
    """How many rounds' frames have left late, by a station's /metrics."""
    with urlopen(f"http://{LOOPBACK}:{port}/metrics") as response:
        families = list(text_string_to_metric_families(response.read().decode()))
    samples = (sample for family in families for sample in family.samples)
    return next(sample.value for sample in samples if sample.labels.get("reason") == "overruns")
