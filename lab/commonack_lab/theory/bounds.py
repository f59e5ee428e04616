"""The paper's "Information Theoretic Bounds" on B, for a fixed K."""

import math
from fractions import Fraction

import numpy as np

from commonack.errors import InputError
from commonack_lab.theory.arguments import DEFAULT_N, check_positive, check_probabilities, sizes

# Beyond this K, exact binomial coefficients are slow, and a sum of logarithms takes over.
_EXACT_K = 2000


def log2_binomial(n: int, k: int) -> float:
    """log2 C(n, k). A difference of log-gammas would have no correct digit at n = 2^64."""
    k = min(k, n - k)
    if k <= _EXACT_K:
        return math.log2(math.comb(n, k))
    steps = np.arange(k, dtype=float)
    return float(np.log2((float(n) - steps) / (steps + 1)).sum())


def _floor(share: float, total: int) -> int:
    """⌊share · total⌋, taking `share` as an exact decimal, so that 0.29 of 100 is 29, not 28."""
    return math.floor(Fraction(str(share)) * total)


def error_free_bits(k: int, *, n: int = DEFAULT_N) -> int:
    """⌈log2 C(N, K)⌉: the fewest bits that acknowledge K devices and no other."""
    k, n = sizes(k, n)
    return (math.comb(n, k) - 1).bit_length() if k <= _EXACT_K else math.ceil(log2_binomial(n, k))


def lower_bound_bits(k: int, fp: float, *, n: int = DEFAULT_N) -> float:
    """A lower bound on B without false negatives. It tends to K log2(1/ε_fp) as N grows."""
    k, n = sizes(k, n)
    check_positive("fp", fp)
    saved = math.log2(math.e) * (1 - fp) * k * k / (fp * n + (1 - fp) * k)
    return max(-k * math.log2(fp) - saved, 0.0)


def lower_bound_bits_with_fn(
    k: int, fp: float, fn: float, *, n: int = DEFAULT_N, closed_form: bool = False
) -> float:
    """A lower bound on B when false negatives are allowed too. It holds for ε_fp below 1/2.

    `closed_form` gives the paper's weaker bound without binomial coefficients.
    """
    k, n = sizes(k, n)
    check_probabilities(fp=fp, fn=fn)
    if fp >= 0.5:
        raise InputError(f"the bound holds only below 0.5, not at {fp}", option="fp")
    if not k or fn == 1:
        return 0.0
    if closed_form:
        acknowledged = fp + k / n
        bits = k * math.log2((1 - fn) / (math.e * acknowledged)) - math.log2(k)
        if fn:
            bits -= fn * k * math.log2((1 - fn) / (fn * acknowledged))
    else:
        missed = _floor(fn, k)
        served = math.log2(k) + log2_binomial(_floor(fp, n) + k, k - missed)
        bits = log2_binomial(n, k) - served - log2_binomial(n, missed)
    return max(bits, 0.0)


def upper_bound_bits(k: int, fp: float, *, n: int = DEFAULT_N, closed_form: bool = False) -> float:
    """A B that suffices for some scheme without false negatives. It holds for K <= N ε_fp.

    `closed_form` gives the paper's weaker bound without binomial coefficients.
    """
    k, n = sizes(k, n)
    check_positive("fp", fp)
    acknowledged = _floor(fp, n)
    if k > acknowledged:
        raise InputError(
            f"the bound needs fp >= k / n = {k / n:.3g}; below that, use error_free_bits",
            option="fp",
        )
    if closed_form and k:
        return k * math.log2(math.e / fp) + math.log2(1 + k * math.log(n * fp / k))
    covered = log2_binomial(acknowledged, k)
    return log2_binomial(n, k) - covered + math.log2(1 + covered * math.log(2))
