"""A real station, and one client that sends it the uplinks of many devices."""

import os
import select
import socket
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from benchmarks.processes import (
    COMMONACK,
    cpu_seconds,
    listen_to,
    network_options,
    peak_megabytes,
    python,
)
from commonack import RootKey, save_key
from commonack.keys import DeviceCipher
from commonack.wire.frame import read_header
from commonack.wire.uplink import seal_uplink

K = 1000
# The devices take turns, K in each round.
DEVICES = 10 * K
ROUNDS = 40
ROUND_SECONDS = 0.1
PAYLOAD = os.urandom(32)
# Every server gets its messages this many at a time, about as a fleet sends them.
BURST = 8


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
        self.pid = self.sent = 0
        self._cipher_of = DeviceCipher.maker(key)
        self._devices = devices
        self._client, self._frames, self._output = client, frames, output

    def send_round(self, count: int, burst: int = BURST) -> None:
        """Wait for a frame, and send `count` uplinks in the round that follows it."""
        round = read_header(self._frames.recv(2048)).round + 1
        turns = (divmod(n, self._devices) for n in range(self.sent, self.sent + count))
        send(
            self._client,
            [seal_uplink(self._cipher_of(d), n, round, PAYLOAD) for n, d in turns],
            burst,
        )
        self.sent += count

    def wait_for_frame(self) -> None:
        self._frames.recv(2048)

    def delivered(self) -> int:
        count = self._output.read_bytes().count(b"\n")
        # Counting a long output takes some rounds, whose frames are now out of date.
        while select.select([self._frames], [], [], 0)[0]:
            self._frames.recv(2048)
        return count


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
                station.send_round(min(devices - station.sent, max(K, devices // 300)))
            station.wait_for_frame()
            assert station.delivered() > 0.99 * devices, "the machine did not keep up"
            yield station


def measure_station(devices: int = DEVICES, **variables: str) -> tuple[float, float]:
    """A station's CPU seconds for each message once it has heard all devices, and its peak MB."""
    with loaded_station(devices, **variables) as station:
        return measure_cost(station), peak_megabytes(station.pid)


def measure_cost(station: LoadedStation) -> float:
    """The station's CPU seconds for each message, over ROUNDS rounds of K."""
    before, start = station.delivered(), cpu_seconds(station.pid)
    for _ in range(ROUNDS):
        station.send_round(K)
    station.wait_for_frame()
    spent = cpu_seconds(station.pid) - start
    messages = station.delivered() - before
    assert messages > 0.9 * K * ROUNDS, "the machine did not keep up"
    return spent / messages


def highest_rate(station: LoadedStation) -> float:
    """The most messages a second of which the station delivers all, with its rounds on time."""
    count = K // 2
    # A second try allows for one stall of the machine.
    while _holds(station, count) or _holds(station, count):
        count += K // 2
    return (count - K // 2) / ROUND_SECONDS


def _holds(station: LoadedStation, count: int) -> bool:
    before = station.delivered()
    station.send_round(count, count // 50)
    started = time.monotonic()
    for _ in range(ROUNDS):
        station.send_round(count, count // 50)
    on_time = time.monotonic() - started < (ROUNDS + 1) * ROUND_SECONDS
    station.wait_for_frame()
    return on_time and station.delivered() - before == (ROUNDS + 1) * count
