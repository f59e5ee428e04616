"""The tree keeps to docs/architecture.md."""

import ast

import pytest

from tests.support import ROOT

MAY_IMPORT = {
    "common/commonack": set(),
    "basestation/commonack_basestation": {"commonack"},
    "device/commonack_device": {"commonack"},
    "lab/commonack_lab": {"commonack", "commonack_basestation", "commonack_device"},
    "cli/commonack_cli": {
        "commonack",
        "commonack_basestation",
        "commonack_device",
        "commonack_lab",
    },
}
CORES = {
    "basestation/commonack_basestation": "core/*",
    "device/commonack_device": "fleet device outbox repair resting downlink clock pace"
    " link/subscriber",
}


def imports_of(file):
    nodes = list(ast.walk(ast.parse(file.read_text())))
    names = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    names += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    return {name.partition(".")[0] for name in names}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_point_one_way(package):
    imported = set().union(*map(imports_of, (ROOT / package).rglob("*.py")))
    own = {name for name in imported if name.startswith("commonack")}
    assert own - {package.partition("/")[2]} == MAY_IMPORT[package]


@pytest.mark.parametrize("package", CORES)
def test_the_cores_import_nothing_for_io_or_time(package):
    found = [list((ROOT / package).glob(f"{name}.py")) for name in CORES[package].split()]
    assert all(found)
    imported = set().union(*(imports_of(file) for files in found for file in files))
    assert not imported & {"asyncio", "os", "pathlib", "secrets", "socket", "sqlite3", "time"}
