"""Starting processes, and reading their CPU time and memory from Linux."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from commonack.net.addresses import LOOPBACK, free_port, resolve_group
from commonack.net.interfaces import Interface

COMMONACK = ("-m", "commonack_cli")
# Options in the environment would change what is measured, and so would compiling at each start.
_UNWANTED = "COMMONACK_", "PYTHONDONTWRITEBYTECODE"
_ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.startswith(_UNWANTED)}
# A child's peak memory starts at its parent's size, so this small parent runs what is measured.
_MEASURE = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(*resource.getrusage(resource.RUSAGE_CHILDREN)[:3])"""


@contextmanager
def python(*arguments: object, **variables: str) -> Iterator[subprocess.Popen[str]]:
    """Run a Python process until the block ends. Its stdout is piped, and its stderr discarded."""
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        env=_ENVIRONMENT | variables,
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


class Usage(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


def usage_of(*arguments: object, **variables: str) -> Usage:
    """Run a commonack command to its end. `megabytes` is its peak resident size."""
    started = time.perf_counter()
    command = [sys.executable, "-c", _MEASURE, sys.executable, *COMMONACK, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, check=True, env=_ENVIRONMENT | variables)
    user, system, kibibytes = map(float, result.stdout.split())
    return Usage(time.perf_counter() - started, user + system, kibibytes * 1024 / 1e6)


def network_options() -> tuple[str, str]:
    """A station's address and a group, both on loopback."""
    return f"127.0.0.1:{free_port()}", f"239.255.74.40:{free_port()}"


def listen_to(group: str) -> socket.socket:
    """A blocking socket that gets the group's frames on loopback."""
    sock, address = socket.socket(socket.AF_INET, socket.SOCK_DGRAM), resolve_group(group)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.bind(address)
    Interface(LOOPBACK, LOOPBACK).join(sock, address)
    return sock


def cpu_seconds(pid: int) -> float:
    """A process's user and system CPU time, summed over its threads."""
    threads = Path(f"/proc/{pid}/task").iterdir()
    return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9


def peak_megabytes(pid: int) -> float:
    """A process's peak resident size so far, in 10^6 bytes."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
