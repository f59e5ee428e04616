"""python -m tests.fuzz SECONDS [NAME...]: fuzz each parser with atheris for that long.

An input that fails is left in .fuzz/. Once it is mended, add it to test_found.py.
"""

import logging
import os
import subprocess
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import atheris

WORK = Path(".fuzz")
COMMAND = [sys.executable, "-m", "tests.fuzz"]
# Pieces that random mutation would take long to find.
WORDS = [
    *("nan", "inf", "1e308", "1e-320", "-0", "9" * 30, "9" * 5000, "null", "true", "0x", "~x"),
    *("[" * 600, '{"a":' * 1200, "\\ud800", "\\u0000", "\ufeff", "²", "٣", "9999-12-31T23:59-23"),
]


def fuzz(name, seconds):
    packages = [
        "commonack",
        "commonack_basestation",
        "commonack_device",
        "commonack_relay",
        "commonack_cli",
    ]
    # The kernel reports its own coverage, and tracing the Python beside it would only slow it.
    traced = ["tests"] if name == "kernel" else [*packages, "commonack_lab", "tomllib", "dpkt"]
    with atheris.instrument_imports(include=traced):
        from tests.fuzz import targets

    logging.disable()
    warnings.simplefilter("error")
    corpus = WORK / name
    corpus.mkdir(parents=True, exist_ok=True)
    seeds = targets.seeds(name)
    for index, seed in enumerate([*seeds, *(word.encode() for word in WORDS)]):
        (corpus / f"seed-{index}").write_bytes(seed)
    short = [word.encode().hex("x") for word in WORDS if len(word) < 64]
    entries = "".join('"\\x' + word.replace("x", "\\x") + '"\n' for word in short)
    (WORK / "words").write_text(entries)
    flags = [f"-max_total_time={seconds}", f"-dict={WORK}/words", "-max_len=8192", "-timeout=60"]
    atheris.Setup([name, str(corpus), *flags, f"-artifact_prefix={corpus}-"], targets.TARGETS[name])
    atheris.Fuzz()


def fuzz_kernel(seconds):
    """In a new process, on a build by clang that has sanitizers and reports its coverage."""
    from tests.common.kernel.builds import sanitized

    runtime = Path(atheris.path(), "asan_with_fuzzer.so")
    with TemporaryDirectory() as folder:
        variables = sanitized(Path(folder), "clang", "address,undefined,fuzzer-no-link", runtime)
        return subprocess.run([*COMMAND, seconds, "kernel"], env=variables).returncode


def main(seconds, *names):
    if names == ("kernel",) and "asan" not in os.environ.get("LD_PRELOAD", ""):
        return fuzz_kernel(seconds)
    if len(names) == 1:
        return fuzz(names[0], seconds)
    from tests.fuzz.targets import TARGETS

    # The fuzzer ends its process, so each parser has one.
    command = [*COMMAND, seconds]
    failed = [name for name in names or TARGETS if subprocess.run([*command, name]).returncode]
    return f"failed: {', '.join(failed)}" if failed else None


sys.exit(main(*sys.argv[1:]))
