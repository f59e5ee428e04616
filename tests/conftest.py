import gc
import os
import subprocess
import sys
from contextlib import closing, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from hypothesis import settings

from commonack import save_key
from tests import forking
from tests.operation.disks import FaultySyncs, small_disk
from tests.operation.rig import Broker, Site
from tests.support import COMMAND, KEY, free_port

pytest_plugins = ["tests.c.building"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# Warnings are errors in every Python that the tests start, as they are in this one.
os.environ["PYTHONWARNINGS"] = "error"


# A test that uses one of these fixtures gets that mark.
MARKS = {"live": {"site", "group", "spawn", "hosts"}, "slow": {"build", "release"}}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if not config.option.soak:
        items[:] = [item for item in items if not item.get_closest_marker("soak_only")]
    for item in items:
        for mark, fixtures in MARKS.items():
            if fixtures & set(item.fixturenames):
                item.add_marker(mark)
        if item.get_closest_marker("alone"):
            item.add_marker("live")


def pytest_collection_finish():
    # The modules and the collected tests stay to the end, so the garbage collector can skip them.
    gc.collect()
    gc.freeze()


def pytest_addoption(parser):
    parser.addoption("--no-fork", action="store_true", help="start each command in a new Python")
    parser.addoption("--soak", action="store_true", help="run the tests of `make soak` at length")


@pytest.fixture
def soak(request):
    return request.config.option.soak


@pytest.fixture(autouse=True)
def _no_options_from_the_environment(monkeypatch):
    for name in list(os.environ):
        if name.startswith("COMMONACK_"):
            monkeypatch.delenv(name)


@pytest.fixture(scope="session", autouse=True)
def _forked_commands(request):
    can_fork = sys.platform == "linux" and not request.config.option.no_fork
    with forking.enabled() if can_fork else nullcontext():
        yield


@pytest.fixture(scope="session")
def shared_folder(request, tmp_path_factory):
    """One folder for all the workers of a run, for what is costly to make. Lock what you make."""
    own = tmp_path_factory.getbasetemp()
    is_worker = hasattr(request.config, "workerinput")
    return own.parent if is_worker else own


@pytest.fixture
def memory_folder():
    """In memory if possible, since thousands of syncs to a disk would prove no more."""
    with TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None) as name:
        yield Path(name)


@pytest.fixture
def group():
    return f"239.255.74.40:{free_port()}"


@pytest.fixture
def key_file(tmp_path):
    save_key(KEY, tmp_path / "network.key")
    return tmp_path / "network.key"


@pytest.fixture
def spawn():
    """Starts the command in the background, and ends it after the test if it still runs."""
    started = []

    def start(*arguments):
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        started.append(forking.popen([*COMMAND, *map(str, arguments)], text=True, **pipes))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def site(tmp_path):
    with closing(Site(tmp_path)) as site:
        yield site


@pytest.fixture
def disk(tmp_path):
    with small_disk(tmp_path / "disk", megabytes=2) as disk:
        yield disk


@pytest.fixture
def syncs(tmp_path):
    return FaultySyncs(tmp_path)


@pytest.fixture
def broker(site):
    return Broker(site)
