"""The `build` fixture, for the C library's programs."""

import shutil
import subprocess

import pytest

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


@pytest.fixture(scope="session")
def build(tmp_path_factory):
    """Makes a target and returns its path, or skips the test if a tool for it is missing."""
    folder = tmp_path_factory.mktemp("c")
    (folder / "device_keys.h").write_text(format_c_header(KEY.for_device(42)))

    def build(name):
        compiler, *headers = NEEDS[name]
        probe = "".join(f"#if !__has_include(<{h}>)\n#error\n#endif\n" for h in headers)
        command, options = [compiler, "-E", "-"], {"capture_output": True, "text": True}
        if not shutil.which(compiler) or subprocess.run(command, input=probe, **options).returncode:
            advice = "; `make aes` gets the last" if headers[-1].startswith(str(AES)) else ""
            pytest.skip(f"needs {compiler} with {' and '.join(headers)}{advice}")
        output_of("make", "-C", C_ROOT, f"BUILD={folder}", folder / name)
        return folder / name

    return build
