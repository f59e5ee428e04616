import io
import subprocess
import sys
import tarfile

import pytest

from tests.support import ROOT

RELEASE = "8804f91"
PACKAGES = ("common", "basestation", "device", "lab", "cli")


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """The release's tree, from the repository's history."""
    try:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE])
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"needs git, and a clone that has the commit {RELEASE}")
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)
        tar.extractall(folder)
    return folder


@pytest.fixture(scope="session")
def released_python(release):
    """An interpreter that imports the release's packages, and today's dependencies."""
    python = ["env", "PYTHONPATH=" + ":".join(str(release / name) for name in PACKAGES)]
    # The release uses what later Pythons have deprecated.
    python += ["PYTHONWARNINGS=ignore::DeprecationWarning", sys.executable, "-P"]
    where = [*python, "-c", "import commonack_cli, commonack_device as d; print(d.__file__)"]
    assert subprocess.check_output(where, text=True).startswith(str(release))
    return python


@pytest.fixture(scope="session")
def released_command(released_python):
    return [*released_python, "-m", "commonack_cli"]
