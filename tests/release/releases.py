"""The releases, and running their code from the repository's history.

Any test module can use `command_of(unpack("0.2.0", folder))` in place of `COMMAND`.
"""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from tests.support import ROOT, TIMEOUT

# Oldest first.
COMMITS = {"0.1.0": "8804f91", "0.2.0": "1a77472"}
LATEST = list(COMMITS)[-1]
# Each release has a folder here, with what it wrote.
FILES = Path(__file__).parent / "files"
PACKAGES = {
    "common": "commonack",
    "basestation": "commonack_basestation",
    "device": "commonack_device",
    "lab": "commonack_lab",
    "cli": "commonack_cli",
}


def since(version):
    """This release and the later ones."""
    return list(COMMITS)[list(COMMITS).index(version) :]


def only(*versions):
    """A mark that runs a test for these releases, and not for all."""
    return pytest.mark.parametrize("version", versions)


def unpack(version, folder):
    """Put a release's tree in `folder`, and return that. Skips the test if git lacks the commit."""
    try:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", COMMITS[version]])
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"needs git, and a clone that has the commit {COMMITS[version]}")
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)
        tar.extractall(folder)
    # Without metadata of its own, the release would take today's version for its own.
    metadata = folder / f"common/commonack-{version}.dist-info/METADATA"
    metadata.parent.mkdir()
    metadata.write_text(f"Metadata-Version: 2.1\nName: commonack\nVersion: {version}\n")
    _assert_apart_from_today(folder)
    return folder


def python_of(tree):
    """An interpreter that imports an unpacked release's packages, and today's dependencies."""
    path = ":".join(str(tree / name) for name in PACKAGES)
    # A release uses what later Pythons have deprecated.
    warnings = "ignore::DeprecationWarning"
    return ["env", f"PYTHONPATH={path}", f"PYTHONWARNINGS={warnings}", sys.executable, "-P"]


def command_of(tree):
    """The `commonack` command of an unpacked release."""
    return [*python_of(tree), "-m", "commonack_cli"]


def _assert_apart_from_today(tree):
    """Each package is the release's, and so it finds no compiled kernel and runs in Python."""
    script = (
        "import importlib.util, sys\n"
        "for name in sys.argv[1:]: print(getattr(importlib.util.find_spec(name), 'origin', None))"
    )
    command = [*python_of(tree), "-c", script, *PACKAGES.values(), "commonack._kernel"]
    *origins, kernel = subprocess.check_output(command, text=True, timeout=TIMEOUT).splitlines()
    assert origins == [str(tree / top / name / "__init__.py") for top, name in PACKAGES.items()]
    assert kernel == "None"
