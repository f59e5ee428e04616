"""The `build` fixture, for the C library's programs."""

import shutil
import subprocess
from functools import cache

import pytest
from filelock import FileLock

from commonack.files.keyfile import format_c_header
from tests.support import KEY, ROOT

C_ROOT = ROOT / "device/c"
AES = C_ROOT / "build/tiny-AES-c"
# What each of the Makefile's targets needs: a compiler, and a header that it must find.
NEEDS = {
    "device": ("cc", "mbedtls/aes.h"),
    "puppet": ("cc", "mbedtls/aes.h"),
    "vectors": ("cc", "mbedtls/aes.h", "cjson/cJSON.h"),
    "fuzz": ("clang", "fuzzer/FuzzedDataProvider.h"),
    "m0.elf": ("arm-none-eabi-gcc", "string.h"),
    "m0-pacing.elf": ("arm-none-eabi-gcc", "string.h"),
    "m0-radio.elf": ("arm-none-eabi-gcc", "string.h"),
    "m0-downlinks.elf": ("arm-none-eabi-gcc", "string.h"),
    "m0-all.elf": ("arm-none-eabi-gcc", "string.h"),
    "calls": ("cc", f"{AES}/aes.h"),
    "calls-m0.elf": ("arm-none-eabi-gcc", "string.h", f"{AES}/aes.h"),
    "sensor-m0.elf": ("arm-none-eabi-gcc", "string.h", f"{AES}/aes.h"),
    "calls-avr.elf": ("avr-gcc", "avr/io.h", f"{AES}/aes.h"),
    "run-avr": ("cc", "simavr/sim_avr.h"),
}


def require(*programs):
    if missing := [program for program in programs if not shutil.which(program)]:
        pytest.skip(f"needs {' and '.join(missing)}")


def output_of(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def in_qemu(image):
    """The command that runs firmware on a micro:bit, whose serial port is its input and output."""
    require("qemu-system-arm")
    machine = ["-M", "microbit", "-nodefaults", "-display", "none", "-no-reboot"]
    return ["qemu-system-arm", *machine, "-serial", "stdio", "-kernel", image]


@cache
def has_headers(compiler, *headers):
    if not shutil.which(compiler):
        return False
    probe = "".join(f"#if !__has_include(<{header}>)\n#error\n#endif\n" for header in headers)
    result = subprocess.run([compiler, "-E", "-"], input=probe, capture_output=True, text=True)
    return result.returncode == 0


def require_tools_for(target):
    compiler, *headers = NEEDS[target]
    if not has_headers(compiler, *headers):
        advice = "; `make aes` gets the last" if headers[-1].startswith(str(AES)) else ""
        pytest.skip(f"needs {compiler} with {' and '.join(headers)}{advice}")


@pytest.fixture(scope="session")
def build(shared_folder):
    """Makes a target and returns its path, or skips the test if a tool for it is missing."""
    folder = shared_folder / "c"
    with FileLock(shared_folder / "c.lock"):
        if not folder.exists():
            folder.mkdir()
            (folder / "device_keys.h").write_text(format_c_header(KEY.for_device(42)))

    @cache
    def build(target):
        require_tools_for(target)
        with FileLock(folder / f"{target}.lock"):
            output_of("make", "-C", C_ROOT, f"BUILD={folder}", folder / target)
        return folder / target

    return build
