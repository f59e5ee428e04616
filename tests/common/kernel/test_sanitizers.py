"""The kernel's other tests, on a build with AddressSanitizer and UndefinedBehaviorSanitizer."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.common.kernel.builds import needs_kernel, sanitized
from tests.support import ROOT, TIMEOUT


@needs_kernel
@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcc"), reason="needs Linux's gcc")
def test_the_sanitizers_find_nothing(tmp_path):
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    if not Path(runtime).is_absolute():
        pytest.skip("needs libasan")
    options = {"env": sanitized(tmp_path, "gcc", "address,undefined", runtime), "text": True}
    where = [sys.executable, "-c", "from commonack import kernel; print(kernel.native.__file__)"]
    assert subprocess.check_output(where, **options).startswith(str(tmp_path))

    tests = [sys.executable, "-m", "pytest", "-q", "-s", "-m", "not slow", Path(__file__).parent]
    result = subprocess.run(tests, cwd=ROOT, capture_output=True, timeout=TIMEOUT, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "skipped" not in result.stdout
