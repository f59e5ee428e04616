"""The `build` fixture, for the C library's programs."""

import shutil
import subprocess

import pytest

from tests.support import ROOT

# What each of the Makefile's targets needs: a compiler, and a header that it must find.
NEEDS = {
    "device": ("cc", "mbedtls/aes.h"),
    "puppet": ("cc", "mbedtls/aes.h"),
    "vectors": ("cc", "mbedtls/aes.h", "cjson/cJSON.h"),
    "fuzz": ("clang", "fuzzer/FuzzedDataProvider.h"),
    "m0.elf": ("arm-none-eabi-gcc", "string.h"),
    "m0-pacing.elf": ("arm-none-eabi-gcc", "string.h"),
    "m0-radio.elf": ("arm-none-eabi-gcc", "string.h"),
}


@pytest.fixture(scope="session")
def build(tmp_path_factory):
    """Makes a target and returns its path, or skips the test if a tool for it is missing."""
    folder = tmp_path_factory.mktemp("c")

    def build(name):
        compiler, *headers = NEEDS[name]
        probe = "".join(f"#if !__has_include(<{h}>)\n#error\n#endif\n" for h in headers)
        command, options = [compiler, "-E", "-"], {"capture_output": True, "text": True}
        if not shutil.which(compiler) or subprocess.run(command, input=probe, **options).returncode:
            pytest.skip(f"needs {compiler} with {' and '.join(headers)}")
        make = ["make", "-C", ROOT / "device/c", f"BUILD={folder}", folder / name]
        result = subprocess.run(make, **options)
        assert result.returncode == 0, result.stderr
        return folder / name

    return build
