"""The memory of an agent with one device, while it exchanges messages with a station."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.finding import Finding
from benchmarks.processes import COMMONACK, network_options, peak_megabytes, python
from commonack import RootKey, save_key

MESSAGES = 100


def run() -> Iterator[Finding]:
    address, group = network_options()
    with tempfile.TemporaryDirectory() as folder:
        key_file = Path(folder, "key")
        save_key(RootKey.generate(), key_file)
        shared = "--key-file", key_file, "--group", group
        with (
            python(
                *COMMONACK, "basestation", *shared, "--listen", address, "--round-ms", 20
            ) as hub,
            python(
                *(*COMMONACK, "device", *shared, "--station", address, "--arrivals", 0.5),
                *("--downlink", "erasure:0.1", "--log", Path(folder, "log")),
            ) as agent,
            python(
                "-c", "import asyncio, time, cryptography.hazmat.primitives.cmac; time.sleep(60)"
            ) as bare,
        ):
            assert hub.stdout is not None
            for _ in range(MESSAGES):
                assert hub.stdout.readline()
            time.sleep(0.1)
            megabytes, floor = peak_megabytes(agent.pid), peak_megabytes(bare.pid)
            mapped = Path(f"/proc/{agent.pid}/maps").read_text()
    detail = f"Python with asyncio and cryptography alone has {floor:.1f}"
    yield Finding("peak resident MB", megabytes, detail, at_most=35)
    # galois can't be imported without numpy.
    yield Finding("numpy's libraries loaded", mapped.count("/numpy"), at_most=0)
