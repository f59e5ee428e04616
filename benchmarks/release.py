"""The code of 0.1.0, from the repository's history, to measure against."""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

COMMIT = "8804f91"
PACKAGES = ("common", "basestation", "device", "lab", "cli")


@contextmanager
def released_code() -> Iterator[dict[str, str]]:
    """The environment variables that make a new process run 0.1.0."""
    archive = subprocess.check_output(
        ["git", "archive", COMMIT, *PACKAGES], cwd=Path(__file__).parent.parent
    )
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield {"PYTHONPATH": os.pathsep.join(f"{folder}/{name}" for name in PACKAGES)}
