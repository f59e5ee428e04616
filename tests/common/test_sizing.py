import pytest

from commonack.schemes import SCHEMES
from commonack.sizing import Sizing


@pytest.mark.parametrize(
    ("scheme", "bits", "max_fp", "id_bits", "capacity"),
    [
        ("le", 696, 0.25, 32, 348),
        ("le", 696, 0.01, 32, 99),
        ("le", 696, 1, 32, 696),
        ("hash", 760, 0.25, 32, 84),
        ("concat", 672, 0.25, 32, 21),
        ("concat", 696, 0.25, 32, 21),
        ("concat", 672, 0.25, 64, 10),
        ("enum", 664, 0.25, 32, 23),
        ("enum", 2680, 0.25, 32, 100),
        ("enum", 2672, 0.25, 32, 99),
    ],
)
def test_capacity(scheme, bits, max_fp, id_bits, capacity):
    assert Sizing(SCHEMES[scheme], bits, max_fp, None, id_bits).capacity == capacity


@pytest.mark.parametrize(
    ("scheme", "k", "bits"),
    [
        ("ribbon", 101, 680),
        ("le", 0, 8),
        ("le", 1, 8),
        ("le", 100, 704),
        ("bloom", 100, 960),
        ("hash", 100, 1400),
        ("concat", 100, 3200),
        ("enum", 100, 2680),
    ],
)
def test_a_frame_that_holds_a_rate_has_the_papers_length_in_whole_bytes(scheme, k, bits):
    assert Sizing(SCHEMES[scheme], 9712, 0.25, 0.01, 32).bits(k) == bits


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("max_fp", "hold_fp"), [(0.25, 1e-9), (0.25, 0.003), (0.01, 0.5), (1, 1)])
def test_every_k_up_to_the_capacity_holds_both_limits(scheme, max_fp, hold_fp):
    sizing = Sizing(SCHEMES[scheme], 800, max_fp, hold_fp, 64)
    for k in range(1, min(sizing.capacity, 900) + 1):
        bits = sizing.bits(k)
        assert bits <= 800
        assert k <= sizing.scheme.fit(bits, 64)
        assert sizing.scheme.false_positive_rate(k, bits) <= min(max_fp, hold_fp) + 1e-12
