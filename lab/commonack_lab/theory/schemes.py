"""The paper's "Practical Schemes": their lengths and error rates.

These formulas ignore the wire format's limits, such as 32 bits an equation, so that they reach
rates which no real frame does. Within those limits, a test checks that they agree with the real
schemes.
"""

import math
from bisect import bisect_right
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from commonack.errors import InputError, check_range
from commonack_lab.theory.arguments import (
    DEFAULT_N,
    MAX_BITS,
    MAX_K,
    Distribution,
    Floats,
    RandomK,
    check_positive,
    count,
    distribution,
    sizes,
)
from commonack_lab.theory.bounds import error_free_bits

# A scheme's name, or a function from K and B to ε_fp for a scheme of the caller's own.
SchemeLike = str | Callable[[int, float], float]


class ErrorRates(NamedTuple):
    """The chances of a false positive and of a false negative."""

    fp: float
    fn: float


def _bloom_fp(k: Floats, bits: float) -> Floats:
    hashes = np.maximum(np.floor(bits / k * math.log(2) + 0.5), 1)
    return (-np.expm1(hashes * k * np.log1p(-1 / bits))) ** hashes  # type: ignore[no-any-return]


def _ribbon_bits(k: int, fp: float) -> float:
    planes = math.floor(-math.log2(fp))
    return planes + 2 * (1 - fp * 2.0**planes)


# ε_fp for K >= 1.
_FALSE_POSITIVES: dict[str, Callable[[Floats, float], Floats]] = {
    "bound": lambda k, bits: np.exp2(-bits / k),
    "ribbon": lambda k, bits: np.exp2(-(bits // k)) * (1 - bits % k / k / 2),
    "le": lambda k, bits: np.exp2(-(bits // k)),
    "bloom": _bloom_fp,
    "hash": lambda k, bits: -np.expm1(k * np.log1p(-np.exp2(-(bits // k)))),
}
# The bits that each device costs at some ε_fp, for K >= 1.
_BITS_PER_DEVICE: dict[str, Callable[[int, float], float]] = {
    "bound": lambda k, fp: -math.log2(fp),
    "ribbon": _ribbon_bits,
    "le": lambda k, fp: math.ceil(-math.log2(fp)),
    "bloom": lambda k, fp: -math.log2(fp) * math.log2(math.e),
    "hash": lambda k, fp: math.ceil(-math.log2(-math.expm1(math.log1p(-fp) / k))) if fp < 1 else 0,
}
# The length for K of N devices, in the schemes without false positives.
_EXACT_BITS: dict[str, Callable[[int, int], int]] = {
    "concat": lambda k, n: k * (n - 1).bit_length(),
    "enum": lambda k, n: error_free_bits(k, n=n),
}


def _check_scheme(scheme: str) -> None:
    names = [*_FALSE_POSITIVES, *_EXACT_BITS]
    if scheme not in names:
        raise InputError(f"no scheme {scheme!r}; choose from {', '.join(names)}", option="scheme")


def scheme_bits(scheme: str, k: int, fp: float = 0, *, n: int = DEFAULT_N) -> float:
    """The B that a scheme needs to acknowledge K devices with false positives of at most `fp`.

    `scheme` is "ribbon", "le", "bloom", "hash", "concat", "enum", or "bound" for K log2(1/ε_fp).
    For "bloom" it is the paper's approximation, which leaves the number of hashes unrounded.
    """
    _check_scheme(scheme)
    k, n = sizes(k, n)
    if scheme in _EXACT_BITS:
        return _EXACT_BITS[scheme](k, n)
    check_positive("fp", fp)
    return k * _BITS_PER_DEVICE[scheme](k, fp) if k else 0


def error_rates(scheme: SchemeLike, k: RandomK, bits: float, *, n: int = DEFAULT_N) -> ErrorRates:
    """A scheme's ε_fp and ε_fn in B bits, averaged over K.

    "concat" and "enum" acknowledge a random subset when K is too many. `scheme` may also be a
    function of K and B that returns ε_fp.
    """
    return mean_rates(scheme, distribution(k), bits, n)


def mean_rates(scheme: SchemeLike, k: Distribution, bits: float, n: int) -> ErrorRates:
    fp, fn = rates_by_k(scheme, k.values, bits, n)
    return ErrorRates(min(float(k.weights @ fp), 1), min(float(k.weights @ fn), 1))


def rates_by_k(scheme: SchemeLike, k: Floats, bits: float, n: int) -> tuple[Floats, Floats]:
    """ε_fp and ε_fn at each of the values in `k`."""
    check_range("bits", bits, 1, MAX_BITS)
    none, some = np.zeros_like(k), np.maximum(k, 1)
    if callable(scheme):
        return np.array([scheme(int(value), bits) if value else 0 for value in k]), none
    _check_scheme(scheme)
    if scheme in _EXACT_BITS:
        fitting = _capacity(scheme, bits, count("n", n, 1, 2**1000), int(k.max()))
        return none, np.maximum(k - fitting, 0) / some
    # With fewer bits than devices, a logarithm is -inf, and the rate correctly comes out as 1.
    with np.errstate(divide="ignore"):
        return np.where(k > 0, _FALSE_POSITIVES[scheme](some, bits), 0), none


@lru_cache(maxsize=2**16)
def _exact_bits(scheme: str, k: int, n: int) -> int:
    return _EXACT_BITS[scheme](k, n)


def _capacity(scheme: str, bits: float, n: int, most: int) -> int:
    """How many devices, up to `most`, "concat" or "enum" can acknowledge in `bits` bits."""
    if most > n:
        raise InputError(f"cannot exceed n = {n}, but reaches {most}", option="k")
    # An `enum` code is longest at K = N/2, since a set costs as much as its complement. Search only
    # up to there: if that K fits, every K does.
    rising = range(1, (min(most, n // 2) if scheme == "enum" else most) + 1)
    fitting = bisect_right(rising, bits, key=lambda k: _exact_bits(scheme, k, n))
    return most if fitting == len(rising) else fitting


def rank_failure_probability(k: int, b: int, trials: int = 1) -> float:
    """The chance that none of `trials` random K by K matrices over GF(2^b) has full rank."""
    k, b = count("k", k, 0, MAX_K), count("b", b, 1, 1000)
    terms = (math.log1p(-(2.0 ** (-b * row))) for row in range(1, min(k, 64) + 1))
    return abs(math.expm1(math.fsum(terms))) ** count("trials", trials, 1, 10**9)
