"""The failure probability of the closed loop, in which retransmissions add to K.

The paper's formula takes K as given. Here the expected number of messages at each transmission is
followed from round to round. They set the distribution of K, which sets that round's ε_fp and ε_fn,
which set how many are sent again. With a constant K this is the paper's equation for Pr(fail).
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from commonack.schemes.base import Scheme

# A cohort is no longer followed once this little of it is left.
_NEGLIGIBLE = 1e-30


@dataclass(frozen=True)
class Link:
    """`uplink_losses` maps each ε_ul to the share of messages that have it."""

    scheme: Scheme
    ack_bits: int
    max_fp: float
    id_bits: int
    max_tx: int
    uplink_losses: Mapping[float, float]
    downlink_loss: float


def predict_poisson(link: Link, *, devices: int, arrivals: float, rounds: int) -> float:
    """Failure under Poisson arrivals. A busy device keeps new messages waiting."""
    loop = _Loop(link)
    backlog, elapsed = 0.0, 0
    while elapsed < rounds or backlog > 0 or loop.in_flight > _NEGLIGIBLE:
        backlog += arrivals if elapsed < rounds else 0
        starts = min(backlog, max(devices - loop.in_flight, 0))
        backlog -= starts
        loop.step(starts, devices)
        elapsed += 1
    return loop.failed / loop.started


def predict_schedule(link: Link, starts: Mapping[int, int]) -> float:
    """Failure when it is known how many messages are first sent in each round."""
    loop = _Loop(link)
    rounds = sorted(starts)
    for round, following in zip(rounds, [*rounds[1:], math.inf], strict=True):
        loop.step(starts[round], None)
        while (round := round + 1) < following and loop.in_flight > _NEGLIGIBLE:
            loop.step(0, None)
    return loop.failed / loop.started


class _Loop:
    def __init__(self, link: Link) -> None:
        self.started = 0.0
        self.failed = 0.0
        self._link = link
        self._capacity = link.scheme.capacity(link.ack_bits, link.max_fp, link.id_bits)
        self._false_positives = np.array(
            [link.scheme.false_positive_rate(k, link.ack_bits) for k in range(self._capacity + 1)]
        )
        # For each of the last rounds, newest first: the messages that started in it, and how many
        # of them are expected still to be sending, for each ε_ul.
        self._cohorts: list[tuple[float, list[float]]] = []
        self._error_rates = lru_cache(maxsize=4096)(self._average_over_k)

    @property
    def in_flight(self) -> float:
        return sum(sum(left) for _, left in self._cohorts)

    def step(self, starts: float, devices: int | None) -> None:
        """One round. `devices` is the population, or None if `starts` is exact, not a mean."""
        losses, heard = self._link.uplink_losses, 1 - self._link.downlink_loss
        self.started += starts
        self._cohorts.insert(0, (starts, [starts * share for share in losses.values()]))
        decoded = list(self._decoded())
        mean = sum(count for _, count in decoded)
        # K is taken as binomial: over the devices, or with the variance of the cohorts' sum.
        spread = sum(count * count / size for size, count in decoded)
        trials = devices or (mean * mean / spread if spread else 1)
        fp, fn = self._error_rates(max(round(trials), 1), round(mean, 3))
        for _, left in self._cohorts:
            for index, loss in enumerate(losses):
                self.failed += left[index] * loss * heard * fp
                unheard_or_missed = self._link.downlink_loss + heard * fn
                left[index] *= loss * (1 - heard * fp) + (1 - loss) * unheard_or_missed
        if len(self._cohorts) == self._link.max_tx:
            self.failed += sum(self._cohorts.pop()[1])

    def _decoded(self) -> Iterator[tuple[float, float]]:
        losses = self._link.uplink_losses
        for size, left in self._cohorts:
            if size:
                yield size, sum(n * (1 - loss) for n, loss in zip(left, losses, strict=True))

    def _average_over_k(self, trials: int, mean: float) -> tuple[float, float]:
        """ε_fp for a device that was not decoded, and ε_fn for one that was."""
        n, p = trials - 1, min(mean / trials, 1)
        reach = 10 * math.sqrt(mean) + 20
        others = np.arange(max(int(n * p - reach), 0), min(int(n * p + reach), n) + 1)
        weights = np.exp(
            gammaln(n + 1)
            - gammaln(others + 1)
            - gammaln(n - others + 1)
            + xlogy(others, p)
            + xlog1py(n - others, -p)
        )
        weights /= weights.sum()
        fp = weights @ self._false_positives[np.minimum(others, self._capacity)]
        left_out = weights @ np.maximum(1 - self._capacity / (others + 1), 0)
        # A device that is left out may still be acknowledged by chance, which does no harm.
        return float(fp), float(left_out * (1 - self._false_positives[-1]))
