"""The formulas, against the paper's equations as written, in 120-digit arithmetic."""

import math

import numpy as np
import pytest
from mpmath import mp, mpf

from commonack import InputError
from commonack.schemes import SCHEMES
from commonack_lab import theory

SIZES = [(k, n) for k in (1, 100, 2500) for n in (2**32, 2**64)]


@pytest.fixture(autouse=True)
def _many_digits():
    with mp.workdps(120):
        yield


def close(expected, rel=1e-9):
    return pytest.approx(float(expected), rel=rel, abs=0)


def log2_binomial(n, k):
    return mp.log(mp.binomial(n, k), 2)


def papers_failure(ul, dl, fp, fn, max_tx):
    ul, dl, fp, fn = map(mpf, (ul, dl, fp, fn))
    if max_tx == math.inf:
        return 1 - (1 - ul) * (1 - fn) / (1 - fn - ul * (1 - fn - fp))
    wrong_on_success, wrong_on_failure = 1 - (1 - dl) * (1 - fn), (1 - dl) * fp
    again = ul * (1 - wrong_on_failure) + (1 - ul) * wrong_on_success
    return 1 - (1 - ul) * (1 - wrong_on_success) * (1 - again**max_tx) / (1 - again)


def test_the_exported_names():
    assert set(theory.__all__) == {
        *("error_free_bits", "lower_bound_bits", "lower_bound_bits_with_fn", "upper_bound_bits"),
        *("scheme_bits", "error_rates", "ErrorRates", "rank_failure_probability"),
        *("poisson", "Moments", "mean_fp_bound", "chebyshev_bound", "chernoff_bound"),
        *("exceedance_probability", "bits_for_mean_fp", "bits_for_exceedance"),
        *("failure_probability", "transmissions_for", "transmissions_near_limit"),
        *("outage_probability", "operating_point", "OperatingPoint"),
    }


@pytest.mark.parametrize(("k", "n"), SIZES)
def test_the_error_free_bound(k, n):
    exact = mp.ceil(log2_binomial(n, k) - mpf("1e-50"))
    assert theory.error_free_bits(k, n=n) == theory.scheme_bits("enum", k, n=n) == exact
    assert k * math.log2(n / k) <= exact <= theory.scheme_bits("concat", k, n=n)


@pytest.mark.parametrize(
    ("k", "n", "fp"), [(*size, "0.01") for size in SIZES] + [(100, 2**64, "1e-15")]
)
def test_the_bounds_with_errors(k, n, fp):
    fp, fn = mpf(fp), mpf("0.07")
    acknowledged, missed = int(fp * n), int(fn * k + mpf("1e-50"))
    covered = log2_binomial(acknowledged, k)
    upper = log2_binomial(n, k) - covered + mp.log(1 + covered * mp.log(2), 2)
    lower = k * mp.log(1 / fp, 2) - (1 - fp) * k**2 / (fp * n + (1 - fp) * k) / mp.log(2)
    served = k * mp.binomial(acknowledged + k, k - missed) * mp.binomial(n, missed)
    with_fn = log2_binomial(n, k) - mp.log(served, 2)
    arguments = k, float(fp)
    assert theory.upper_bound_bits(*arguments, n=n) == close(upper)
    assert theory.lower_bound_bits(*arguments, n=n) == close(lower)
    assert theory.lower_bound_bits_with_fn(*arguments, 0.07, n=n) == close(with_fn)

    loose_upper = k * mp.log(mp.e / fp, 2) + mp.log(1 + k * mp.log(n * fp / k), 2)
    share = fp + mpf(k) / n
    loose_lower = k * mp.log(1 / share, 2) - k * mp.log(mp.e / (1 - fn), 2) - mp.log(k, 2)
    loose_lower -= fn * k * mp.log((1 - fn) / (fn * share), 2)
    assert theory.upper_bound_bits(*arguments, n=n, closed_form=True) == close(loose_upper)
    assert theory.lower_bound_bits_with_fn(*arguments, 0.07, n=n, closed_form=True) == close(
        loose_lower
    )
    assert loose_lower < with_fn < upper < loose_upper
    assert lower < upper


