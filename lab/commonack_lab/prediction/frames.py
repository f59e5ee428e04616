"""What a round's frame does to a device, averaged over the number of others that were decoded."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, xlog1py, xlogy

from commonack.sizing import Sizing
from commonack_lab.prediction.links import Floats, Links


class Verdicts(NamedTuple):
    """The first three are for each class of devices."""

    # An undecoded device hears the frame, and is acknowledged.
    false_ack: Floats
    # A decoded device doesn't hear it; or it does, and is not acknowledged.
    unheard: Floats
    missed: Floats
    fp: float
    fn: float
    bits: float


class Frames:
    def __init__(self, links: Links, sizing: Sizing) -> None:
        self._links = links
        self._sizing = sizing
        self._frame = cache(self._bits_and_fp)
        self._cached = lru_cache(maxsize=4096)(self._average)

    def verdicts(self, trials: int, mean: float) -> Verdicts:
        """For a binomial K. A device that sends is one of its trials, and sees the rest.

        Only those in its own segment count.
        """
        return self._cached(trials, float(f"{mean / self._sizing.split.segments:.6g}"))

    def _bits_and_fp(self, k: int) -> tuple[int, float]:
        bits = self._sizing.bits(k)
        return bits, self._sizing.scheme.false_positive_rate(k, bits)

    def _average(self, trials: int, mean: float) -> Verdicts:
        others, weights = _binomial(trials - 1, min(mean / trials, 1))
        capacity = self._sizing.capacity
        # The frames for each number of others, and for one more if the device was decoded too.
        sizes, places = np.unique(np.minimum([*others, others[-1] + 1], capacity), False, True)
        bits, fp = np.array([self._frame(k) for k in sizes.tolist()])[places].T
        # A device that is left out may still be acknowledged by chance, which does no harm.
        fn = np.maximum(1 - capacity / (others + 1), 0) * (1 - fp[1:])

        lengths, length_of = np.unique(bits, return_inverse=True)
        losses = np.array(
            [self._links.downlink_losses(self._sizing, int(length)) for length in lengths]
        )

        def by_length(values: Floats, decoded: int) -> Floats:
            indices = length_of[decoded : decoded + len(others)]
            return np.bincount(indices, values, len(lengths)).astype(float)

        return Verdicts(
            false_ack=by_length(weights * fp[:-1], 0) @ (1 - losses[:, 0]),
            unheard=by_length(weights, 1) @ losses[:, 1],
            missed=by_length(weights * fn, 1) @ (1 - losses[:, 1]),
            fp=float(weights @ fp[:-1]),
            fn=float(weights @ fn),
            bits=float(weights @ bits[:-1]),
        )


def _binomial(n: int, p: float) -> tuple[NDArray[np.intp], Floats]:
    """The values that matter, and their probabilities."""
    reach = 10 * math.sqrt(n * p) + 20
    values = np.arange(max(int(n * p - reach), 0), min(int(n * p + reach), n) + 1)
    logs = xlogy(values, p) + xlog1py(n - values, -p) - gammaln(values + 1)
    logs -= gammaln(n - values + 1)
    weights = np.exp(logs - logs.max())
    return values, weights / weights.sum()
