"""A power cut can't be tested here, but the order of system calls can: sync first, then send."""

import re
import shutil
import subprocess

import pytest

from tests.operation.rig import PATIENT, numbered, sql
from tests.support import wait_until


def can_trace():
    command = ["strace", "-qq", "-o", "/dev/null", "true"]
    return shutil.which("strace") and subprocess.run(command, capture_output=True).returncode == 0


pytestmark = pytest.mark.skipif(not can_trace(), reason="needs strace")


def traced(site, name):
    """A command that records its calls in a file. With -D it stays the test's own child."""
    calls = "-e", "trace=write,pwrite64,fsync,fdatasync,sendto", "-s", "8192"
    return ["strace", "-D", "-f", "-qq", "-y", *calls, "-o", site.folder / name, *site.command]


def calls_in(trace):
    """The calls of all threads. A sync stands where it returned, and any other where it began."""
    unfinished = {}
    for line in trace.read_text().splitlines():
        thread, call = line.split(maxsplit=1)
        if "sync(" in call[:10] and call.endswith("<unfinished ...>"):
            unfinished[thread] = call
        else:
            yield unfinished.pop(thread, call)


def sends_after_syncs(trace, payloads):
    """How many datagrams followed a new payload's write to the WAL, which must be synced."""
    unwritten, unsynced, written, sends = set(payloads), False, False, 0
    for call in calls_in(trace):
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


def test_the_outputs_position_is_never_ahead_of_what_is_synced_of_it(site, tmp_path):
    files = "--store", tmp_path / "m.db", "--output", tmp_path / "out.jsonl"
    station = site.station(*files, command=traced(site, "station.trace"))
    sensor = site.sensor(*PATIENT)
    for count, line in enumerate(numbered("line", 10), 1):
        sensor.deliver(line)
        wait_until(lambda n=count: sql(files[1], "SELECT position FROM readers") == [(n,)])
    station.stop()
    unsynced, saves = False, 0
    for call in calls_in(tmp_path / "station.trace"):
        if re.match(r"(write|fsync)\(\d+<[^>]*out.jsonl>", call):
            unsynced = call.startswith("write")
        # Only the pages of the table `readers` end in this reader's name and one byte.
        elif re.match(r'pwrite64\(\d+<[^>]*-wal>, ".*output\\\w+", 4096', call):
            assert not unsynced
            saves += 1
    assert saves >= 9
