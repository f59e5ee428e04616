"""The code of the latest release, from the repository's history, to measure against."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from commonack import kernel

VERSION, COMMIT = "0.2.0", "1a77472"
# The release's folders of source, which need not be today's.
PACKAGES = ("common", "basestation", "device", "lab", "cli")
_BUILD = """import hatch_build, pathlib, sys
kernel = pathlib.Path("common/commonack/_kernel.abi3.so")
sys.exit(hatch_build.compile_kernel(pathlib.Path(), kernel))"""


@contextmanager
def released_code() -> Iterator[dict[str, str]]:
    """The environment variables that make a new process run the release.

    It gets its own compiled kernel, if today's code has one, and its bytecode.
    """
    command = ["git", "archive", COMMIT, "hatch_build.py", *PACKAGES]
    archive = subprocess.check_output(command, cwd=Path(__file__).parent.parent)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        if kernel.in_use:
            subprocess.run([sys.executable, "-c", _BUILD], cwd=folder, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        yield {"PYTHONPATH": os.pathsep.join(f"{folder}/{name}" for name in PACKAGES)}
