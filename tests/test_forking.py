"""A forked command stands in for a fresh one, and is used only where it can."""

import os
import signal
import subprocess
import sys

import pytest

from tests import forking
from tests.support import COMMAND, TIMEOUT

PIPES = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)


@pytest.fixture(autouse=True)
def _needs_forks(request):
    if sys.platform != "linux" or request.config.option.no_fork:
        pytest.skip("needs Linux, and no --no-fork")


@pytest.mark.parametrize(
    ("variables", "kind"),
    [
        ({}, forking.ForkedProcess),
        ({"COMMONACK_MAX_TX": "1"}, forking.ForkedProcess),
        ({"COMMONACK_PURE_PYTHON": "1"}, subprocess.Popen),
        ({"PYTHONPATH": "elsewhere"}, subprocess.Popen),
    ],
)
def test_it_forks_unless_a_variable_could_change_the_imports(variables, kind):
    with forking.popen([*COMMAND, "--version"], env=os.environ | variables, **PIPES) as process:
        process.kill()
    assert type(process) is kind


@pytest.mark.parametrize("arguments", ["inspect -", "simulate --scenario s.toml", "simulate"])
def test_it_has_the_input_folder_variables_and_results_of_a_fresh_command(tmp_path, arguments):
    (tmp_path / "s.toml").write_text("typo = 1")
    command = [*COMMAND, *arguments.split()]
    options = {"input": "61\n", "cwd": tmp_path, "env": os.environ | {"COMMONACK_MAX_TX": "0"}}
    forked = forking.run(command, timeout=TIMEOUT, **options)
    fresh = subprocess.run(command, capture_output=True, text=True, **options)
    assert vars(forked) == vars(fresh)
    assert forked.returncode != 0


def test_it_can_be_waited_for_and_killed():
    with forking.popen([*COMMAND, "inspect", "-"], **PIPES) as process:
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.1)
        process.kill()
        assert process.wait(TIMEOUT) == -signal.SIGKILL
