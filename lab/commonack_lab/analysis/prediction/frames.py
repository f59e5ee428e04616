"""A frame's effect on one device, averaged over the number of other devices that were decoded."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, xlog1py, xlogy

from commonack.sizing import Sizing
from commonack_lab.analysis.prediction.links import Floats, Links


class FrameOutcomes(NamedTuple):
    """The probabilities of a frame's wrong outcomes for a device, and its mean ε_fp, ε_fn and B.

    The three arrays have an entry for each class of devices.
    """

    # The device was not decoded, but hears the frame and is acknowledged.
    false_ack: Floats
    # The device was decoded, but doesn't hear the frame.
    unheard: Floats
    # The device was decoded and hears the frame, but is not acknowledged.
    missed: Floats
    fp: float
    fn: float
    bits: float


class Frames:
    """Computes and caches the `FrameOutcomes` for one set of links and one frame sizing."""

    def __init__(self, links: Links, sizing: Sizing) -> None:
        self._links = links
        self._sizing = sizing
        self._frame = cache(self._bits_and_fp)
        self._cached = lru_cache(maxsize=4096)(self._average)

    def outcomes(self, trials: int, mean: float) -> FrameOutcomes:
        """The outcomes when K is binomial, with this number of trials and this mean.

        The sending device is one of the trials, so the others number one fewer. Only the devices in
        its own segment count.
        """
        return self._cached(trials, float(f"{mean / self._sizing.split.segments:.6g}"))

    def _bits_and_fp(self, k: int) -> tuple[int, float]:
        bits = self._sizing.bits(k)
        return bits, self._sizing.scheme.false_positive_rate(k, bits)

    def _average(self, trials: int, mean: float) -> FrameOutcomes:
        others, weights = _binomial(trials - 1, min(mean / trials, 1))
        capacity = self._sizing.capacity
        # B and ε_fp at each K: the number of others, plus one if this device was decoded too.
        sizes, places = np.unique(np.minimum([*others, others[-1] + 1], capacity), False, True)
        bits, fp = np.array([self._frame(k) for k in sizes.tolist()])[places].T
        # A device that is left out may still be acknowledged by chance, which does no harm.
        fn = np.maximum(1 - capacity / (others + 1), 0) * (1 - fp[1:])

        lengths, length_of = np.unique(bits, return_inverse=True)
        losses = np.array(
            [self._links.downlink_losses(self._sizing, int(length)) for length in lengths]
        )

        # Sum `values` by frame length. `decoded` is 1 if this device adds to K, and otherwise 0.
        def by_length(values: Floats, decoded: int) -> Floats:
            indices = length_of[decoded : decoded + len(others)]
            return np.bincount(indices, values, len(lengths)).astype(float)

        return FrameOutcomes(
            false_ack=by_length(weights * fp[:-1], 0) @ (1 - losses[:, 0]),
            unheard=by_length(weights, 1) @ losses[:, 1],
            missed=by_length(weights * fn, 1) @ (1 - losses[:, 1]),
            fp=float(weights @ fp[:-1]),
            fn=float(weights @ fn),
            bits=float(weights @ bits[:-1]),
        )


def _binomial(n: int, p: float) -> tuple[NDArray[np.intp], Floats]:
    """A binomial's values and their probabilities, without the negligible tails."""
    reach = 10 * math.sqrt(n * p) + 20
    values = np.arange(max(int(n * p - reach), 0), min(int(n * p + reach), n) + 1)
    logs = xlogy(values, p) + xlog1py(n - values, -p) - gammaln(values + 1)
    logs -= gammaln(n - values + 1)
    weights = np.exp(logs - logs.max())
    return values, weights / weights.sum()
