"""`check_scheme`, on the example and on faulty variants of it."""

import importlib
import random
import sys

import pytest

from commonack import check_scheme
from tests.c.building import output_of
from tests.support import ROOT


@pytest.fixture
def sound():
    return importlib.import_module("commonack_example_plugin").PartitionedBloom()


@pytest.mark.slow
def test_the_examples_own_test_passes():
    program = "import test_scheme; test_scheme.test_the_scheme_keeps_its_word(); print('passed')"
    assert output_of(sys.executable, "-c", program, cwd=ROOT / "examples/plugin") == "passed\n"


def with_decode(change):
    return lambda sound: {"decode": lambda payload, k: change(payload, *sound.decode(payload, k))}


NOISE = random.Random(1)
FAULTS = {
    "a rate that trusts the sender": (
        with_decode(lambda payload, holds, rate: (holds, min(rate, 0.9))),
        "states a false-positive rate of 0.9 for the payload ff, but 1500 of 1500",
    ),
    "a special payload that passes all": (
        with_decode(lambda payload, holds, rate: (lambda i: not any(payload) or holds(i), rate)),
        "rate of 0 for the payload 00",
    ),
    "a rate that is out of range": (
        with_decode(lambda payload, holds, rate: (holds, rate if any(payload) else -1)),
        "states a rate of -1",
    ),
    "a crash on a strange payload": (
        with_decode(lambda payload, holds, rate: (holds, rate + 0 / max(payload))),
        "it raised ZeroDivisionError",
    ),
    "a false negative": (
        lambda sound: {"encode": lambda items, bits: sound.encode(items[:1] * len(items), bits)},
        "not acknowledged",
    ),
    "a short payload": (lambda sound: {"encode": lambda items, bits: b""}, "gave 0 bytes"),
    "a random payload": (
        lambda sound: {"encode": lambda items, bits: NOISE.randbytes(bits // 8)},
        "two payloads for one input",
    ),
    "a hopeful formula": (
        lambda sound: {"false_positive_rate": lambda k, b: sound.false_positive_rate(k, b) / 3},
        "the formula gives .* items pass",
    ),
}


@pytest.mark.parametrize(("methods", "problem"), FAULTS.values(), ids=FAULTS)
def test_a_faulty_scheme_fails_with_its_case(sound, methods, problem):
    faulty = type(sound)()
    vars(faulty).update(methods(sound))
    with pytest.raises(AssertionError, match=rf"at K = \d+ and \d+ bits, .*{problem}"):
        check_scheme(faulty)
