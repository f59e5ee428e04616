"""A station's CPU time a message, against an aiocoap server and a bare decrypting loop."""

import os
import select
import socket
import statistics
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from cryptography.hazmat.primitives.ciphers.aead import AESCCM

from benchmarks import peers
from benchmarks.finding import Finding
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
from commonack.net.addresses import free_port
from commonack.wire.frame import read_header
from commonack.wire.uplink import seal_uplink

K = 1000
# The devices take turns, K in each round. The first rounds, in which the station derives their
# keys, are not counted.
DEVICES = 10 * K
ROUNDS = 40
PAYLOAD = os.urandom(32)
# Every server gets its messages this many at a time, about as a fleet sends them.
BURST = 8
TURNS = 5


@contextmanager
def _client(address: tuple[str, int]) -> Iterator[socket.socket]:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as client:
        client.connect(address)
        client.settimeout(10)
        yield client


def _send(client: socket.socket, datagrams: Sequence[bytes], *, coap: bool = False) -> None:
    for first in range(0, len(datagrams), BURST):
        burst = datagrams[first : first + BURST]
        for datagram in burst:
            client.send(datagram)
        if coap:
            # Each answer is an acknowledgment with the code 2.04.
            assert all(client.recv(64)[:2] == b"\x62\x44" for _ in burst)
        else:
            time.sleep(0.0001)


def measure_station(devices: int = DEVICES, **variables: str) -> tuple[float, float]:
    """A station's CPU seconds for each message once it has heard all devices, and its peak MB."""
    key, (address, group) = RootKey.generate(), network_options()
    cipher_of = DeviceCipher.maker(key)
    with (
        tempfile.TemporaryDirectory() as folder,
        listen_to(group) as frames,
        _client(("127.0.0.1", int(address.split(":")[1]))) as client,
    ):
        frames.settimeout(10)
        save_key(key, Path(folder, "key"))
        output = Path(folder, "out")
        options = "--key-file", Path(folder, "key"), "--listen", address, "--group", group
        with python(
            *COMMONACK, "basestation", *options, "--ack-bits", 9712, "--output", output, **variables
        ) as hub:

            def send_round(first: int, count: int) -> None:
                round = read_header(frames.recv(2048)).round + 1
                turns = (divmod(sent, devices) for sent in range(first, first + count))
                _send(client, [seal_uplink(cipher_of(d), n, round, PAYLOAD) for n, d in turns])

            def delivered() -> int:
                return output.read_bytes().count(b"\n")

            sent = 0
            while sent < devices:
                send_round(sent, count := min(devices - sent, max(K, devices // 300)))
                sent += count
            frames.recv(2048)
            before = delivered()
            # Counting a long output takes some rounds, whose frames are now out of date.
            while select.select([frames], [], [], 0)[0]:
                frames.recv(2048)
            start = cpu_seconds(hub.pid)
            for turn in range(ROUNDS):
                send_round(sent + turn * K, K)
            frames.recv(2048)
            spent, megabytes = cpu_seconds(hub.pid) - start, peak_megabytes(hub.pid)
            messages = delivered() - before
    assert before > 0.99 * devices, "the machine did not keep up"
    assert messages > 0.9 * K * ROUNDS, "the machine did not keep up"
    return spent / messages, megabytes


def _peer(name: str, datagrams: Sequence[bytes]) -> float:
    """Measure a peer's CPU seconds for each datagram, after a thousand that warm it up."""
    port = free_port()
    with (
        python("-m", "benchmarks.peers", name, port) as server,
        _client(("127.0.0.1", port)) as client,
    ):
        assert server.stdout is not None
        server.stdout.readline()
        _send(client, datagrams[:1000], coap=name != "bare")
        start = cpu_seconds(server.pid)
        _send(client, datagrams[1000:], coap=name != "bare")
        assert server.poll() is None
        return (cpu_seconds(server.pid) - start) / (len(datagrams) - 1000)


def run() -> Iterator[Finding]:
    # A confirmable POST to /m, whose message identifier and token are its number.
    posts = [b"\x42\x02" + 2 * n.to_bytes(2) + b"\xb1m\xff" + PAYLOAD for n in range(10_000)]
    nonces = [n.to_bytes(peers.NONCE_BYTES) for n in range(40_000)]
    sealed = [nonce + AESCCM(peers.BARE_KEY, 8).encrypt(nonce, PAYLOAD, None) for nonce in nonces]
    turns = [
        (
            *(measure_station()[0], measure_station(COMMONACK_PURE_PYTHON="1")[0]),
            *(_peer("coap", posts), _peer("simple-coap", posts), _peer("bare", sealed)),
        )
        for _ in range(TURNS)
    ]
    station, pure, coap, simple, bare = (
        statistics.median(t) * 1e6 for t in zip(*turns, strict=True)
    )
    against = f"µs against {station:.3g} µs"
    yield Finding("aiocoap over the station", coap / station, f"{coap:.3g} {against}", at_least=30)
    yield Finding("  with its simplesocketserver", simple / station, f"{simple:.3g} {against}")
    yield Finding("  over the station without the kernel", coap / pure, f"that takes {pure:.3g} µs")
    detail = f"the loop takes {bare:.3g} µs"
    yield Finding("the station over the bare loop", station / bare, detail, at_most=2)
