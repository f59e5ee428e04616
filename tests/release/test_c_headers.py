"""What a release's C headers declared still means the same."""

import re
import subprocess

import pytest

from commonack import load_key
from tests.c.building import C_ROOT, output_of, require
from tests.release.releases import only, since
from tests.support import commonack

# The header calls the fields of these structures private, and these constants serve only them.
PRIVATE = {"commonack_message", "commonack_device", "COMMONACK_SPANS"}
SHOW_KEYS = """
#include <stdio.h>
#include <commonack.h>
#include "keys.h"
static const uint8_t keys[3][16] = COMMONACK_DEVICE_KEYS;
static void show(commonack_key key) {
    for (int i = 0; i < 16; i++) printf("%02x", keys[key][i]);
    puts("");
}
int main(void) {
    printf("%d %llu\\n", COMMONACK_KEYS_VERSION, COMMONACK_DEVICE_ID);
    show(COMMONACK_UPLINK_KEY);
    show(COMMONACK_TOKEN_KEY);
    show(COMMONACK_GROUP_KEY);
}
"""


def printed_by(source, folder, library):
    require("cc")
    (folder / "main.c").write_text(source)
    options = "-Wall", "-Werror", f"-I{library}/include"
    output_of("cc", *options, "-o", folder / "main", folder / "main.c")
    return subprocess.check_output([folder / "main"], text=True)


def user_of(header):
    """A program that declares each public function again, and prints each constant and field.

    It doesn't compile with a header that lacks one of them, or gives a function another type.
    """
    text = re.sub(r"/\*.*?\*/", "", header.partition("/* The rest is private")[0], flags=re.DOTALL)
    functions = re.findall(r"^(\w+ (commonack_\w+)\(.*?\);)", text, re.MULTILINE | re.DOTALL)
    values = sorted(set(re.findall(r"COMMONACK_\w+", text)) - PRIVATE - {"COMMONACK_H"})
    for body, name in re.findall(r"typedef struct \{(.*?)\} (\w+);", text, re.DOTALL):
        # A pointer to a function loses its parameters, which are no fields.
        plain = re.sub(r"\(\*(\w+)\)\(.*?\)", r"\1", body, flags=re.DOTALL)
        if name not in PRIVATE:
            values += [f"sizeof(({name} *)0)->{n}" for n in re.findall(r"(\w+)[,;]", plain)]
    assert len(functions) >= 10
    # commonack_init is a macro that stands for a function, so only its declaration is repeated.
    values += [f"sizeof &{name}" for _, name in functions if name != "commonack_init"]
    declarations = [declaration for declaration, _ in functions]
    lines = [f'printf("{one} %lld\\n", (long long)({one}));' for one in values]
    includes = ["#include <stdio.h>", "#include <commonack.h>"]
    return "\n".join([*includes, "int main(void) {", *lines, "}", *declarations, ""])


def test_its_functions_constants_and_fields_are_the_same(tmp_path, release):
    library = release / "device/c"
    program = user_of((library / "include/commonack.h").read_text())
    released = printed_by(program, tmp_path, library)
    assert {"COMMONACK_RIBBON 6", "sizeof((commonack_config *)0)->id 8"} < {*released.splitlines()}
    assert printed_by(program, tmp_path, C_ROOT) == released


@only(*since("0.2.0"))
@pytest.mark.slow
def test_its_header_of_keys_gives_firmware_the_same_keys_as_todays(tmp_path, files):
    key = load_key(files / "device.json")
    expected = ["1 42", key.uplink.hex(), key.token.hex(), key.group.hex()]
    assert printed_by(SHOW_KEYS, files, C_ROOT).splitlines() == expected
    options = "--key-file", files / "root.json", "--id", 42, "--c-header"
    commonack("keys", "device", *options, tmp_path / "keys.h")
    assert printed_by(SHOW_KEYS, tmp_path, C_ROOT).splitlines() == expected
