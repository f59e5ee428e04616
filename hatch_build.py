"""Builds the compiled kernel if there is a compiler. Without one, commonack runs in Python."""

import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_MODULE = "commonack/_kernel.abi3.so"


def compile_kernel(root: Path, target: Path) -> str | None:
    """Compile with $CC and $CFLAGS, which must be those of gcc or clang. Returns any problem."""
    compiler = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
    linking = ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
    command = [
        *shlex.split(compiler),
        *("-std=gnu11", "-O3", "-shared", "-fPIC", "-fvisibility=hidden", *linking),
        # Fused arithmetic would round differently from Python's.
        "-ffp-contract=off",
        *shlex.split(os.environ.get("CFLAGS", "")),
        *(f"-I{sysconfig.get_path(name)}" for name in ("include", "platinclude")),
        *("-o", str(target), *sorted(map(str, (root / "common/kernel").glob("*.c"))), "-lm"),
    ]
    try:
        result = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        return str(error)
    return result.stderr[-2000:] or f"{compiler} failed" if result.returncode else None


class KernelHook(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        root, self._scratch = Path(self.root), tempfile.TemporaryDirectory()
        built = Path(self._scratch.name, "kernel.so")
        # The stable ABI is not for Windows' file names, nor for a Python without the GIL.
        is_possible = os.name == "posix" and not sysconfig.get_config_var("Py_GIL_DISABLED")
        problem = compile_kernel(root, built) if is_possible else "this Python is not supported"
        if problem:
            self.app.display_warning(f"commonack goes without its compiled kernel: {problem}")
        if version == "editable":
            # A new file, and not new bytes in one that a running process has mapped.
            (root / "common" / _MODULE).unlink(missing_ok=True)
            if not problem:
                (root / "common" / _MODULE).write_bytes(built.read_bytes())
        elif not problem:
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"cp311-abi3-{platform}")
            build_data["force_include"][str(built)] = _MODULE

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
