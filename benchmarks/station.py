"""A station's CPU time a message, against an aiocoap server and a bare decrypting loop."""

import socket
import statistics
from collections.abc import Iterator, Sequence

from cryptography.hazmat.primitives.ciphers.aead import AESCCM

from benchmarks import peers
from benchmarks.finding import Finding
from benchmarks.load import BURST, PAYLOAD, client_of, loaded_station, measure_cost, send
from benchmarks.processes import cpu_seconds, python
from benchmarks.release import VERSION, released_code
from commonack.net.addresses import free_port

TURNS = 5


def _station(**variables: str) -> float:
    with loaded_station(10_000, **variables) as station:
        return measure_cost(station)


def _post(client: socket.socket, datagrams: Sequence[bytes]) -> None:
    for first in range(0, len(datagrams), BURST):
        burst = datagrams[first : first + BURST]
        for datagram in burst:
            client.send(datagram)
        # Each answer is an acknowledgment with the code 2.04.
        assert all(client.recv(64)[:2] == b"\x62\x44" for _ in burst)


def _peer(name: str, datagrams: Sequence[bytes]) -> float:
    """Measure a peer's CPU seconds for each datagram, after a thousand that warm it up."""
    port, offer = free_port(), send if name == "bare" else _post
    with (
        python("-m", "benchmarks.peers", name, port) as server,
        client_of(port) as client,
    ):
        assert server.stdout is not None
        server.stdout.readline()
        offer(client, datagrams[:1000])
        start = cpu_seconds(server.pid)
        offer(client, datagrams[1000:])
        assert server.poll() is None
        return (cpu_seconds(server.pid) - start) / (len(datagrams) - 1000)


def run() -> Iterator[Finding]:
    # A confirmable POST to /m, whose message identifier and token are its number.
    posts = [b"\x42\x02" + 2 * n.to_bytes(2) + b"\xb1m\xff" + PAYLOAD for n in range(10_000)]
    nonces = [n.to_bytes(peers.NONCE_BYTES) for n in range(40_000)]
    sealed = [nonce + AESCCM(peers.BARE_KEY, 8).encrypt(nonce, PAYLOAD, None) for nonce in nonces]
    with released_code() as released:
        turns = [
            [
                _station(),
                _station(COMMONACK_PURE_PYTHON="1"),
                _station(**released),
                _peer("coap", posts),
                _peer("simple-coap", posts),
                _peer("bare", sealed),
            ]
            for _ in range(TURNS)
        ]
    station, pure, before, coap, simple, bare = (
        statistics.median(t) * 1e6 for t in zip(*turns, strict=True)
    )
    against = f"µs against {station:.3g} µs"
    detail = f"{coap:.3g} {against}"
    yield Finding("aiocoap over the station", coap / station, detail, at_least=20, goal=30)
    yield Finding("  with its simplesocketserver", simple / station, f"{simple:.3g} {against}")
    yield Finding("  over the station without the kernel", coap / pure, f"that takes {pure:.3g} µs")
    detail = f"the loop takes {bare:.3g} µs"
    yield Finding("the station over the bare loop", station / bare, detail, at_most=2.8, goal=2)
    detail = f"that takes {before:.3g} µs"
    yield Finding(f"the station over that of {VERSION}", station / before, detail, at_most=1.1)
