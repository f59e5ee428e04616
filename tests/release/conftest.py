import shutil

import pytest
from filelock import FileLock

from tests.release.releases import COMMITS, FILES, command_of, python_of, unpack


@pytest.fixture(params=COMMITS)
def version(request):
    """Each release in turn, unless the test has a parameter of this name, as from `only`."""
    return request.param


@pytest.fixture(scope="session")
def tree_of(shared_folder):
    """Unpacks each release once for all workers, which then also share its bytecode."""

    def tree_of(version):
        tree, is_whole = shared_folder / f"release-{version}", shared_folder / f"{version}.unpacked"
        with FileLock(shared_folder / f"{version}.lock"):
            if not is_whole.exists():
                unpack(version, tree)
                is_whole.touch()
        return tree

    return tree_of


@pytest.fixture
def release(tree_of, version):
    """The release's tree, from the repository's history."""
    return tree_of(version)


@pytest.fixture
def released_python(release):
    return python_of(release)


@pytest.fixture
def released_command(release):
    return command_of(release)


@pytest.fixture
def files(tmp_path, version):
    """A copy of the files that the release wrote."""
    return shutil.copytree(FILES / version, tmp_path / "files")