@pytest.mark.parametrize("fp", [0.01, 1e-15])
def test_each_schemes_length_gives_the_rate_asked_for(fp):
    k = 100
    each = {
        "le": mp.ceil(mp.log(1 / mpf(fp), 2)),
        "hash": mp.ceil(-mp.log(1 - (1 - mpf(fp)) ** (mpf(1) / k), 2)),
    }
    for scheme, bits in each.items():
        assert theory.scheme_bits(scheme, k, fp) == k * bits
        assert theory.error_rates(scheme, k, int(k * bits)).fp <= fp
        assert theory.error_rates(scheme, k, int(k * bits) - 1).fp > fp
    assert theory.error_rates("hash", k, k * 57).fp == close(1 - (1 - mpf(2) ** -57) ** k)
    for exact in ("bound", "ribbon"):
        assert theory.error_rates(exact, k, theory.scheme_bits(exact, k, fp)).fp == close(fp)
    assert theory.error_rates("bloom", k, theory.scheme_bits("bloom", k, fp)).fp == close(fp, 0.02)


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize(("k", "bits"), [(0, 8), (1, 32), (7, 64), (100, 696), (333, 9712)])
def test_the_formulas_are_those_of_the_real_frames(name, k, bits):
    scheme = SCHEMES[name]
    fp, fn = theory.error_rates(name, k, bits)
    # A ribbon's frame states its extra plane's share to 24 bits.
    assert fp == close(scheme.false_positive_rate(k, bits), 1e-7)
    assert fn == close(max(k - scheme.fit(bits, 32), 0) / max(k, 1))


def test_a_scheme_of_the_callers_own():
    k = {0: 0.5, 10: 0.25, 20: 0.25}
    assert theory.error_rates(lambda k, bits: k / bits, k, 100) == pytest.approx((0.075, 0))


def poisson_mean(mean, term):
    return mp.fsum(
        mp.exp(-mean) * mpf(mean) ** k / mp.factorial(k) * term(k) for k in range(1, 900)
    )


@pytest.mark.parametrize(("mean", "bits"), [(0.5, 8), (100, 1329), (100, 2600), (100, 5600)])
def test_a_random_k_and_the_three_propositions(mean, bits):
    k, fp = theory.poisson(mean), 1e-4
    limit = bits / mp.log(1 / mpf(fp), 2)
    mean_fp = theory.error_rates("bound", k, bits).fp
    assert mean_fp == close(poisson_mean(mean, lambda k: mpf(2) ** (-mpf(bits) / k)))
    bound = mpf(2) ** (-mpf(bits) / mean) + mpf("2.66") * mean / bits**2
    assert mean_fp < theory.mean_fp_bound(bits, mean, mean) == close(bound)

    exceeds = theory.exceedance_probability(bits, fp, k)
    exact = float(poisson_mean(mean, lambda k: k > limit))
    assert exceeds == pytest.approx(exact, rel=1e-9, abs=1e-55)
    eta = limit / mean
    chernoff = (mp.exp(eta - 1) / eta**eta) ** mean
    assert exceeds <= theory.chernoff_bound(bits, fp, mean) == close(chernoff)
    chebyshev = min(mean / (limit - mean) ** 2, 1)
    assert exceeds <= theory.chebyshev_bound(bits, fp, mean, mean) == close(chebyshev)


def test_a_frame_too_short_for_the_mean_has_no_useful_bound():
    assert theory.chebyshev_bound(500, 1e-4, 100, 100) == theory.chernoff_bound(500, 1e-4, 100) == 1


@pytest.mark.parametrize(("fp", "delta"), [(0.01, 0.05), (1e-15, 1e-15)])
def test_both_rules_find_the_smallest_b(fp, delta):
    k, known, independent = theory.poisson(100), theory.Moments(100, 100), theory.Moments(100)
    rules = [
        (theory.bits_for_mean_fp(fp, k), fp, lambda b: theory.error_rates("bound", k, b).fp),
        (theory.bits_for_mean_fp(fp, known), fp, lambda b: theory.mean_fp_bound(b, 100, 100)),
        (
            theory.bits_for_mean_fp(fp, k, scheme="le"),
            fp,
            lambda b: theory.error_rates("le", k, b).fp,
        ),
        (
            theory.bits_for_exceedance(fp, delta, k),
            delta,
            lambda b: theory.exceedance_probability(b, fp, k),
        ),
        (
            theory.bits_for_exceedance(fp, delta, known),
            delta,
            lambda b: theory.chebyshev_bound(b, fp, 100, 100),
        ),
        (
            theory.bits_for_exceedance(fp, delta, independent),
            delta,
            lambda b: theory.chernoff_bound(b, fp, 100),
        ),
    ]
    for bits, target, value in rules:
        assert value(bits) <= target < value(bits - 1)
    assert theory.bits_for_mean_fp(fp, 100) == math.ceil(100 * math.log2(1 / fp))


@pytest.mark.parametrize("max_tx", [1, 2, 15, 10**9, math.inf])
@pytest.mark.parametrize(
    "rates",
    [
        (0.1, 0.05, 0.01, 0.3),
        (0.1, 0, 1e-14, 0),
        (1e-15, 1e-16, 1e-3, 1e-17),
        (1 - 1e-9, 0.5, 1e-12, 0),
    ],
)
def test_the_failure_probability(rates, max_tx):
    named = dict(zip(("ul", "dl", "fp", "fn"), rates, strict=True))
    assert theory.failure_probability(**named, max_tx=max_tx) == close(
        papers_failure(*rates, max_tx)
    )


