"""A million random, truncated and bit-flipped datagrams, sent to a station during a run."""

import json
import random
import select
import socket
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.finding import Finding
from benchmarks.processes import COMMONACK, listen_to, network_options, peak_megabytes, python
from commonack import RootKey, save_key
from commonack.errors import Drop
from commonack.incidents import KERNEL_DROPS
from commonack.keys import DeviceCipher
from commonack.net.addresses import resolve
from commonack.wire.frame import read_header
from commonack.wire.uplink import seal_uplink

# Junk datagrams per round: few enough that the station reads them before the kernel drops any.
_A_ROUND = 2000


class Flood(NamedTuple):
    survived: bool
    # The station's peak resident MB after a tenth of the junk, and after all of it.
    megabytes: tuple[float, float]
    incidents: dict[str, int]
    acked: set[str]
    offered: set[str]
    delivered: list[str]


def run() -> Iterator[Finding]:
    result = flood(1_000_000)
    early, late = result.megabytes
    yield Finding("the station still runs", result.survived, at_least=1)
    yield Finding(
        "its memory, over that after a tenth", late / early, f"{late:.1f} MB", at_most=1.05
    )
    counted = sum(result.incidents.get(name, 0) for name in (*Drop, KERNEL_DROPS))
    yield Finding("datagrams counted", counted, str(result.incidents), at_least=1_000_000)
    false = len(result.delivered) - len(set(result.delivered) & result.offered)
    yield Finding("false or repeated deliveries", false, f"of {len(result.delivered):,}", at_most=0)
    detail = f"of {len(result.offered):,}"
    yield Finding("real messages given up", len(result.offered - result.acked), detail)


def flood(count: int) -> Flood:
    key, rng = RootKey.generate(), random.Random(1)
    address, group = network_options()
    with tempfile.TemporaryDirectory() as name, listen_to(group) as sock:
        key_file, output, station_log, agent_log = (Path(name, file) for file in "abcd")
        save_key(key, key_file)
        shared = ["--key-file", key_file, "--group", group]
        serving = ["--listen", address, "--output", output, "--log", station_log]
        load = ["--devices", 100, "--arrivals", 20, "--max-tx", 20, "--log", agent_log]
        with python(*COMMONACK, "basestation", *shared, *serving) as station:
            with python(*COMMONACK, "device", *shared, "--station", address, "--repair", *load):
                while not (output.exists() and output.stat().st_size):
                    _next_round(sock)
                target, megabytes = resolve(address, "station"), []
                for _ in range(count // _A_ROUND):
                    for datagram in _junk(key, _next_round(sock), rng):
                        sock.sendto(datagram, target)
                    megabytes.append(peak_megabytes(station.pid))
            time.sleep(0.5)
            survived = station.poll() is None
        outcomes = [record for record in _lines(agent_log) if record["commonack"] == "outcome"]
        return Flood(
            survived,
            (megabytes[len(megabytes) // 10], megabytes[-1]),
            [record["counts"] for record in _lines(station_log) if "counts" in record][-1],
            {record["message"] for record in outcomes if record["outcome"] == "acked"},
            {record["message"] for record in outcomes},
            [f"{line['device']}-{line['boot']}-{line['seq']}" for line in _lines(output)],
        )


def _junk(key: RootKey, round: int, rng: random.Random) -> Iterator[bytes]:
    """One round's junk: random bytes, and valid uplinks truncated or with one bit flipped."""
    for _ in range(_A_ROUND // 4):
        cipher = DeviceCipher(key.for_device(rng.getrandbits(rng.choice([32, 64]))))
        payload, mask = rng.randbytes(rng.randrange(64)), rng.choice([0, 5, 2**20])
        uplink = seal_uplink(cipher, rng.getrandbits(64), round, payload, mask)
        yield rng.randbytes(rng.choice([rng.randrange(64), rng.randrange(1500)]))
        yield uplink[: rng.randrange(len(uplink))]
        for bit in rng.sample(range(8 * len(uplink)), 2):
            yield (int.from_bytes(uplink) ^ 1 << bit).to_bytes(len(uplink))


def _next_round(sock: socket.socket) -> int:
    """The round that the newest frame opens."""
    sock.settimeout(60)
    frame = sock.recv(2000)
    while select.select([sock], [], [], 0)[0]:
        frame = sock.recv(2000)
    return read_header(frame).round + 1


def _lines(path: Path) -> list[Any]:
    return [json.loads(line) for line in path.read_text().splitlines()]
