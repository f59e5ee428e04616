"""The kernel turned off, and the kernel built with sanitizers."""

import os
import shutil
from unittest import mock

import pytest

import hatch_build
from commonack import kernel
from tests.support import ROOT

needs_kernel = pytest.mark.skipif(not kernel.in_use, reason="needs the compiled kernel")


def in_python():
    return mock.patch.object(kernel, "in_use", False)


def sanitized(folder, compiler, sanitizers, runtime):
    """Build a copy of the package in `folder`, and return the environment that runs it."""
    ignore = shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(ROOT / "common/commonack", folder / "commonack", ignore=ignore)
    flags = f"-O1 -g -Wall -Wextra -Werror -fsanitize={sanitizers} -fno-sanitize-recover=all"
    with mock.patch.dict(os.environ, CC=compiler, CFLAGS=flags):
        assert hatch_build.compile_kernel(ROOT, folder / "commonack/_kernel.abi3.so") is None
    return os.environ | {
        "PYTHONPATH": str(folder),
        "LD_PRELOAD": str(runtime),
        # Python's own allocator would hide a read past the end of a bytes object.
        "PYTHONMALLOC": "malloc",
        # Python itself doesn't free everything at exit.
        "ASAN_OPTIONS": "detect_leaks=0",
    }
