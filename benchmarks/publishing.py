"""How fast a station publishes a stored backlog to mosquitto, and its CPU time for a message."""

import os
import shutil
import sqlite3
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from benchmarks.finding import Finding
from benchmarks.processes import COMMONACK, cpu_seconds, network_options, python
from commonack import RootKey, save_key
from commonack.net.addresses import free_port
from commonack_basestation import Message
from commonack_basestation.delivery.store.store import Store

MESSAGES = 30_000
_LONGEST_SECONDS = 300


def run() -> Iterator[Finding]:
    if not (mosquitto := shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")):
        yield Finding("mosquitto is installed", 0, at_least=1)
        return
    for settings in ("", "set_tcp_nodelay true"):
        with tempfile.TemporaryDirectory() as name:
            port, config = free_port(), Path(name, "broker.conf")
            config.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\n{settings}\n")
            with subprocess.Popen([mosquitto, "-c", config], stderr=subprocess.DEVNULL) as broker:
                try:
                    rate, cpu = _publish(Path(name), port)
                finally:
                    broker.terminate()
        what = f"messages a second, {settings or 'default settings'}"
        yield Finding(what, rate, f"{1000 * cpu:.3f} ms of the station's CPU each")


def _publish(folder: Path, port: int) -> tuple[float, float]:
    """Publish a stored backlog. Returns messages a second, and the station's CPU seconds each."""
    save_key(RootKey.generate(), folder / "key")
    with closing(Store(folder / "store")) as store:
        store.file.add([Message(n, 0, 0, 0, 0, os.urandom(32)) for n in range(MESSAGES)])
        store.file.save_readers({"output": MESSAGES}, {})
    address, group = network_options()
    options = "--key-file", folder / "key", "--listen", address, "--group", group
    readers = "--store", folder / "store", "--mqtt", f"mqtt://127.0.0.1:{port}"
    samples: list[tuple[int, float, float]] = []
    with (
        python(*COMMONACK, "basestation", *options, *readers) as station,
        closing(sqlite3.connect(folder / "store")) as connection,
    ):
        for _ in range(10 * _LONGEST_SECONDS):
            time.sleep(0.1)
            query = "SELECT position FROM readers WHERE name = 'mqtt' AND position > 0"
            for (position,) in connection.execute(query).fetchall():
                samples.append((position, time.monotonic(), cpu_seconds(station.pid)))
            if samples and samples[-1][0] == MESSAGES:
                break
    count, seconds, cpu = (
        last - first for first, last in zip(samples[0], samples[-1], strict=True)
    )
    return count / seconds, cpu / count
