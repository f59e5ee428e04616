"""The reference values: those that the paper states, and those that follow from its formulas."""

import math

import pytest

from commonack.options import paper
from commonack_lab import theory
from commonack_lab.analysis.prediction.loads import Load, predict_run, predict_steady
from commonack_lab.theory.bounds import log2_binomial
from tests.support import network

K = theory.poisson(100)


def at_the_paper_point(scheme, **changes):
    return theory.operating_point(scheme, K, **{"ul": 0.1, "max_tx": 5, "snr_db": -5} | changes)


def assert_rounds_to(value, text):
    """To within half a unit of the last digit written."""
    digits, _, exponent = text.partition("e")
    unit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
    assert abs(value - float(text)) <= unit / 2, f"{value} is not {text}"


# Best B, ε_fp, ε_dl and failure; failure and B with 160 more bits on air; closed loop; at 0 dB.
TABLE = {
    "concat": (672, "0.000", "0.054", "0.369", "0.477", 512, "0.80", "0.0417"),
    "hash": (760, "0.514", "0.291", "0.0574", "0.0879", 600, "0.094", "2.31e-4"),
    "bloom": (704, "0.035", "0.112", "0.00417", "0.00827", 560, "0.0058", "6.81e-5"),
    "le": (696, "0.0122", "0.095", "0.00157", "0.00402", 552, "0.0023", "1.65e-5"),
    "ribbon": (688, "0.0094", "0.079", "0.00119", "0.00305", 544, "0.0016", "1.52e-5"),
    "bound": (688, "0.0090", "0.079", "0.00115", "0.00295", 544, "0.0016", "1.50e-5"),
}


@pytest.mark.parametrize("scheme", TABLE)
def test_the_paper_point(scheme):
    bits, fp, dl, failure, framed_failure, framed_bits, _, at_0_db = TABLE[scheme]
    point, framed = at_the_paper_point(scheme), at_the_paper_point(scheme, overhead_bits=160)
    assert (point.bits, framed.bits) == (bits, framed_bits)
    assert_rounds_to(point.fp, fp)
    assert_rounds_to(point.fn, "0.788" if scheme == "concat" else "0.000000")
    assert_rounds_to(point.dl, dl)
    assert_rounds_to(point.failure, failure)
    assert_rounds_to(framed.failure, framed_failure)
    assert_rounds_to(at_the_paper_point(scheme, snr_db=0).failure, at_0_db)


@pytest.mark.parametrize("scheme", TABLE)
def test_the_closed_loop_by_the_papers_formulas(scheme):
    """100 new messages a round, and K is Poisson with the mean that they and their copies give."""
    bits, *_, expected, _ = TABLE[scheme]
    mean_k = 90
    for _ in range(100):
        k = theory.poisson(mean_k)
        _, fp, fn, dl, failure = theory.operating_point(
            scheme, k, ul=0.1, max_tx=5, snr_db=-5, bits=bits
        )
        again = 0.1 * (1 - (1 - dl) * fp) + 0.9 * (1 - (1 - dl) * (1 - fn))
        mean_k = 90 * (1 - again**5) / (1 - again)
    assert_rounds_to(failure, expected)


@pytest.mark.parametrize("scheme", ["concat", "hash", "bloom", "le", "ribbon"])
def test_the_prediction_of_a_run_agrees_with_the_table(scheme):
    bits, _, _, failure, *_, closed_loop, _ = TABLE[scheme]
    fading = network(scheme, bits, 0.1, paper.downlink(), 5, max_fp=1, airtime="payload")
    assert_rounds_to(predict_steady(fading, [Load(100)])[0].failure, closed_loop)
    assert predict_run(fading, [Load(100, rounds=2000)])[0].failure == pytest.approx(
        float(closed_loop), rel=0.025
    )
    # A device that was decoded is itself one of the K, which the paper's average leaves out.
    expected = "0.373" if scheme == "concat" else failure
    assert_rounds_to(predict_steady(fading, [Load(100 / 0.9, top_up=True)])[0].failure, expected)


def test_the_lengths_for_100_devices():
    assert_rounds_to(log2_binomial(2**32, 100), "2675.2")
    assert theory.error_free_bits(100) == 2676
    assert_rounds_to(theory.scheme_bits("bound", 100, 0.01), "664")
    assert_rounds_to(theory.scheme_bits("bound", 100, 0.0001), "1329")


def test_the_bounds_are_within_14_bits_up_to_500_devices():
    def gap(k, fp):
        return theory.upper_bound_bits(k, fp) - theory.lower_bound_bits(k, fp)

    assert all(0 < gap(k, fp) < 14 for k in range(1, 501) for fp in (0.01, 0.0001))
    assert gap(1000, 0.0001) > 14


@pytest.mark.parametrize("max_tx", [1, 2, 3, 5, 10, 50])
def test_concatenations_best_length_does_not_depend_on_l(max_tx):
    point = at_the_paper_point("concat", max_tx=max_tx)
    assert point.bits == 672
    assert point.fn == pytest.approx(0.78, abs=0.01)
    assert_rounds_to(point.dl, "0.05")


def test_the_range_of_error_rates_from_3_to_10_transmissions():
    points = [at_the_paper_point(s, max_tx=n) for s in ("le", "bound") for n in range(3, 11)]
    fps, dls = [point.fp for point in points], [point.dl for point in points]
    assert 0.005 <= min(fps) < 0.006
    assert 0.019 < max(fps) <= 0.021
    assert_rounds_to(min(dls), "0.01")
    # The paper's 0.30 lies between the losses of two neighbouring multiples of 8.
    assert_rounds_to(max(dls), "0.3")


def test_the_error_free_bound_at_the_paper_point():
    assert_rounds_to(at_the_paper_point("enum").failure, "0.33")


def test_what_a_header_costs():
    def failure(extra_bytes):
        return at_the_paper_point("le", overhead_bits=8 * extra_bytes).failure

    assert_rounds_to((failure(20) / failure(0)) ** (1 / 20), "1.05")
    assert_rounds_to(failure(12 + 64), "0.05")


def test_the_bloom_formula_is_not_the_optimistic_approximation():
    assert_rounds_to(2 ** -math.ceil(10 * math.log(2) + 0.5), "0.0039")
    assert_rounds_to(theory.error_rates("bloom", 100, 1000).fp, "0.0082")


def test_sixteen_trials_are_enough_for_full_rank_only_in_a_large_field():
    assert_rounds_to(theory.rank_failure_probability(100, 7, 16), "2e-34")
    assert_rounds_to(theory.rank_failure_probability(100, 1, 16), "0.0043")


def test_only_whole_identifiers_fit():
    assert theory.error_rates("concat", 100, 696).fn == 0.79
