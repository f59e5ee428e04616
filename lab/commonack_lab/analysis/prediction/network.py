"""The expected outcome of one round of a network.

Throughout this module, `in_flight` is the expected number of messages in flight, as an array
indexed `[transmission, class, uplink state, downlink state]`. It sets the distribution of K, which
sets the round's ε_fp and ε_fn. Those set `unacked`, the probability that a message in each cell
goes unacknowledged. With one class, no memory and constant error rates, this is the paper's
equation for Pr(fail).
"""

import math
from dataclasses import dataclass, fields
from functools import cache, lru_cache
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, xlog1py, xlogy

from commonack.sizing import Sizing
from commonack_device.emulation.fleet import SYNC_ROUNDS
from commonack_lab.analysis.prediction.links import Floats, Links
from commonack_lab.analysis.prediction.overload import is_overloaded
from commonack_lab.analysis.prediction.queueing import start_weights

# A binomial of this many trials is as good as a Poisson distribution.
UNLIMITED = 10**8
# Above this mean ε_fp, needless retransmissions after false gaps matter, and have no formula here.
MOST_FP_UNDER_REPAIR = 0.03


@dataclass
class Tally:
    """Totals over some rounds. The first five fields count messages, and the rest uplinks."""

    started: float = 0
    false_acked: float = 0
    gave_up: float = 0
    never_sent: float = 0
    # Those falsely acknowledged or given up in an overloaded round.
    failed_in_overload: float = 0

    uplinks: float = 0
    decoded: float = 0
    # Decoded uplinks whose device didn't hear the frame.
    unheard: float = 0
    # Each round's mean K, ε_fp, ε_fn and B, weighted by its uplinks.
    k_sum: float = 0
    fp_sum: float = 0
    fn_sum: float = 0
    bits_sum: float = 0

    def add(self, other: Self, times: float = 1) -> None:
        for name in _NAMES:
            setattr(self, name, getattr(self, name) + times * getattr(other, name))

    @property
    def failure(self) -> float:
        return min(self.per_message(self.false_acked + self.gave_up + self.never_sent), 1)

    def per_message(self, total: float) -> float:
        return total / (self.started + self.never_sent)

    def per_uplink(self, total: float) -> float:
        return total / self.uplinks if self.uplinks else 0


_NAMES = [field.name for field in fields(Tally)]


