"""The tree keeps to docs/architecture.md: what each folder may import, and that cores do no I/O."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT

PACKAGES = {
    "common": "commonack",
    "basestation": "commonack_basestation",
    "device": "commonack_device",
    "relay": "commonack_relay",
    "lab": "commonack_lab",
    "cli": "commonack_cli",
}
# The parts of `common` that do no I/O.
BASICS = "common.errors common.kernel common.ids common.incidents common.keys common.timing"
PURE = f"{BASICS} common.sizing common.channels common.schemes common.wire common.lora"
# What a package or a folder may import of the project, besides itself. `device.core` stands for
# the folder device/commonack_device/core.
MAY_IMPORT = {
    "common": "",
    "common.wire": BASICS,
    "common.schemes": f"{BASICS} common.wire",
    "common.channels": f"{BASICS} common.wire",
    "common.lora": f"{BASICS} common.channels common.wire",
    "common.files": f"{PURE} common.plugins common.problems",
    "common.net": f"{BASICS} common.problems common.wire",
    "common.options": "common",
    "basestation": "common",
    "basestation.core": PURE,
    "basestation.link": "common basestation.core",
    "basestation.downlinks": "common basestation.core basestation.timed_job",
    "basestation.delivery": "common basestation.core basestation.downlinks basestation.timed_job",
    "basestation.page": "common basestation.core basestation.deny_list basestation.downlinks",
    "device": "common",
    "device.core": PURE,
    "device.emulation": f"{PURE} common.options.device common.plugins device.core "
    "device.traffic.sources",
    "device.traffic": "common",
    "device.link": "common device.core",
    "relay": "common device.core device.link",
    "relay.serial": "common device.link relay.listeners",
    "relay.gateway": "common device.core device.link relay.listeners",
    "lab": "common basestation device",
    "lab.theory": PURE,
    "lab.experiments": "common basestation device lab.analysis lab.results",
    "lab.results": "common device.core device.emulation lab.analysis.prediction",
    "lab.analysis": "common device lab.experiments lab.results lab.theory",
    "lab.analysis.prediction": f"{PURE} device.core device.emulation",
    "lab.conformance": "common basestation.core.values basestation.link device.core",
    "lab.conformance.inspection": "common",
    "cli": "common basestation device relay lab",
    "cli.commands": "common basestation device relay lab cli.command cli.notices cli.printing",
}
# Libraries that reach the system or its clock.
SYSTEM = {
    *("asyncio", "datetime", "logging", "os", "pathlib", "secrets", "select", "signal"),
    *("socket", "sqlite3", "ssl", "subprocess", "sys", "threading", "time"),
}


def short_name(module):
    package, dot, rest = module.partition(".")
    return {name: folder for folder, name in PACKAGES.items()}.get(package, package) + dot + rest


SOURCES = {
    short_name(".".join(file.relative_to(ROOT / folder).with_suffix("").parts)).removesuffix(
        ".__init__"
    ): ast.parse(file.read_text("utf-8"))
    for folder, package in PACKAGES.items()
    for file in (ROOT / folder / package).rglob("*.py")
}


def imports_of(module):
    """All of them, also those inside functions. The project's own have their short names."""
    found = set()
    for node in ast.walk(SOURCES[module]):
        if isinstance(node, ast.Import):
            found |= {short_name(alias.name) for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            parent = short_name(node.module)
            members = {f"{parent}.{alias.name}" for alias in node.names}
            found |= {member if member in SOURCES else parent for member in members}
    return found


IMPORTS = {module: imports_of(module) for module in SOURCES}


def is_within(module, *folders):
    return any(f"{module}.".startswith(f"{folder}.") for folder in folders)


def modules_in(folder):
    return [module for module in SOURCES if is_within(module, folder)]


def reached_from(folder):
    """Its modules and all that they import, however indirectly, with those folders' __init__."""
    reached, waiting = set(), set(modules_in(folder))
    while waiting:
        reached.add(module := waiting.pop())
        # A package's own __init__ is left out, since it has to import all that it exports.
        parents = {parent} if "." in (parent := module.rpartition(".")[0]) else set()
        waiting |= (IMPORTS[module] & SOURCES.keys() | parents) - reached
    return reached


def system_libraries(module):
    return {name.partition(".")[0] for name in IMPORTS[module]} & SYSTEM


def test_every_folder_has_a_rule_and_is_in_the_manual():
    folders = {".".join(module.split(".")[:2]) for module in SOURCES if module.count(".") > 1}
    assert folders | PACKAGES.keys() == {name for name in MAY_IMPORT if name.count(".") < 2}
    manual = (ROOT / "docs/architecture.md").read_text("utf-8")
    assert [name for name in folders if f"`{name.partition('.')[2]}/`" not in manual] == []


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_folder_imports_only_what_it_may(folder):
    assert modules_in(folder)
    forbidden = [
        (module, name)
        for module in modules_in(folder)
        for name in IMPORTS[module] & SOURCES.keys()
        if not is_within(name, folder, *MAY_IMPORT[folder].split())
    ]
    assert forbidden == []


@pytest.mark.parametrize("core", ["basestation.core", "device.core", "relay.gateway.core"])
def test_nothing_that_a_core_imports_does_io_or_reads_a_clock(core):
    reached = reached_from(core)
    assert "common.wire.frame" in reached
    assert not [module for module in reached if is_within(module, "common.net", "common.files")]
    # The one exception serves the public RootKey.generate, which none of them calls.
    used = {module: names for module in reached if (names := system_libraries(module))}
    assert used == {"common.keys": {"secrets"}}
    calls = {
        ast.unparse(node.func)
        for module in reached
        for node in ast.walk(SOURCES[module])
        if isinstance(node, ast.Call)
    }
    assert not calls & {"open", "print", "input", "RootKey.generate"}


def test_the_gateways_core_knows_no_back_end():
    reached = {module for module in reached_from("relay.gateway.core") if "relay" in module}
    own = {"relay.gateway", *(f"relay.gateway.{n}" for n in ("core", "transmitter", "sharing"))}
    assert reached == own | {"relay.listeners"}
    assert not {name for module in reached for name in IMPORTS[module]} & {
        "json",
        "struct",
        "base64",
    }


@pytest.mark.parametrize("command", ["basestation", "device", "bridge", "gateway"])
def test_a_daemons_command_reaches_nothing_of_the_lab(command):
    reached = reached_from(f"cli.commands.{command}")
    assert "common.options.given" in reached
    assert [module for module in reached if is_within(module, "lab")] == []


def test_commons_files_and_net_hold_only_what_two_packages_use():
    reached = [reached_from(package) for package in PACKAGES if package != "common"]
    modules = [*modules_in("common.files"), *modules_in("common.net")]
    lonely = {module for module in modules if sum(module in each for each in reached) < 2}
    # It has the exported `load_key` and `save_key`, so users' programs are its second user.
    assert lonely == {"common.files.keyfile"}


def test_each_class_has_a_name_of_its_own():
    names = Counter(
        node.name.lstrip("_")
        for tree in SOURCES.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_no_module_imports_a_private_name_of_another():
    private = [
        (module, alias.name)
        for module, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        if alias.name.startswith("_") and alias.name != "_kernel"
    ]
    assert private == []


def test_the_emulation_imports_no_system_library_either():
    modules = [*modules_in("device.emulation"), "device.traffic.sources"]
    assert [module for module in modules if system_libraries(module)] == []


def test_no_modules_import_each_other_in_a_circle():
    own = {module: (names & SOURCES.keys()) - {module} for module, names in IMPORTS.items()}
    assert len(list(TopologicalSorter(own).static_order())) == len(SOURCES)


def test_no_files_of_the_c_library_call_each_other_in_a_circle():
    files = {file.name: file.read_text() for file in (ROOT / "device/c/src").glob("*.c")}
    homes = {
        function: name
        for name, text in files.items()
        for function in re.findall(r"^(?!static)\w[\w ]* (commonack_\w+)\(", text, re.MULTILINE)
    }
    calls = {
        name: {homes[f] for f in re.findall(r"(commonack_\w+)\(", text)} - {name}
        for name, text in files.items()
    }
    assert "outbox.c" in calls["device.c"]
    assert set(TopologicalSorter(calls).static_order()) == files.keys()
