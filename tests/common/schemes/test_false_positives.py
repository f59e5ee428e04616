"""False positives, counted on real ACKs and compared with formulas written out again here."""

import random

import pytest

from commonack import decode_ack, encode_ack
from commonack.schemes import SCHEMES
from tests.support import HASHING, assert_binomial

CASES = [
    ("ribbon", 1, 8, 2**-8),
    ("ribbon", 5, 16, 2**-3 * (1 - 1 / 5 / 2)),
    ("ribbon", 20, 88, 2**-4 * (1 - 8 / 20 / 2)),
    ("ribbon", 100, 696, 2**-6 * (1 - 96 / 100 / 2)),
    ("ribbon", 100, 40, 1 - 40 / 100 / 2),
    ("ribbon", 400, 1440, 2**-3 * (1 - 240 / 400 / 2)),
    ("le", 40, 40, 2**-1),
    ("le", 30, 104, 2**-3),
    ("le", 50, 320, 2**-6),
    ("le", 1, 8, 2**-8),
    ("bloom", 100, 200, 1 - (1 - 1 / 200) ** 100),
    ("bloom", 60, 480, (1 - (1 - 1 / 480) ** (6 * 60)) ** 6),
    ("bloom", 100, 704, (1 - (1 - 1 / 704) ** (5 * 100)) ** 5),
    ("hash", 100, 760, 1 - (1 - 2**-7) ** 100),
    ("hash", 20, 208, 1 - (1 - 2**-10) ** 20),
]


def draw(kind, rng, count):
    if kind == "consecutive":
        start = rng.randrange(1000)
        return list(range(start, start + count))
    if kind == "bytes":
        return [rng.randbytes(16) for _ in range(count)]
    return rng.sample(range(2**32), count)


@pytest.mark.parametrize("kind", ["random", "consecutive", "bytes"])
@pytest.mark.parametrize(("scheme", "k", "bits", "formula"), CASES)
@pytest.mark.slow
def test_measured_rate_matches_the_formula(scheme, k, bits, formula, kind):
    assert SCHEMES[scheme].false_positive_rate(k, bits) == pytest.approx(formula)
    rng = random.Random(f"{scheme} {k} {kind}")
    rounds, probes = 300, 100
    hits = by_contents = 0
    for round in range(rounds):
        ids = draw(kind, rng, k + probes)
        ack = decode_ack(encode_ack(ids[:k], bits=bits, scheme=scheme, round=round))
        hits += sum(other in ack for other in ids[k:])
        by_contents += ack.false_positive_rate / rounds
    assert_binomial(hits, rounds * probes, by_contents)
    assert_binomial(hits, rounds * probes, formula)


@pytest.mark.parametrize("scheme", HASHING)
@pytest.mark.parametrize("step", [1, 256, 2**32])
@pytest.mark.slow
def test_a_false_positive_says_nothing_about_the_next_round(scheme, step):
    members, others = range(32), range(32, 432)
    bits = {"ribbon": 80, "le": 64, "bloom": 96, "hash": 224}[scheme]
    repeats = trials = expected = 0
    before = []
    for round in range(0, 100 * step, step):
        ack = decode_ack(encode_ack(members, bits=bits, scheme=scheme, round=round))
        now = {other for other in others if other in ack}
        repeats += len(now.intersection(before))
        trials += len(before)
        expected += len(before) * ack.false_positive_rate
        before = now
    assert trials > 5000
    assert_binomial(repeats, trials, expected / trials)


def test_the_bloom_formula_is_not_the_papers_rounded_one():
    assert SCHEMES["bloom"].false_positive_rate(100, 1000) == pytest.approx(0.0082, abs=5e-5)
