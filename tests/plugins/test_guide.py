"""The guide to trying a new scheme works as written."""

import shlex
import shutil
import sys

import pytest

from tests.c.building import output_of
from tests.docs.pages import blocks
from tests.support import ROOT, commonack

STEPS = "".join(blocks("sh", [ROOT / "docs/how-to/new-scheme.md"])).replace("\\\n", "")


@pytest.mark.slow
def test_its_commands_run(tmp_path, soak):
    commands = [shlex.split(line) for line in STEPS.splitlines() if line.startswith("commonack")]
    assert len(commands) == 2
    for _, *arguments in commands:
        if arguments[0] == "sweep" and not soak:
            # As written it takes a minute. This has the same points, with fewer messages in each.
            arguments += ["--messages", 2000]
        assert "partitioned" in commonack(*arguments, cwd=tmp_path).stdout


@pytest.mark.slow
def test_a_copy_of_the_example_in_a_clone_needs_only_plain_pytest(tmp_path):
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    shutil.copytree(ROOT / "examples/plugin", tmp_path / "my-plugin")
    plain = "--disable-plugin-autoload"
    assert " passed" in output_of(sys.executable, "-m", "pytest", plain, "my-plugin", cwd=tmp_path)
