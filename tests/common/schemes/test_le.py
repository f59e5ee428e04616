"""The built-in arithmetic against the galois package."""

import random
import sys

import galois
import pytest

from commonack import InputError, decode_ack, encode_ack
from commonack.schemes import le

DEGREES = range(1, 33)


@pytest.mark.parametrize("b", DEGREES)
def test_each_polynomial_is_primitive(b):
    polynomial = galois.Poly([int(bit) for bit in f"{le.POLYNOMIALS[b]:b}"])
    assert polynomial.degree == b
    assert polynomial.is_primitive()


@pytest.mark.parametrize("b", DEGREES)
def test_galois_gives_identical_acks_at_every_b(b):
    rng = random.Random(b)
    for round in range(40 if b <= 3 else 3):
        k = rng.choice([8, 16, 24])
        ids = rng.sample(range(2**32), k)
        data = encode_ack(ids, bits=k * b, scheme="le", round=round)
        assert data == encode_ack(ids, bits=k * b, scheme="le", round=round, solver="galois")
        ack = decode_ack(data)
        assert ack.false_positive_rate == 2**-b
        assert all(item in ack for item in ids)


@pytest.mark.parametrize("bits", [104, 696, 3200])
@pytest.mark.slow
def test_compiled_galois_gives_identical_acks(bits):
    builtin = encode_ack(range(100), bits=bits, scheme="le")
    assert encode_ack(range(100), bits=bits, scheme="le", solver="galois") == builtin


@pytest.mark.parametrize("b", [1, 2, 8, 17, 32])
def test_both_solvers_agree_on_singular_equations(b):
    rng, k = random.Random(b), 6
    results = []
    for _ in range(40):
        # Zero columns and repeated rows make free unknowns; a changed right side, a contradiction.
        keep = sum(((1 << b) - 1) << j * b for j in range(k + 1) if rng.random() < 0.9)
        distinct = [rng.getrandbits((k + 1) * b) & keep for _ in range(3)]
        rows = [rng.choice(distinct) for _ in range(k)]
        rows[0] ^= rng.getrandbits(1) << k * b
        results.append(le.solve(rows, b))
        assert results[-1] == le.solve_with_galois(rows, b)
    assert None in results
    assert any(results)


def test_encoding_never_fails_at_one_bit_for_each_item():
    # With 16 tries for full rank, about 13 of these rounds would fail.
    for round in range(3000):
        ack = decode_ack(encode_ack(range(16), bits=16, scheme="le", round=round))
        assert all(item in ack for item in range(16))


def test_a_missing_galois_is_explained(monkeypatch):
    le._warm_up_galois.cache_clear()
    monkeypatch.setitem(sys.modules, "galois", None)
    with pytest.raises(InputError, match="pip install galois"):
        encode_ack([1], bits=8, scheme="le", solver="galois")
