"""A power cut can't be tested here, but the order of system calls can: sync first, then send."""

import re
import shutil
import subprocess

import pytest

from tests.operation.rig import PATIENT, numbered


def can_trace():
    command = ["strace", "-qq", "-o", "/dev/null", "true"]
    return shutil.which("strace") and subprocess.run(command, capture_output=True).returncode == 0


pytestmark = pytest.mark.skipif(not can_trace(), reason="needs strace")


def traced(site, name):
    """A command that records its calls in a file. With -D it stays the test's own child."""
    calls = "-e", "trace=pwrite64,fsync,fdatasync,sendto", "-s", "8192"
    return ["strace", "-D", "-qq", "-y", *calls, "-o", site.folder / name, *site.command]


def sends_after_syncs(trace, payloads):
    """How many datagrams followed a new payload's write to the WAL, which must be synced."""
    unwritten, unsynced, written, sends = set(payloads), False, False, 0
    for call in trace.read_text().splitlines():
        if re.match(r"pwrite64\(\d+<[^>]*-wal>", call):
            if new := {payload for payload in unwritten if payload in call}:
                unwritten, unsynced, written = unwritten - new, True, True
        elif re.match(r"f(data)?sync\(\d+<[^>]*-wal>", call):
            unsynced = False
        # The event loop wakes itself with one byte, and an agent's requests start with P.
        elif call.startswith("sendto") and not re.search(r'>, "(P|\\0")', call):
            assert not unsynced, f"this left before the WAL was synced: {call[:200]}"
            sends, written = sends + written, False
    assert not unwritten
    return sends


def test_a_message_is_synced_on_each_side_before_its_uplink_and_its_frame_leave(site, tmp_path):
    station = site.station("--store", tmp_path / "m.db", command=traced(site, "station.trace"))
    sensor = site.sensor("--state", tmp_path / "s.db", *PATIENT, command=traced(site, "own.trace"))
    lines = [f"<{line}>" for line in numbered("line", 20)]
    for line in lines:
        sensor.deliver(line)
    sensor.finish()
    station.stop()
    for name in ("station.trace", "own.trace"):
        assert sends_after_syncs(tmp_path / name, lines) == len(lines)
