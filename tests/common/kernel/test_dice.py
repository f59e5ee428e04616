"""The kernel's fades are Python's, to the last bit."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from commonack import kernel
from commonack.channels.base import Dice
from tests.common.kernel.builds import in_python, needs_kernel

pytestmark = needs_kernel


@given(
    seed=st.text("abc", max_size=5),
    device=st.integers(0, 2**64 - 1),
    round=st.integers(0, 2**40 - 1),
    shape=st.integers(1, 4) | st.integers(1, 10**6),
)
@settings(max_examples=500)
def test_a_gamma_draw_is_the_same(seed, device, round, shape):
    compiled = Dice(seed).gamma(device, round, shape)
    with in_python():
        assert Dice(seed).gamma(device, round, shape) == compiled


@pytest.mark.parametrize("shape", [1, -2, math.nan, math.inf])
def test_a_shape_for_which_a_draw_might_never_end_is_refused(shape):
    with pytest.raises(ValueError, match="shape"):
        kernel.native.draw_gamma(0, 0, 0, 0, shape)