class Network:
    """A model of a network with given links, B and L, which is stepped one round at a time.

    With `repair`, a false positive only delays a message's next transmission. The model leaves out
    the needless retransmissions after a gap, which matter once ε_fp is large. Raises
    NoPredictionError if the channels have too many states.

    Attributes:
        new_shares: the distribution of new messages over classes and channel states.
        deaf_share: the share of messages never sent, since their device hears no first frame.
    """

    def __init__(self, links: Links, sizing: Sizing, max_tx: int, *, repair: bool = False) -> None:
        self._repair = repair
        self.sizing = sizing
        self.max_tx = max_tx
        self.contention = links.contention
        self._frames = _FrameModel(links, sizing)
        self.has_memory = links.has_memory
        up, down = self._states = links.states(max_tx)
        self._moves = up.moves, down.moves
        self._uplink_loss = links.uplink_losses[:, None, None] + up.losses[:, None, :, None]
        self._state_loss = down.losses[:, None, None, :]

        # A device gives up unsent if it loses even the shortest frame SYNC_ROUNDS times in a row.
        shortest = links.downlink_losses(sizing, sizing.bits(0))[0] + down.shares @ down.losses[0]
        deaf_share = np.minimum(shortest, 1) ** SYNC_ROUNDS
        self.deaf_share = min(float(links.shares @ deaf_share), 1)
        hearing = links.shares * (1 - deaf_share)
        shares = hearing / hearing.sum() if hearing.any() else links.shares
        self._class_shares = shares
        self.new_shares = shares[:, None, None] * up.shares[:, None] * down.shares

    def allow_for_waiting(self, unacked: Floats, rate: float, *, queues: bool) -> None:
        """Reweight `new_shares`, since a message waits until its device's previous one ends."""
        mean_unacked = np.tensordot(self._class_shares, unacked[0], 1)
        weights = start_weights(self._states, mean_unacked, self.max_tx, rate, queues=queues)
        self.new_shares = self.new_shares * weights / (self.new_shares * weights).sum()

    def empty(self) -> Floats:
        return np.zeros((self.max_tx, *self.new_shares.shape))

    def step(
        self, in_flight: Floats, population: int | Floats, *, top_up: bool = False
    ) -> tuple[Tally, Floats]:
        """Compute a round's totals, and each message's chance of going unacknowledged in it.

        `population` is the number of devices or, if it is known exactly, how many messages started
        in each of the last L rounds. With `top_up`, retransmissions don't add to the senders.
        """
        if not self.contention:
            return self._acknowledge(in_flight, population, self._uplink_loss)
        by_transmission, senders = in_flight.sum(axis=(1, 2, 3)), _trials(in_flight, population)
        loss = self.contention.loss(senders - 1, min(by_transmission.sum() / senders, 1))
        if loss is None:
            load = float(by_transmission.sum()) / self.contention.slots
            return self._acknowledge(in_flight, population, self.contention.asymptotic_loss(load))
        tally, unacked = self._acknowledge(in_flight, population, loss)
        if top_up or not tally.decoded:
            return tally, unacked
        # Second pass: a retransmission collides more often than a new message.
        acked = min((in_flight * (1 - unacked)).sum() / tally.decoded, 1)
        others = by_transmission * (senders - 1) / senders
        losses = _losses_by_transmission(loss, self.contention.slots, others, acked)
        return self._acknowledge(in_flight, population, losses[:, None, None, None])

    def _acknowledge(
        self, in_flight: Floats, population: int | Floats, lost: Floats | float
    ) -> tuple[Tally, Floats]:
        """The work of `step`, once the uplink loss probability `lost` is known."""
        uplinks, decoded = float(in_flight.sum()), in_flight * (1 - lost)
        k, trials = float(decoded.sum()), _trials(decoded, population)
        if self.contention:
            trials = min(trials, self.contention.slots)
        outcomes = self._frames.outcomes(trials, k)

        audible = 1 - self._state_loss
        false_ack = 0.0 if self._repair else audible * outcomes.false_ack[:, None, None]
        unheard = self._state_loss + audible * outcomes.unheard[:, None, None]
        missed = audible * outcomes.missed[:, None, None]
        unacked = np.broadcast_to(
            lost * (1 - false_ack) + (1 - lost) * (unheard + missed), in_flight.shape
        )
        tally = Tally(
            started=float(in_flight[0].sum()),
            false_acked=float((in_flight * lost * false_ack).sum()),
            gave_up=float((in_flight[-1] * unacked[-1]).sum()),
            uplinks=uplinks,
            decoded=k,
            unheard=float((decoded * unheard).sum()),
            k_sum=uplinks * k,
            fp_sum=uplinks * outcomes.fp,
            fn_sum=uplinks * outcomes.fn,
            bits_sum=uplinks * outcomes.bits,
        )
        if is_overloaded(self.sizing, self.contention, uplinks, k):
            tally.failed_in_overload = tally.false_acked + tally.gave_up
        return tally, unacked

    def carry(self, in_flight: Floats, unacked: Floats) -> Floats:
        """The next round's retransmissions."""
        following = self.empty()
        following[1:] = self._move(in_flight[:-1] * unacked[:-1])
        return following

    def lifetime(self, unacked: Floats) -> Floats:
        """One message's expected transmissions in the steady state, indexed like `in_flight`."""
        in_flight = self.empty()
        in_flight[0] = self.new_shares
        if all(moves is None for moves in self._moves):
            in_flight[1:] = self.new_shares * np.cumprod(unacked[:-1], axis=0)
        else:
            for sent in range(1, self.max_tx):
                in_flight[sent] = self._move(in_flight[sent - 1] * unacked[sent - 1])
        return in_flight

    def _move(self, messages: Floats) -> Floats:
        """Advance the channels' Markov chains by one round."""
        up, down = self._moves
        messages = messages if up is None else up.T @ messages
        return messages if down is None else messages @ down


def _trials(messages: Floats, population: int | Floats) -> int:
    """The number of trials of a binomial that approximates the count of these messages."""
    if isinstance(population, int):
        return population
    # The messages left from each earlier round are a binomial of their own. Choose the trials so
    # that a single binomial has the variance of their sum.
    left = messages.sum(axis=(1, 2, 3))[population > 0]
    spread = (left * left / population[population > 0]).sum()
    return min(max(round(left.sum() ** 2 / spread), 1), UNLIMITED) if spread else 1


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


class _FrameModel:
    """A frame's effect on one device, averaged over the number of other devices decoded."""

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
        ks = np.minimum([*others, others[-1] + 1], capacity)
        sizes, places = np.unique(ks, return_inverse=True)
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


def _losses_by_transmission(loss: float, slots: int, senders: Floats, acked: float) -> Floats:
    """The chance that a message's first, second, ... L-th transmission is lost to a collision.

    Under ALOHA a retransmission collides more often than a new message, because the uplinks that it
    collided with are retransmitted too. This counts those extra senders to first order, which is
    accurate while they are few compared with the slots.

    `loss` is that chance for a new message, and `senders` counts the other senders by which
    transmission they are on. `acked` is the chance that a decoded uplink is not retransmitted.
    """
    success = (1 - loss) * acked
    unacked = 1 - success
    # `extras` counts the extra senders by their own transmission. `seen` is their total at each of
    # this message's transmissions.
    extras, seen = np.zeros_like(senders), np.zeros_like(senders)
    if unacked > 0:
        # Given that this message is retransmitted, its slot yields more retransmissions than an
        # average slot. This is the excess, for each other sender.
        own_slot = (1 / unacked - unacked) / slots
        for sent in range(1, len(senders)):
            added = own_slot + seen[sent - 1] * success / slots
            extras[1:] = extras[:-1] * unacked + senders[:-1] * added
            seen[sent] = extras.sum()
    return loss - (1 - loss) * np.expm1(-seen / slots)
