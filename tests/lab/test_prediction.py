import pytest

from commonack.channels import Channel
from commonack.schemes import SCHEMES
from commonack_lab.prediction import Link, predict_poisson, predict_schedule


def link(scheme, bits, uplink, downlink, max_tx, max_fp=0.25):
    return Link(SCHEMES[scheme], bits, max_fp, 32, max_tx, {uplink: 1.0}, downlink)


@pytest.mark.parametrize("max_tx", [1, 3, 10])
def test_with_constant_error_rates_it_is_the_papers_equation(max_tx):
    # b is capped at 32 for every likely K, so ε_fp is too small to matter, and ε_fn is 0.
    ul, dl = 0.2, 0.3
    again = ul + (1 - ul) * dl
    expected = 1 - (1 - ul) * (1 - dl) * (1 - again**max_tx) / (1 - again)
    clean = link("le", 9600, ul, dl, max_tx)
    assert predict_poisson(clean, devices=1000, arrivals=10, rounds=20) == pytest.approx(expected)
    assert predict_schedule(clean, {5: 10, 6: 3, 2**39: 1}) == pytest.approx(expected)


def test_a_tiny_failure_is_not_lost_to_rounding():
    failure = predict_schedule(link("concat", 4096, 0.01, 0, 10), {0: 5})
    assert failure == pytest.approx(1e-20, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("scheme", "bits", "expected"),
    [("le", 320, 0.026), ("bloom", 480, 0.023), ("concat", 4096, 0.017)],
)
def test_the_erasure_reference_values(scheme, bits, expected):
    failure = predict_poisson(
        link(scheme, bits, 0.25, 0.15, 4), devices=5000, arrivals=50, rounds=400
    )
    assert failure == pytest.approx(expected, abs=0.0005)


@pytest.mark.parametrize(
    ("scheme", "bits", "expected"),
    [("concat", 672, 0.80), ("hash", 760, 0.094), ("bloom", 704, 0.0058), ("le", 696, 0.0023)],
)
def test_the_closed_loop_at_the_paper_point(scheme, bits, expected):
    fading = Channel("downlink", "rayleigh:snr_db=-5", "payload").loss(0, bits // 8)
    paper = link(scheme, bits, 0.1, fading, 5, max_fp=1)
    failure = predict_poisson(paper, devices=10**6, arrivals=100, rounds=2000)
    assert failure == pytest.approx(expected, rel=0.025)
