"""The compiled kernel gives the Python's bytes and answers, and refuses bad arguments."""

import os
import random
import signal
import sys
import threading
from unittest import mock

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from commonack import decode_ack, encode_ack, kernel
from commonack.schemes import SCHEMES, decode_payload
from commonack.wire.frame import MAX_K, FrameHeader
from tests.common.kernel.builds import in_python, needs_kernel
from tests.support import commonack

pytestmark = needs_kernel

ITEMS = st.integers(0, 2**64 - 1) | st.binary(max_size=70)
ROUNDS = st.integers(0, 2**40 - 1)
NAMES = st.sampled_from(["ribbon", "le"])


def assert_same_encoding(items, **options):
    compiled = encode_ack(items, **options)
    with in_python():
        assert encode_ack(items, **options) == compiled
    return compiled


@given(scheme=NAMES, items=st.sets(ITEMS, max_size=40), size=st.integers(5, 200), round=ROUNDS)
@settings(max_examples=300)
def test_any_items_get_the_same_payload(scheme, items, size, round):
    ack = decode_ack(assert_same_encoding(items, bits=8 * size, scheme=scheme, round=round))
    assert all(item in ack for item in items)


@pytest.mark.parametrize("k", [1, 7, 8, 9, 135, 136, 137, 300, 1024, 1025, 3000])
def test_ribbon_is_the_same_at_every_edge_of_its_shapes(k):
    rng = random.Random(k)
    for round in range(3000 // k + 3 if k > 100 else 300):
        bits = 8 * rng.randint(1, 1 + rng.choice([k // 8, k, 5 * k]))
        items = [rng.randbytes(16) for _ in range(k)]
        assert items[-1] in decode_ack(assert_same_encoding(items, bits=bits, round=round))


@pytest.mark.slow
def test_ribbon_is_the_same_in_its_late_variants():
    items, late = list(range(200)), {}
    for round in range(20_000):
        variant, _ = SCHEMES["ribbon"].encode(items, 1112, round)
        late.setdefault(variant, round)
    assert {0, 23, 24, 48, 50} <= late.keys()
    for round in late.values():
        assert_same_encoding(items, bits=1112, round=round)


@pytest.mark.parametrize("b", range(1, 33))
def test_le_is_the_same_in_every_field(b):
    for round, k in enumerate([8, 8, 8, 16, 64, 72]):
        assert_same_encoding(range(k), bits=k * b, scheme="le", round=round)


@given(
    scheme=NAMES,
    payload=st.binary(min_size=1, max_size=400),
    k=st.integers(1, 40) | st.integers(1, MAX_K),
    variant=st.integers(0, 63),
    round=ROUNDS,
    items=st.lists(ITEMS, min_size=8, max_size=8),
)
@example("ribbon", bytes(range(150)), 700, 3, 0, list(range(60)))
@example("le", bytes(range(150)), 700, 3, 0, list(range(60)))
@settings(max_examples=400)
def test_any_payload_acknowledges_the_same_items(scheme, payload, k, variant, round, items):
    k = min(k, SCHEMES[scheme].fit(8 * len(payload), 32))
    ack = decode_payload(FrameHeader(SCHEMES[scheme].code, round, k, variant), payload)
    compiled = [item in ack for item in items]
    with in_python():
        assert [item in ack for item in items] == compiled


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("encode_ribbon", ([], 8, 0)),
        ("encode_ribbon", ([1], 12, 0)),
        ("encode_ribbon", ([1], 2**40, 0)),
        ("encode_ribbon", ([1], 8, -1)),
        ("encode_ribbon", ([1, -1], 8, 0)),
        ("encode_ribbon", ([1, "a"], 8, 0)),
        ("encode_ribbon", ([1] * (MAX_K + 1), 8, 0)),
        ("encode_le", (list(range(9)), 8, 0)),
        ("is_in_ribbon", (b"", 1, 0, 0, 1)),
        ("is_in_ribbon", (b"a", 0, 0, 0, 1)),
        ("is_in_ribbon", (b"a", 1, 64, 0, 1)),
        ("is_in_le", (b"a", 9, 0, 0, 1)),
        ("is_in_le", (b"a", 1, 0, 0, 2**64)),
    ],
)
def test_a_bad_argument_raises(name, arguments):
    with pytest.raises((ValueError, TypeError, OverflowError)):
        getattr(kernel.native, name)(*arguments)


def test_a_signal_ends_long_work():
    """Without the signal, this encoding would take minutes."""
    before = signal.signal(signal.SIGALRM, mock.Mock(side_effect=KeyError("stop")))
    signal.setitimer(signal.ITIMER_REAL, 0.2)
    try:
        with pytest.raises(KeyError, match="stop"):
            SCHEMES["le"].encode(list(range(6000)), 6000 * 32, 0)
    finally:
        signal.signal(signal.SIGALRM, before)


def test_another_thread_runs_during_an_encoding():
    """With a switch interval of an hour, only code that releases the GIL lets a thread in."""
    go, ran, interval = threading.Event(), [], sys.getswitchinterval()
    thread = threading.Thread(target=lambda: go.wait() and ran.append(True))
    sys.setswitchinterval(3600)
    try:
        thread.start()
        go.set()
        rounds = (r for r in range(5000) if encode_ack(range(10_000), bits=80_000, round=r) and ran)
        assert next(rounds, None) is not None
    finally:
        sys.setswitchinterval(interval)
        thread.join()


@pytest.mark.slow
def test_the_version_says_which_is_in_use_and_a_variable_turns_it_off():
    assert commonack("--version").stdout.endswith("\nkernel: compiled\n")
    printed = commonack("--version", env=os.environ | {"COMMONACK_PURE_PYTHON": "1"}).stdout
    assert printed.endswith("\nkernel: Python, since COMMONACK_PURE_PYTHON is set\n")
