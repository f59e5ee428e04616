"""The arguments that the formulas share: counts, probabilities and distributions of K."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, xlogy

from commonack.errors import InputError, check_range

DEFAULT_N = 2**32
MAX_K = 10**7
MAX_BITS = 10**15
# Poisson terms smaller than this are dropped. They are far below any probability of interest.
_SMALLEST_TERM = 1e-60

Floats = NDArray[np.float64]
RandomK = int | Mapping[int, float]


class Distribution(NamedTuple):
    values: Floats
    weights: Floats


def poisson(mean: float) -> dict[int, float]:
    """The distribution of a Poisson K."""
    check_range("mean", mean, 0, MAX_K // 2)
    reach = 17 * math.sqrt(mean) + 100
    values = np.arange(max(int(mean - reach), 0), int(mean + reach))
    weights = np.exp(xlogy(values, mean) - mean - gammaln(values + 1))
    kept = weights > _SMALLEST_TERM
    return dict(zip(values[kept].tolist(), (weights[kept] / weights.sum()).tolist(), strict=True))


def distribution(k: RandomK) -> Distribution:
    """Validate a fixed or random K, and return its values and their probabilities as arrays."""
    terms = k if isinstance(k, Mapping) else {k: 1.0}
    values = np.array([count("k", value, 0, MAX_K) for value in terms], dtype=float)
    weights = np.array(list(terms.values()), dtype=float)
    if not (np.all(weights >= 0) and abs(weights.sum() - 1) < 1e-6):
        raise InputError("its probabilities must not be negative, and must add up to 1", option="k")
    return Distribution(values, weights)


def count(name: str, value: float, low: int, high: int) -> int:
    """Validate a whole number, and return it as a Python int, since numpy's can overflow."""
    check_range(name, value, low, high)
    if value != int(value):
        raise InputError(f"must be a whole number, not {value}", option=name)
    return int(value)


def sizes(k: int, n: int) -> tuple[int, int]:
    """Validate K and N, and return them as Python ints."""
    n = count("n", n, 1, 2**1000)
    return count("k", k, 0, min(n, MAX_K)), n


def check_probabilities(**values: float) -> None:
    for name, value in values.items():
        check_range(name, value, 0, 1)


def check_positive(name: str, probability: float) -> None:
    """Raise InputError unless the probability is in range and above 0, so it has a logarithm."""
    check_range(name, probability, 1e-300, 1)
