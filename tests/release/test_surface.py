"""The release's names, arguments, flags, metrics and JSON keys are all still there."""

import json
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

from commonack_cli.main import commonack as commands
from commonack_lab.options.definitions import OPTIONS
from tests.support import TIMEOUT

HERE = Path(__file__).parent
PINNED = json.loads((HERE / "files/0.1.0/surface.json").read_text())
# Every new name is a promise too, so it has to be added here on purpose.
NEW_NAMES = {
    "commonack": {"ChannelPlugin", "SchemePlugin", "check_scheme"},
    "commonack_basestation.BaseStation": {"reload"},
    "commonack_device.DeviceConfig": {
        *("wait_for_station", "backoff", "send_window"),
        *("radio", "region", "sf", "sleep", "scheme"),
    },
    "commonack_device.Outcome": {"delay_s"},
    "commonack_basestation.StationConfig": {"barring"},
}


def surface(*python):
    return json.loads(subprocess.check_output([*python, HERE / "surface.py"], timeout=TIMEOUT))


@pytest.fixture(scope="module")
def today():
    return surface(sys.executable, "-P")


@pytest.mark.live
@pytest.mark.xdist_group("surface")
def test_nothing_that_the_release_had_is_missing(today):
    missing = {name: set(items) - set(today.get(name, ())) for name, items in PINNED.items()}
    assert {name: items for name, items in missing.items() if items} == {}


@pytest.mark.live
@pytest.mark.xdist_group("surface")
def test_no_new_argument_is_required(today):
    calls = [name for name in PINNED if name.endswith("()")]
    added = [(name, p) for name in calls for p in today[name] if p not in PINNED[name]]
    assert [(name, p) for name, p in added if " = " not in p] == []


@pytest.mark.live
@pytest.mark.xdist_group("surface")
def test_no_name_is_exported_by_accident(today):
    names = [name for name in PINNED if name.startswith("commonack") and not name.endswith("()")]
    added = {name: set(today[name]) - set(PINNED[name]) for name in names}
    assert {name: items for name, items in added.items() if items} == NEW_NAMES


@pytest.mark.parametrize("name", ["run", "simulate", "basestation", "device", "plan", "bridge"])
def test_each_flag_is_still_a_variable_and_a_scenario_key(name):
    variables = {option.opts[0]: option.envvar for option in commands.commands[name].params}
    for flag in set(PINNED[f"flags of {name}"]) - {"--help"}:
        key = flag[2:].replace("-", "_")
        assert (variables[flag], key in {*OPTIONS, "scenario"}) == (
            f"COMMONACK_{key.upper()}",
            True,
        )


@pytest.mark.live
def test_the_pinned_list_is_the_releases_own(released_python):
    assert surface(*released_python) == PINNED


def test_the_version_has_moved_on():
    assert version("commonack") == "0.3.0"
