"""The C library by itself: the vectors under the sanitizers, a short fuzz, and its size."""

import re
from functools import cache
from itertools import product

import pytest

from tests.c.building import C_ROOT, output_of
from tests.support import VECTOR_FILES, VECTORS


@pytest.mark.parametrize(
    ("file", "checks"), list(zip(VECTOR_FILES, (500, 40, 70, 60), strict=True))
)
def test_it_agrees_with_the_conformance_vectors(build, file, checks):
    passed = re.fullmatch(r"(\d+) passed, 0 failed\n", output_of(build("vectors"), file))
    assert int(passed[1]) > checks


def test_a_short_fuzz_from_the_vectors_finds_nothing(build, tmp_path):
    for index, vector in enumerate(VECTORS["frames"] + VECTORS["announcements"]):
        frame = bytes.fromhex(vector["hex"])
        (tmp_path / str(index)).write_bytes((0x1800 | len(frame)).to_bytes(2) + b"\0" + frame)
    # A frame, a poll that follows it, and a downlink message that answers the poll. The fuzzer's
    # cipher takes tags of zeros. The lengths vary, since an input's length chooses its settings.
    opening = bytes.fromhex("2013 00 66 0000000001 00000064 00") + bytes(8)
    for size in range(6):
        message = bytes.fromhex("68 0000002a 0002 00000007") + bytes(size + 12)
        (tmp_path / f"message{size}").write_bytes(opening + bytes([0, len(message), 0]) + message)
    options = ["-runs=20000", "-seed=1", f"-artifact_prefix={tmp_path}/"]
    assert "Done 20000 runs" in output_of(build("fuzz"), *options, tmp_path)


@pytest.mark.parametrize("options", list(product("01", repeat=4)), ids="".join)
def test_the_example_builds_with_any_of_the_options(build, tmp_path, options):
    build("device")
    names = ("BARRING", "BACKOFF", "SLOW_RADIO", "DOWNLINKS")
    flags = " ".join(f"-DCOMMONACK_{name}={on}" for name, on in zip(names, options, strict=True))
    output_of("make", "-C", C_ROOT, f"BUILD={tmp_path}", f"CFLAGS={flags}")
    assert (tmp_path / "device").exists()


def deepest_stack(image):
    """In bytes, from the machine code, so that the compiler's helpers count. Callbacks don't."""
    code = output_of("arm-none-eabi-objdump", "-d", image)
    functions = dict(re.findall(r"<([\w.]+)>:\n(.*?)(?:\n\n|\Z)", code, re.DOTALL))

    @cache
    def depth(name):
        body = functions[name]
        assert not re.search(r"\t(add|mov)\tsp, r", body)
        pushed = sum(4 * len(names.split(",")) for names in re.findall(r"push\t\{(.*)\}", body))
        reserved = sum(map(int, re.findall(r"sub\tsp, #(\d+)", body)))
        callees = set(re.findall(r"\tb[\w.]*\t\w+ <([\w.]+)", body)) - {name}
        return pushed + reserved + max(map(depth, callees), default=0)

    return max(map(depth, functions))


@pytest.mark.parametrize(
    ("name", "most_code", "most_state", "most_stack"),
    [
        # The first three limits are tight, so that downlinks cost nothing when left out.
        ("m0.elf", 5884, 192, 300),
        ("m0-pacing.elf", 6296, 200, 300),
        ("m0-radio.elf", 8304, 224, 300),
        ("m0-downlinks.elf", 7500, 256, 448),
        ("m0-all.elf", 10240, 288, 448),
    ],
)
def test_with_only_ribbon_it_fits_a_cortex_m0(build, name, most_code, most_state, most_stack):
    image = build(name)
    code, data, state = map(int, output_of("arm-none-eabi-size", image).split()[6:9])
    stack, symbols = deepest_stack(image), output_of("arm-none-eabi-nm", image)
    print(f"{code} bytes of code, {data + state} of state and {stack} of stack")
    assert {"commonack_receive", "commonack_submit", "commonack_init"} <= set(symbols.split())
    assert ("commonack_ask" in symbols) == (name in ("m0-downlinks.elf", "m0-all.elf"))
    assert "malloc" not in symbols
    assert code <= most_code
    assert data + state <= most_state
    assert 100 < stack <= most_stack
