import random
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from commonack import decode_ack, encode_ack, kernel
from commonack.schemes import SCHEMES, ribbon
from commonack.schemes.ribbon import BAND, BandedSystem
from commonack.wire.frame import read_header


def rank(rows):
    basis = {}
    for row in rows:
        while row and row.bit_length() in basis:
            row ^= basis[row.bit_length()]
        basis[row.bit_length()] = row
    return len(basis.keys() - {0})


@given(
    columns=st.sampled_from([0, 1, 127, 128, 129, 383, 384, 385, 700]),
    load=st.sampled_from([0.3, 0.9, 1, 1.1]),
    seed=st.integers(0, 1000),
)
def test_a_banded_system_is_solved_exactly_when_plain_elimination_can(columns, load, seed):
    rng, width = random.Random(seed), min(columns, BAND)
    rows = [
        (
            min(max(rng.randint(-64, columns - 64), 0), columns - width),
            rng.getrandbits(width),
            rng.getrandbits(1),
        )
        for _ in range(int(columns * load) + 1)
    ]
    system = BandedSystem(rows, columns, 1)
    coefficients = [band << start for start, band, _ in rows]
    with_sides = [band << start + 1 | side for start, band, side in rows]
    assert (not system.conditions) == (rank(coefficients) == rank(with_sides))
    if not system.conditions:
        solution = system.solve(1)
        assert solution < 2**columns
        assert all((row & (solution << 1 | 1)).bit_count() % 2 == 0 for row in with_sides)


@pytest.mark.parametrize("k", [7, 8, 9, 135, 136, 137, 392, 393, 1024, 1025, 3000, 16383])
@pytest.mark.parametrize("per_key", [0.4, 1, 6.7, 33])
def test_no_false_negatives_at_any_size(k, per_key):
    bits = max(int(k * per_key) // 8, 1) * 8
    ack = decode_ack(encode_ack(range(k), bits=bits, round=k))
    assert (ack.scheme, ack.k) == ("ribbon", k)
    assert all(device in ack for device in range(k))


@pytest.mark.parametrize("first", [24, 48, 63])
@pytest.mark.parametrize(("k", "bits"), [(1, 8), (30, 32), (30, 200), (1000, 9712)])
def test_the_later_variants_work_too(monkeypatch, first, k, bits):
    monkeypatch.setattr(kernel, "in_use", False)
    solve = ribbon._solve_tails
    monkeypatch.setattr(
        ribbon, "_solve_tails", lambda *given: solve(*given) if given[-1] >= first else None
    )
    data = encode_ack(range(k), bits=bits)
    assert read_header(data).variant >= first
    monkeypatch.undo()
    assert all(device in decode_ack(data) for device in range(k))


@pytest.mark.parametrize(
    ("k", "bits", "rounds"), [(20, 88, 3000), (100, 696, 1000), (1000, 4560, 150)]
)
@pytest.mark.slow
def test_most_rounds_take_one_elimination_and_few_a_fallback(k, bits, rounds):
    groups = Counter(
        read_header(encode_ack(range(k), bits=bits, round=round)).variant // 24
        for round in range(rounds)
    )
    assert groups[0] > 0.8 * rounds
    assert groups[2] <= 0.01 * rounds + 4 * (0.01 * rounds) ** 0.5


def test_the_formula_is_within_six_percent_of_the_bound():
    for k in (1, 20, 33, 100, 1000, 1024):
        for bits in range(8, 32 * k, 8):
            ratio = SCHEMES["ribbon"].false_positive_rate(k, bits) / 2 ** (-bits / k)
            assert 1 - 1e-6 < ratio < 1.062
