"""Disks that fill up, and syncs that are slow or fail."""

import ctypes
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import pytest

CLONE_NEWNS = 0x20000


class Disk:
    def __init__(self, folder):
        self.folder = folder
        self._filler = folder / "filler"

    @property
    def is_filled(self):
        return self._filler.exists()

    def fill(self, share=1):
        """Let another program's file take the disk up to this share of its size."""
        usage = shutil.disk_usage(self.folder)
        wanted = usage.total if share == 1 else int(share * usage.total) - usage.used
        with self._filler.open("ab", buffering=0) as file, suppress(OSError):
            for _ in range(wanted // 4096):
                file.write(bytes(4096))

    def free(self):
        self._filler.unlink(missing_ok=True)


@cache
def has_own_mounts():
    """Move this thread, and the processes that it starts, to a mount namespace of their own."""
    if sys.platform != "linux" or ctypes.CDLL(None).unshare(CLONE_NEWNS):
        return False
    return subprocess.run(["mount", "--make-rslave", "/"]).returncode == 0


@contextmanager
def small_disk(folder, megabytes):
    if not has_own_mounts():
        pytest.skip("needs root on Linux, to mount a small disk")
    folder.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", folder]
    subprocess.run(command, check=True)
    try:
        yield Disk(folder)
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


class FaultySyncs:
    """Controls the syncs of the processes that are started with `environment`."""

    def __init__(self, folder):
        if sys.platform != "linux" or not shutil.which("cc"):
            pytest.skip("needs Linux and a C compiler")
        library, self._control = folder / "faulty_syncs.so", folder / "sync fault"
        source = Path(__file__).with_name("faulty_syncs.c")
        subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source], check=True)
        self.environment = os.environ | {"LD_PRELOAD": library, "SYNC_FAULT": self._control}

    @property
    def are_faulty(self):
        return self._control.exists()

    def slow_down(self, seconds):
        self._control.write_text(str(int(1000 * seconds)))

    def fail(self):
        self._control.write_text("-1")

    def mend(self):
        self._control.unlink(missing_ok=True)
