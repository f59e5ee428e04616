"""What each command loads. An agent in particular has little memory to spare."""

import subprocess
import sys

import pytest

from tests.support import ROOT, TIMEOUT

pytestmark = pytest.mark.slow

HEAVY = {"numpy", "scipy", "galois", "rich", "matplotlib", "prometheus_client", "dpkt"}
# The packages that each daemon does without, besides the lab.
UNUSED = {
    "basestation": {"commonack_device", "commonack_relay"},
    "device": {"commonack_basestation", "commonack_relay"},
    "bridge": {"commonack_basestation"},
    "gateway": {"commonack_basestation"},
}
RUN_COMMAND = "from commonack_cli.__main__ import start; start()"


def loaded_by(program, *arguments):
    """The top-level names in sys.modules when the program ends, and its standard error."""
    report = "import atexit, sys; atexit.register(lambda: print('\\n', *sys.modules))"
    command = [sys.executable, "-c", f"{report}; {program}", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)
    loaded = {name.partition(".")[0] for name in result.stdout.splitlines()[-1].split()}
    return loaded, result.stderr


@pytest.mark.parametrize("daemon", UNUSED)
def test_a_daemon_loads_nothing_of_the_lab_and_no_heavy_library(daemon, tmp_path):
    """A missing key stops it only after it has read its options and begun to start."""
    (tmp_path / "s.toml").write_text('key_file = "missing.key"\npreset = "paper"\nworkers = 2\n')
    loaded, errors = loaded_by(RUN_COMMAND, daemon, "--scenario", tmp_path / "s.toml")
    assert "missing.key: No such file" in errors
    assert loaded & {"commonack_lab", "sqlite3", *UNUSED[daemon], *HEAVY} == set()


@pytest.mark.parametrize("daemon", ["basestation", "device"])
def test_a_daemon_works_out_fleets_without_the_lab(daemon):
    options = ["--scenario", ROOT / "examples/three-fleets.toml", "--key-file", "missing.key"]
    loaded, errors = loaded_by(RUN_COMMAND, daemon, *options)
    assert "missing.key: No such file" in errors
    assert loaded & {"commonack_lab", "sqlite3", *HEAVY} == set()


def test_the_processes_of_a_live_run_load_no_heavy_library():
    loaded, _ = loaded_by("import commonack_lab.experiments.live_process")
    assert "commonack_lab" in loaded
    assert loaded & {"sqlite3", *HEAVY} == set()


def test_the_list_of_commands_loads_nothing_of_the_lab_and_no_heavy_library():
    loaded, errors = loaded_by(RUN_COMMAND, "--help")
    assert errors == ""
    assert loaded & {"commonack_lab", *HEAVY} == set()


@pytest.mark.parametrize(("daemon", "expected"), [("device", False), ("basestation", True)])
def test_only_an_agent_does_without_the_systems_openssl(daemon, expected):
    loaded, _ = loaded_by(RUN_COMMAND, daemon, "--help")
    assert ("ssl" in loaded) == expected
