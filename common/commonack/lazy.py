"""Exporting a package's names without importing their modules until they are used.

A device agent reads the options of every package, and has no memory to spare for the rest of them.
"""

import importlib
import sys


def export_on_demand(package: str, **modules: str) -> None:
    """Give the package each of these names, from the submodule that is its value."""
    namespace = vars(sys.modules[package])

    def get(name: str) -> object:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        namespace[name] = getattr(importlib.import_module(f"{package}.{modules[name]}"), name)
        return namespace[name]

    namespace.update(__getattr__=get, __dir__=lambda: sorted({*namespace, *modules}))
