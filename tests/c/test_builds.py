"""The C library in other people's builds."""

import json
import re
import shutil
import subprocess
import tomllib

import pytest

from tests.c.building import C_ROOT, output_of, require
from tests.support import ROOT, commonack, windows_clone

pytestmark = pytest.mark.slow

SOURCES = sorted((C_ROOT / "src").glob("*.c"))
STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic", f"-I{C_ROOT}/include"]
# It starts a device, and prints two of its settings.
CALLER = """
#include <stdio.h>
#include <commonack.h>
int main(void) {
    static commonack_config config;
    static commonack_device device;
    uint8_t random[COMMONACK_RANDOM_BYTES] = {0};
    commonack_init(&device, &config, random);
    printf("%d %d", COMMONACK_WINDOW, COMMONACK_BARRING);
    return commonack_wait(&device, 0) != COMMONACK_NEVER;
}
"""


def compile_library(folder, settings):
    require("cc")
    output_of("cc", "-c", *STRICT, *settings.split(), *SOURCES, cwd=folder)
    return list(folder.glob("*.o"))


@pytest.fixture(scope="module")
def default_library(tmp_path_factory):
    return compile_library(tmp_path_factory.mktemp("library"), "")


def link_caller(folder, library, settings):
    (folder / "main.c").write_text(CALLER)
    command = ["cc", *STRICT, *settings.split(), "main.c", *library]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize(
    "settings",
    [
        "-DCOMMONACK_SCHEMES=0x40",
        "-DCOMMONACK_SCHEMES=0x4E -DCOMMONACK_BARRING -DCOMMONACK_BACKOFF -DCOMMONACK_SLOW_RADIO",
        "-DCOMMONACK_BARRING=0",
        "-DCOMMONACK_BACKOFF=0",
        "-DCOMMONACK_SLOW_RADIO=0",
        "-DCOMMONACK_DOWNLINKS=0",
        "-DCOMMONACK_WINDOW=(16+16)",
        "-DCOMMONACK_WINDOW=7u",
    ],
)
def test_a_caller_links_only_with_the_librarys_settings(tmp_path, default_library, settings):
    set_library = compile_library(tmp_path, settings)
    for library, own, other in [(default_library, "", settings), (set_library, settings, "")]:
        assert "commonack_init_window" in link_caller(tmp_path, library, other).stderr
        assert link_caller(tmp_path, library, own).returncode == 0
        output_of(tmp_path / "a.out")


@pytest.mark.parametrize(
    "compiler", ["cc -std=c99", "c++ -xc++ -std=c++11", "c++ -xc++ -std=c++20"]
)
def test_the_manuals_examples_compile_cleanly(tmp_path, compiler):
    require(compiler.split()[0])
    blocks = re.findall(r"```c\n(.*?)```", (ROOT / "docs/c-device.md").read_text(), re.DOTALL)
    firmware = """
        #include <commonack.h>
        void encrypt_block(void *, commonack_key, uint8_t *);
        void report(void *, const uint8_t *, uint64_t, commonack_outcome);
        uint32_t now(void), uplink_ms(void *, size_t);
        size_t radio_receive(uint8_t *, uint32_t), lora_receive(uint8_t *, uint32_t);
        void radio_send(const uint8_t *, size_t), lora_send(int, const uint8_t *, size_t);
        void sleep_for(uint32_t);
        bool keep(void *, uint32_t, const uint8_t *, size_t);
        uint8_t random_bytes[9], reading[4], frame[64], packet[64], keys[4][16];
    """
    assert len(blocks) == 3
    (tmp_path / "main.c").write_text(f"{firmware}\nvoid run(void) {{\n{''.join(blocks)}}}\n")
    output_of(*compiler.split(), "-c", *STRICT, "main.c", cwd=tmp_path)


def test_the_library_compiles_cleanly_with_a_16_bit_int(tmp_path):
    require("avr-gcc")
    options = ["-mmcu=atmega328p", "-std=c99", "-Os", "-Wshadow", "-c"]
    assert output_of("avr-gcc", *options, *STRICT, *SOURCES, cwd=tmp_path) == ""


@pytest.mark.parametrize("way", ["add_subdirectory", "FetchContent"])
def test_a_cmake_project_takes_it_with_its_own_settings(tmp_path, way):
    require("cmake", "c++")
    if way == "add_subdirectory":
        take = f"add_subdirectory({shutil.copytree(C_ROOT, tmp_path / 'vendor')} commonack)"
    else:
        clone = windows_clone(tmp_path / "clone")
        commit = output_of("git", "rev-parse", "HEAD", cwd=clone).strip()
        source = f"GIT_REPOSITORY {clone} GIT_TAG {commit} SOURCE_SUBDIR device/c"
        take = f"""
            include(FetchContent)
            FetchContent_Declare(commonack {source})
            FetchContent_MakeAvailable(commonack)"""
    (tmp_path / "main.cpp").write_text(CALLER)
    (tmp_path / "CMakeLists.txt").write_text(f"""
        cmake_minimum_required(VERSION 3.18)
        project(firmware C CXX)
        set(COMMONACK_SCHEMES 0x40)
        set(COMMONACK_BARRING ON)
        {take}
        add_executable(firmware main.cpp)
        target_link_libraries(firmware commonack::device)
    """)
    output_of("cmake", "-Werror=dev", "-S", tmp_path, "-B", tmp_path / "b", "-DCOMMONACK_WINDOW=3")
    output_of("cmake", "--build", tmp_path / "b")
    assert output_of(tmp_path / "b/firmware") == "3 1"


def test_the_manifests_have_every_source_and_the_projects_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert json.loads((C_ROOT / "library.json").read_text())["version"] == version
    assert f"\nversion={version}\n" in (C_ROOT / "library.properties").read_text()
    assert f" VERSION {version} " in (C_ROOT / "CMakeLists.txt").read_text()
    listed = re.findall(r"/src/(\w+\.c)", (C_ROOT / "sources.cmake").read_text())
    assert listed == [source.name for source in SOURCES]


def test_a_c_header_has_the_key_files_values_and_is_never_overwritten(tmp_path, key_file):
    require("cc")
    export = ["keys", "device", "--key-file", key_file, "--id", 2**64 - 1]
    commonack(*export, "--c-header", header := tmp_path / "device_keys.h")
    assert header.stat().st_mode & 0o777 == 0o600
    assert "never overwritten" in commonack(*export, "--c-header", header, status=2).stderr
    (tmp_path / "main.c").write_text("""
        #include <stdio.h>
        #include "device_keys.h"
        int main(void) {
            unsigned char keys[3][16] = COMMONACK_DEVICE_KEYS;
            printf("%llx", COMMONACK_DEVICE_ID);
            for (int i = 0; i < 48; i++) printf("%02x", keys[i / 16][i % 16]);
        }
    """)
    output_of("cc", *STRICT, "main.c", cwd=tmp_path)
    file = json.loads(commonack(*export).stdout)
    names = "device", "uplink_key", "token_key", "group_key"
    assert output_of(tmp_path / "a.out") == "".join(file[name] for name in names)
