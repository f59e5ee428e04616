"""The paper's "Random User Activity": choosing a fixed B when K is random."""

import math
from bisect import bisect_left
from collections.abc import Callable
from typing import NamedTuple

from commonack.errors import InputError, check_range
from commonack_lab.theory.arguments import (
    DEFAULT_N,
    MAX_BITS,
    MAX_K,
    Distribution,
    RandomK,
    check_positive,
    distribution,
)
from commonack_lab.theory.schemes import SchemeLike, mean_rates, rates_by_k

# A tolerance factor, so that rounding error doesn't push a rate over a threshold that it equals.
_ROUNDING = 1 + 1e-12


class Moments(NamedTuple):
    """The mean and variance of K, for when its distribution is unknown.

    Without a variance, devices are taken to be active independently.
    """

    mean: float
    variance: float | None = None


def _check(bits: float, mean: float, variance: float = 0) -> None:
    check_range("bits", bits, 1, MAX_BITS)
    check_range("mean", mean, 1e-300, MAX_K)
    check_range("variance", variance, 0, MAX_K**2)


def _largest_k(bits: float, fp: float) -> float:
    """The K above which 2^(-B/K) exceeds `fp`."""
    check_positive("fp", fp)
    return bits / -math.log2(fp) if fp < 1 else math.inf


def mean_fp_bound(bits: float, mean: float, variance: float) -> float:
    """Proposition 1: the mean of 2^(-B/K) is at most this."""
    _check(bits, mean, variance)
    return min(math.exp2(-bits / mean) + 2.66 * variance / bits**2, 1)


def chebyshev_bound(bits: float, fp: float, mean: float, variance: float) -> float:
    """Proposition 2: 2^(-B/K) exceeds `fp` with at most this probability, which may be 1."""
    _check(bits, mean, variance)
    margin = _largest_k(bits, fp) - mean
    return min(variance / margin**2, 1) if margin > 0 else 1


def chernoff_bound(bits: float, fp: float, mean: float) -> float:
    """Proposition 3: a bound on the chance that 2^(-B/K) exceeds `fp`.

    It holds when devices are decoded independently of one another.
    """
    _check(bits, mean)
    excess = _largest_k(bits, fp) / mean - 1
    if excess == math.inf:
        return 0
    return math.exp(mean * (excess - (1 + excess) * math.log1p(excess))) if excess > 0 else 1


def exceedance_probability(
    bits: float, fp: float, k: RandomK, *, scheme: SchemeLike = "bound"
) -> float:
    """The exact chance that a round's ε_fp exceeds `fp`, which Propositions 2 and 3 bound."""
    check_positive("fp", fp)
    return _exceedance(bits, fp, distribution(k), scheme)


def _exceedance(bits: float, fp: float, k: Distribution, scheme: SchemeLike) -> float:
    rates, _ = rates_by_k(scheme, k.values, bits, DEFAULT_N)
    return min(float(k.weights[rates > fp * _ROUNDING].sum()), 1)


def bits_for_mean_fp(fp: float, k: RandomK | Moments, *, scheme: SchemeLike = "bound") -> int:
    """The first rule: the smallest B whose ε_fp, averaged over K, is at most `fp`.

    Given only `Moments`, it is the smallest B for which Proposition 1 promises that.
    """
    check_positive("fp", fp)
    if not isinstance(k, Moments):
        terms = distribution(k)
        return _fewest(lambda bits: mean_rates(scheme, terms, bits, DEFAULT_N).fp <= fp * _ROUNDING)
    _require_bound(scheme)
    # A sum of independent activities has a variance of at most its mean.
    variance = k.mean if k.variance is None else k.variance
    return _fewest(lambda bits: mean_fp_bound(bits, k.mean, variance) <= fp)


def bits_for_exceedance(
    fp: float, delta: float, k: RandomK | Moments, *, scheme: SchemeLike = "bound"
) -> int:
    """The second rule: the smallest B whose ε_fp exceeds `fp` with probability at most `delta`.

    Given only `Moments`, it uses Proposition 2, or Proposition 3 if they have no variance.
    """
    check_positive("fp", fp)
    check_positive("delta", delta)
    if not isinstance(k, Moments):
        terms = distribution(k)
        return _fewest(lambda bits: _exceedance(bits, fp, terms, scheme) <= delta)
    _require_bound(scheme)
    mean, variance = k
    if variance is None:
        return _fewest(lambda bits: chernoff_bound(bits, fp, mean) <= delta)
    return _fewest(lambda bits: chebyshev_bound(bits, fp, mean, variance) <= delta)


def _require_bound(scheme: SchemeLike) -> None:
    if scheme != "bound":
        raise InputError("the propositions cover only 'bound'; give K's distribution", option="k")


def _fewest(enough: Callable[[int], bool]) -> int:
    """The smallest B that is `enough`, by doubling and bisection. Raises InputError if none is."""
    high = 1
    while not enough(high):
        high *= 2
        if high > MAX_BITS:
            raise InputError(f"no B up to {MAX_BITS:.0e} bits meets the target")
    return bisect_left(range(high), True, high // 2 + 1, high, key=enough)
