"""Each release's names, arguments, flags, routes, metrics and JSON keys are all still there."""

import json
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

from tests.release.releases import COMMITS, FILES, LATEST
from tests.support import TIMEOUT, commonack

PINNED = {name: json.loads((FILES / name / "surface.json").read_text()) for name in COMMITS}
# The names since the latest release, as in {"commonack_device.DeviceConfig": {"backoff"}}. Every
# new name is a promise too, so it has to be added here on purpose.
NEW_NAMES = {
    "commonack_basestation": {"QueuedMessage"},
    "commonack_basestation.Message": {"radio"},
    "commonack_device": {"ReceivedMessage"},
    "commonack_device.Agent": {"receive"},
    "commonack_device.DeviceConfig": {"distance_m", "max_duty", "poll"},
    "commonack_lab": {"report"},
}
# The commands of which every flag is an option.
CONFIGURED = [
    *("run", "simulate", "basestation", "device", "plan", "bridge"),
    *("sweep", "check", "gateway"),
]


def surface(python, version):
    command = [*python, Path(__file__).with_name("surface.py"), version]
    return json.loads(subprocess.check_output(command, timeout=TIMEOUT))


def options_of(pinned):
    """Each option's command, flag and name."""
    return [
        (command, flag, flag[2:].replace("-", "_"))
        for command in CONFIGURED
        for flag in pinned.get(f"flags of {command}", ())
        if flag != "--help"
    ]


@pytest.fixture(scope="module")
def today():
    return surface([sys.executable, "-P"], LATEST)


@pytest.fixture
def pinned(version):
    return PINNED[version]


@pytest.mark.live
@pytest.mark.xdist_group("surface")
def test_nothing_that_the_release_had_is_missing(today, pinned):
    missing = {name: set(items) - set(today.get(name, ())) for name, items in pinned.items()}
    assert {name: items for name, items in missing.items() if items} == {}


@pytest.mark.live
@pytest.mark.xdist_group("surface")
def test_no_new_argument_is_required(today, pinned):
    calls = [name for name in pinned if name.endswith("()")]
    added = [(name, p) for name in calls for p in today[name] if p not in pinned[name]]
    assert [(name, p) for name, p in added if " = " not in p] == []


@pytest.mark.live
@pytest.mark.xdist_group("surface")
def test_no_name_is_exported_by_accident(today):
    pinned = PINNED[LATEST]
    names = [name for name in pinned if name.startswith("commonack") and not name.endswith("()")]
    added = {name: set(today[name]) - set(pinned[name]) for name in names}
    assert {name: items for name, items in added.items() if items} == NEW_NAMES


@pytest.mark.live
@pytest.mark.xdist_group("surface")
def test_each_flag_is_still_a_variable(today, pinned):
    for command, flag, name in options_of(pinned):
        assert f"COMMONACK_{name.upper()} for {flag}" in today[f"variables of {command}"]


def test_each_flag_is_still_a_scenario_key(tmp_path, pinned):
    """A scenario is refused for its first unknown key, so the last one shows the others known."""
    names = {name for _, _, name in options_of(pinned)} - {"scenario"}
    scenario = tmp_path / "all.toml"
    scenario.write_text("".join(f'{name} = "max_tx=1"\n' for name in [*names, "misspelt"]))
    refusal = commonack("simulate", "--scenario", scenario, "--help", status=2).stderr
    assert "there is no option 'misspelt'" in refusal


@pytest.mark.live
def test_the_pinned_list_is_the_releases_own(released_python, version, pinned):
    assert surface(released_python, version) == pinned


def test_the_release_knows_its_version(released_command, version):
    output = subprocess.check_output([*released_command, "--version"], text=True, timeout=TIMEOUT)
    assert output.splitlines()[0] == f"commonack, version {version}"


def test_the_version_has_moved_on():
    assert metadata.version("commonack") == "0.3.0"