@pytest.mark.parametrize("max_tx", [3, math.inf])
def test_perfect_and_dead_channels(max_tx):
    assert theory.failure_probability(ul=0, dl=0, fp=1, max_tx=max_tx) == 0
    for dead in ({"ul": 1, "dl": 0}, {"ul": 0, "dl": 1}, {"ul": 0, "dl": 0, "fn": 1}):
        assert theory.failure_probability(**dead, max_tx=max_tx) == 1


@pytest.mark.parametrize(
    ("target", "rates"),
    [(0.5, (0.1, 0.1, 0, 0)), (0.002, (0.1, 0.3, 0.01, 0.2)), (1e-15, (0.2, 0.1, 1e-15, 0))],
)
def test_the_transmissions_needed(target, rates):
    named = dict(zip(("ul", "dl", "fp", "fn"), rates, strict=True))
    needed = theory.transmissions_for(target, **named)
    assert papers_failure(*rates, needed) <= target < papers_failure(*rates, needed - 1)
    if named["fp"]:
        near = theory.transmissions_near_limit(0.01, **named)
        limit = 1.01 * papers_failure(*rates, math.inf)
        assert papers_failure(*rates, near) <= limit < papers_failure(*rates, near - 1)


def test_a_target_that_is_met_exactly_needs_no_further_transmission():
    needed = [theory.transmissions_for(10.0**-n, ul=0.1, dl=0) for n in range(1, 16)]
    assert needed == list(range(1, 16))


@pytest.mark.parametrize(("bits", "snr_db", "antennas"), [(696, -5, 64), (200, -5, 64), (8, 99, 1)])
def test_the_outage_probability(bits, snr_db, antennas):
    needed = (mpf(2) ** (mpf(bits) / 2048) - 1) * antennas / mpf(10) ** (mpf(snr_db) / 10)
    exact = mp.gammainc(antennas, 0, needed, regularized=True)
    assert theory.outage_probability(bits, snr_db=snr_db, antennas=antennas) == close(exact)


@pytest.mark.parametrize("scheme", ["le", "hash", "enum"])
@pytest.mark.parametrize("k", [30, {5: 0.9, 200: 0.1}])
def test_the_joint_choice_is_the_best_of_all_lengths(scheme, k):
    setting = {"ul": 0.2, "max_tx": 4, "snr_db": 0, "antennas": 2, "symbols": 300, "n": 2**64}
    every = [theory.operating_point(scheme, k, bits=b, **setting) for b in range(8, 2000, 8)]
    assert theory.operating_point(scheme, k, **setting) == min(every, key=lambda p: p.failure)


def test_numpy_numbers_do_not_overflow():
    assert theory.error_free_bits(np.int32(100), n=np.int64(2**62)) == theory.error_free_bits(
        100, n=2**62
    )
    assert theory.upper_bound_bits(100, np.float64(0.01)) == theory.upper_bound_bits(100, 0.01)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: theory.error_free_bits(5, n=4), "k: must be from 0 to 4"),
        (lambda: theory.error_free_bits(1.5), "k: must be a whole number"),
        (lambda: theory.lower_bound_bits(5, 0), "fp: must be from"),
        (lambda: theory.lower_bound_bits_with_fn(5, 0.5, 0), "only below 0.5"),
        (lambda: theory.upper_bound_bits(100, 1e-9), "use error_free_bits"),
        (lambda: theory.scheme_bits("le", 5), "fp: must be from"),
        (lambda: theory.scheme_bits("lee", 5, 0.1), "choose from bound, ribbon"),
        (lambda: theory.error_rates("le", {1: 0.5}, 8), "add up to 1"),
        (lambda: theory.error_rates("le", 5, math.nan), "bits: must be from"),
        (lambda: theory.bits_for_mean_fp(0.1, theory.Moments(5), scheme="le"), "cover only"),
        (lambda: theory.bits_for_mean_fp(1e-40, theory.Moments(5)), "no B up to"),
        (lambda: theory.failure_probability(ul=2, dl=0, max_tx=1), "ul: must be from 0 to 1"),
        (lambda: theory.failure_probability(ul=0, dl=0, max_tx=0), "max_tx: must be from 1"),
        (lambda: theory.transmissions_for(1e-4, ul=0.1, dl=0, fp=0.01), "below 0.00111"),
        (lambda: theory.transmissions_near_limit(0.1, ul=0.1, dl=0, fp=0), "the limit is 0"),
    ],
)
def test_an_argument_outside_a_formulas_range_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
