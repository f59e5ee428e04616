"""The commands on a Python that lacks what Windows lacks. No Windows machine is involved.

`figures` takes long, so tests/lab/analysis/figures runs it once, in this way, for all its checks.
"""

import os
import shutil
import subprocess
import sys

import pytest

from commonack import load_key
from tests.operation.rig import whole_lines
from tests.platforms.windows import LIKE_WINDOWS, WITHOUT_MODULES, commonack_on_windows
from tests.support import KEY, ROOT, commonack, json_lines

pytestmark = pytest.mark.slow

RELEASED = ROOT / "tests/release/files/0.1.0"


@pytest.fixture
def on_windows(tmp_path):
    def run(*arguments, **options):
        return commonack_on_windows(*arguments, cwd=tmp_path, **options)

    return run


@pytest.fixture
def without_modules(tmp_path):
    """Sockets and signals still work. filelock warns of the missing fcntl, which is no error."""
    variables = WITHOUT_MODULES | {"PYTHONWARNINGS": "ignore"}

    def run(*arguments, **options):
        return commonack(*arguments, env=os.environ | variables, cwd=tmp_path, **options)

    return run


@pytest.mark.parametrize(
    "program", ["import fcntl", "import os; os.nice", "from select import poll"]
)
def test_the_modules_are_really_gone(program):
    command = [sys.executable, "-c", program]
    assert subprocess.run(command, capture_output=True).returncode == 0
    assert subprocess.run(command, env=os.environ | WITHOUT_MODULES, capture_output=True).returncode


def test_simulate_and_report_give_the_same_results(on_windows, tmp_path):
    command = ["simulate", "--uplink", "erasure:0.3", "--rounds", 20, "--seed", 1, "--json"]
    files = ["--log", "run.log", "--output", "out.jsonl", "--report", "run.html"]
    summary = on_windows(*command, *files).stdout
    assert summary == commonack(*command).stdout == on_windows("report", "--json", "run.log").stdout
    assert len(whole_lines(tmp_path / "out.jsonl")) == json_lines(summary)[0]["delivered"] > 0
    assert "<html" in (tmp_path / "run.html").read_text("utf-8")


def test_simulate_takes_lines_and_prints_a_table(on_windows):
    assert "Failure, measured" in on_windows("simulate", "--stdin", input="a\r\nb\r\n").stdout


def test_plan_prints_a_file_name_that_the_code_page_lacks(on_windows, tmp_path):
    (tmp_path / "雪.csv").write_text("device,loss\n1,0.1\n")
    result = on_windows(
        "plan", "--scheme", "le", "--uplink", "per-device:雪.csv", encoding="cp1252"
    )
    assert "commonack run --uplink 'per-device:\\u96ea.csv'" in result.stdout


def test_messages_reads_a_store(on_windows, tmp_path):
    shutil.copy(RELEASED / "stopped.db", tmp_path)
    messages = json_lines(on_windows("messages", "stopped.db").stdout)
    assert messages == whole_lines(RELEASED / "output.json")


def test_inspect_reads_a_capture_and_standard_input(on_windows):
    text = on_windows(
        "inspect", "--key-file", RELEASED / "root.json", RELEASED / "wire.pcap"
    ).stdout
    assert "valid, and its tag is right" in text
    frame = "611122334455000c00648fe9771373c0458a38bf006d\r\n"
    assert "well formed" in on_windows("inspect", "-", input=frame).stdout


def test_keys_are_made_and_exported(on_windows, tmp_path, key_file):
    on_windows("keys", "new", "new.key")
    on_windows("keys", "device", "--key-file", key_file, "--id", 42, "42.key")
    assert load_key(tmp_path / "new.key") != KEY
    assert load_key(tmp_path / "42.key") == KEY.for_device(42)


@pytest.mark.parametrize("command", ["run", "basestation", "device", "bridge", "gateway", "check"])
def test_a_command_with_sockets_says_in_one_line_to_use_wsl_or_docker(
    on_windows, key_file, command
):
    options = [] if command == "run" else ["--key-file", key_file]
    [message] = on_windows(command, *options, status=2).stderr.splitlines()
    assert "on Windows, run it under WSL or Docker" in message


@pytest.mark.parametrize("call", ["serve(key, print)", "connect(key)"])
def test_the_library_says_the_same(call):
    program = (
        "import asyncio, commonack\n"
        "from commonack_basestation import serve\n"
        "from commonack_device import connect\n"
        "key = commonack.RootKey.generate()\n"
        f"asyncio.run({call}.__aenter__())"
    )
    options = {"env": os.environ | LIKE_WINDOWS, "capture_output": True, "text": True}
    last_line = subprocess.run([sys.executable, "-c", program], **options).stderr.splitlines()[-1]
    assert "InputError" in last_line
    assert "WSL or Docker" in last_line


@pytest.mark.live
def test_without_those_modules_alone_a_live_run_works(without_modules):
    result = without_modules("run", "--rounds", 5, "--max-tx", 255, "--json")
    assert json_lines(result.stdout)[0]["delivered"] > 0


@pytest.mark.live
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run --store m.db", "cannot open the store m.db"),
        ("device --key-file network.key --state s.db", "cannot open the state file s.db"),
        ("bridge /dev/ptmx", "cannot open /dev/ptmx: this Python has no module fcntl"),
    ],
)
def test_what_needs_those_modules_is_refused_in_one_line(
    without_modules, key_file, arguments, cause
):
    [message] = without_modules(*arguments.split(), status=2).stderr.splitlines()
    assert cause in message


def test_a_sweep_works_and_resumes(on_windows, tmp_path):
    options = ["--vary", "max_tx=1,2", "--rounds", 5, "--out", tmp_path / "out", "--json"]
    first, again = (on_windows("sweep", *options) for _ in range(2))
    assert (first.stdout.count("\n"), first.stdout) == (2, again.stdout)
    assert "has 2 of the 2 points" in again.stderr
