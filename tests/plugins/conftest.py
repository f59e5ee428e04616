import os
import tomllib

import pytest

from commonack import plugins
from tests.support import ROOT

EXAMPLE = ROOT / "examples/plugin"
FAULTY = """
import commonack

class Stuck(commonack.ChannelPlugin):
    def __init__(self, rounds=20):
        self.rounds = rounds
    def loss(self, bits):
        return 0.5
    def erases(self, device, round, bits, draws):
        return draws(device, round // self.rounds).gauss() < 0

class Crashing(commonack.SchemePlugin):
    def encode(self, items, bits):
        print("chatter")
        return 1 / 0
    def decode(self, payload, k):
        return (lambda item: True), 0
    def false_positive_rate(self, k, bits):
        return 0

class Fatal(Crashing):
    def encode(self, items, bits):
        __import__("os")._exit(9)
"""
OTHERS = {
    "commonack.schemes": {
        "crashing": "faulty:Crashing",
        "fatal": "faulty:Fatal",
        "missing": "no_such_module:Scheme",
        "wrong-kind": "faulty:Stuck",
        "ribbon": "no_such_module:Scheme",
        "twin": "commonack_example_plugin:PartitionedBloom",
    },
    "commonack.channels": {"stuck": "faulty:Stuck", "missing": "no_such_module:Model"},
}


def install(folder, name, entry_points):
    """Leave what pip would. `.ci/run` installs the example with pip itself."""
    (info := folder / f"{name.replace('-', '_')}-1.0.dist-info").mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    groups = (
        f"[{group}]\n" + "".join(f"{key} = {value}\n" for key, value in entries.items())
        for group, entries in entry_points.items()
    )
    (info / "entry_points.txt").write_text("".join(groups))


@pytest.fixture(autouse=True)
def installed(tmp_path_factory, monkeypatch):
    """The example package and a faulty one, for this process and those that it starts."""
    folder = tmp_path_factory.mktemp("site")
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]
    install(folder, project["name"], project["entry-points"])
    install(folder, "faulty-things", OTHERS)
    (folder / "faulty.py").write_text(FAULTY)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, (folder, EXAMPLE))))
    monkeypatch.syspath_prepend(folder)
    monkeypatch.syspath_prepend(EXAMPLE)
    caches = plugins.installed, plugins._scheme_plugin, plugins._load
    for cache in caches:
        cache.cache_clear()
    yield folder
    for cache in caches:
        cache.cache_clear()
