"""The manual's examples run, and its references are complete."""

import re
import subprocess
import sys

import pytest

from commonack import incidents
from commonack.errors import Drop
from commonack.files.channel_option import MODELS
from commonack_device.traffic.traffic_file import read_traffic
from commonack_lab import theory
from commonack_lab.options.definitions import OPTIONS
from commonack_lab.options.option import flag_name
from commonack_lab.planning.plan import Plan
from commonack_lab.results.summary import Summary
from tests.support import ROOT, TIMEOUT, commonack, uses_default_ports

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    pattern = rf"```{language}\n(.*?)```"
    return [block for page in PAGES for block in re.findall(pattern, page.read_text(), re.DOTALL)]


@pytest.mark.parametrize("program", blocks("python"), ids=lambda program: program.split("\n")[0])
@pytest.mark.live
@uses_default_ports
def test_a_python_example_runs_without_warnings(program):
    command = [sys.executable, "-X", "dev", "-W", "error", "-c", program]
    result = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)
    assert result.returncode == 0, result.stderr
    assert "Warning" not in result.stderr


def test_the_traffic_example_reads(tmp_path):
    (tmp_path / "t.csv").write_text(blocks("csv")[0])
    assert [row.device for row in read_traffic(tmp_path / "t.csv")[0]] == [7, 12]


def test_every_option_summary_key_and_incident_is_documented():
    options, results = ((ROOT / f"docs/{name}.md").read_text() for name in ("options", "results"))
    assert [name for name in OPTIONS if f"`{flag_name(name)}`" not in options] == []
    constants = {v for n, v in vars(incidents).items() if n.isupper() and n[0] != "_"}
    assert {*Drop, *constants} == {*incidents.NAMES, incidents.NAMES}
    names = [*Summary.__struct_fields__, *incidents.NAMES]
    assert [name for name in names if f"`{name}`" not in results] == []


def test_every_plan_key_channel_model_and_theory_name_is_documented():
    expected = {"planning": Plan.__struct_fields__, "channels": MODELS, "theory": theory.__all__}
    for page, names in expected.items():
        text = (ROOT / f"docs/{page}.md").read_text()
        assert [name for name in names if not re.search(rf"`{name}\b", text)] == []


def test_every_test_that_the_manual_names_exists():
    named = {name for page in PAGES for name in re.findall(r"`(test_\w+)`", page.read_text())}
    code = "".join(file.read_text() for file in (ROOT / "tests").rglob("test_*.py"))
    assert len(named) > 20
    assert named - set(re.findall(r"def (test_\w+)", code)) == set()


def test_the_inspect_example_shows_what_the_command_prints():
    [example] = [block for block in blocks("text") if block.startswith("$ commonack inspect")]
    command, shown = example.split("\n", 1)
    assert commonack(*command.split()[2:], status=1).stdout == shown


def test_the_planning_example_shows_what_the_command_prints():
    [example] = blocks("console")
    command, *shown = example.splitlines()
    printed = [line.split() for line in commonack(*command.split()[2:]).stdout.splitlines()]
    assert [line for line in shown if line[0] not in ".─" and line.split() not in printed] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        text = "" if target.is_dir() else target.read_text(errors="replace")
        headings = [
            re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-")
            for h in re.findall(r"^#+ (.*)", text, re.MULTILINE)
        ]
        assert not anchor or anchor in headings
