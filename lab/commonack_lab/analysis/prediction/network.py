"""The expected outcome of one round of a network.

Throughout this module, `in_flight` is a fleet's expected number of messages in flight, as an array
indexed `[transmission, class, uplink state, downlink state]`. All the fleets together set the
collisions and the distribution of K, which sets the round's ε_fp and ε_fn. Those set `unacked`, the
probability that a message in each cell goes unacknowledged. With one fleet, one class, no memory
and constant error rates, this is the paper's equation for Pr(fail).
"""

import math
from collections.abc import Iterable, Sequence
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

# A binomial of this many trials is as good as a Poisson distribution.
UNLIMITED = 10**8
# Above this mean ε_fp, needless retransmissions after false gaps matter, and have no formula here.
MOST_FP_UNDER_REPAIR = 0.03
# Fleets share one distribution of K if one device's part in it differs by less than this share.
_ALIKE_PART = 0.001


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
    # The share by which a message's last transmission is less likely than its first to escape
    # collisions, weighted likewise.
    recollision_sum: float = 0

    @classmethod
    def of_all(cls, tallies: Iterable[Self]) -> Self:
        total = cls()
        for tally in tallies:
            total.add(tally)
        return total

    def add(self, other: Self, times: float = 1) -> None:
        for name in _NAMES:
            setattr(self, name, getattr(self, name) + times * getattr(other, name))

    @property
    def failure(self) -> float:
        return min(self.per_message(self.false_acked + self.gave_up + self.never_sent), 1)

    def per_message(self, total: float) -> float:
        messages = self.started + self.never_sent
        return total / messages if messages else 0

    def per_uplink(self, total: float) -> float:
        return total / self.uplinks if self.uplinks else 0


_NAMES = [field.name for field in fields(Tally)]


class Senders(NamedTuple):
    """A fleet's uplinks in one round.

    `population` is the number of its devices or, if it is known exactly, how many messages started
    in each of the last L rounds. With `top_up`, retransmissions don't add to the senders.
    """

    in_flight: Floats
    population: int | Floats
    top_up: bool = False


class Stepped(NamedTuple):
    """A fleet's totals for a round, and each message's chance of going unacknowledged in it."""

    tally: Tally
    unacked: Floats


class FleetModel:
    """What becomes of one fleet's messages, with given links, B and L.

    With `repair`, a false positive only delays a message's next transmission. The model leaves out
    the needless retransmissions after a gap, which matter once ε_fp is large. Raises
    NoPredictionError if the channels have too many states.

    `exposure` is the share of a device's messages that one vain wait for its first frame takes.

    Attributes:
        new_shares: the distribution of new messages over classes and channel states.
        deaf_share: the share of messages never sent, since their device hears no first frame.
        doubt: a share of the messages whose fate the model can only guess at.
    """

    def __init__(
        self,
        links: Links,
        sizing: Sizing,
        max_tx: int,
        *,
        repair: bool = False,
        exposure: float = 1,
    ) -> None:
        self.links = links
        self.max_tx = max_tx
        self.repair = repair
        self._sizing = sizing
        up, down = self.states = links.states(max_tx)
        self._moves = up.moves, down.moves
        self.link_loss = links.uplink_losses[:, None, None] + up.losses[:, None, :, None]
        self._state_loss = down.losses[:, None, None, :]
        self._frame_losses = lru_cache(maxsize=256)(self._losses_of)

        # A device gives up unsent if it loses even the shortest frame SYNC_ROUNDS times in a row,
        # and then waits again with its next message. Once it has heard one, it never waits again.
        shortest = links.downlink_losses(sizing, sizing.bits(0))[0]
        in_vain = np.minimum(shortest**SYNC_ROUNDS + down.chance_of_run(SYNC_ROUNDS), 1)
        waits = in_vain / np.maximum(1 - in_vain, 1e-300)
        deaf = np.minimum(in_vain, waits * min(exposure, 1))
        self.deaf_share = min(float(links.shares @ deaf), 1)
        self.doubt = float(links.shares @ np.minimum(deaf, 1 - deaf)) / 2
        hearing = links.shares * (1 - deaf)
        self.class_shares = hearing / hearing.sum() if hearing.any() else links.shares
        self.new_shares = self.class_shares[:, None, None] * up.shares[:, None] * down.shares

    def empty(self) -> Floats:
        return np.zeros((self.max_tx, *self.new_shares.shape))

    def acknowledge(self, in_flight: Floats, lost: Floats, frames: "_FrameRates") -> Stepped:
        """A round in which uplinks are `lost` with these probabilities."""
        # The chance of losing the frame, as `[its length, whether this device was decoded, class]`.
        losses = self._frame_losses(frames.lengths)
        audible = 1 - self._state_loss
        false_ack: Floats | float = 0.0
        if not self.repair:
            false_ack = audible * (frames.false_ack @ (1 - losses[:, 0]))[:, None, None]
        unheard = self._state_loss + audible * (frames.decoded @ losses[:, 1])[:, None, None]
        missed = audible * (frames.left_out @ (1 - losses[:, 1]))[:, None, None]
        unacked = lost * (1 - false_ack) + (1 - lost) * (unheard + missed)
        unacked = np.broadcast_to(unacked, in_flight.shape)
        uplinks, decoded = float(in_flight.sum()), in_flight * (1 - lost)
        tally = Tally(
            started=float(in_flight[0].sum()),
            false_acked=float((in_flight * lost * false_ack).sum()),
            gave_up=float((in_flight[-1] * unacked[-1]).sum()),
            uplinks=uplinks,
            decoded=float(decoded.sum()),
            unheard=float((decoded * unheard).sum()),
            fp_sum=uplinks * frames.fp,
            fn_sum=uplinks * frames.fn,
            bits_sum=uplinks * frames.bits,
        )
        return Stepped(tally, unacked)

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

    def _losses_of(self, lengths: tuple[int, ...]) -> Floats:
        return np.array([self.links.downlink_losses(self._sizing, bits) for bits in lengths])


class Network:
    """Fleets that share a frame and any contention, stepped one round at a time."""

    def __init__(self, sizing: Sizing, fleets: Sequence[FleetModel]) -> None:
        self.sizing = sizing
        self.fleets = fleets
        self.contention = fleets[0].links.contention
        self._frames = _FrameModel(sizing)

    def step(self, senders: Sequence[Senders]) -> list[Stepped]:
        """One round. Both lists have an item for each fleet."""
        if not self.contention:
            return self._acknowledge(senders, [0.0] * len(senders))
        slots = self.contention.slots
        counts = [_count(one.in_flight, one.population) for one in senders]
        collides = []
        for others, mean in _others(counts):
            loss = self.contention.loss(others, min(mean / others, 1) if others else 0)
            if loss is None:
                load = sum(count.mean for count in counts) / slots
                return self._acknowledge(
                    senders, [self.contention.asymptotic_loss(load)] * len(senders)
                )
            collides.append(loss)
        steps = self._acknowledge(senders, collides)

        # Second pass: a retransmission collides more often than a new message. A retransmission is
        # one more sender only if its device would otherwise be idle.
        extra = np.zeros(max(fleet.max_tx for fleet in self.fleets))
        for one, (uplinks, own) in zip(senders, counts, strict=True):
            if uplinks and not one.top_up:
                by_transmission = one.in_flight.sum(axis=(1, 2, 3))
                # A message doesn't collide with itself.
                by_transmission *= 1 - own / sum(count.mean for count in counts)
                idle = max(1 - own, 0) if isinstance(one.population, int) else 1
                # The fleets are aligned at their last transmission, after which none comes back.
                extra[-len(by_transmission) :] += by_transmission * idle
        if not extra.any():
            return steps
        refined = []
        for one, (tally, unacked), loss in zip(senders, steps, collides, strict=True):
            alone = tally.uplinks * (1 - loss)
            acked = min((one.in_flight * (1 - unacked)).sum() / alone, 1) if alone else 0
            losses = _losses_by_transmission(loss, slots, extra, acked)
            refined.append(losses[: len(unacked), None, None, None])
        steps = self._acknowledge(senders, refined)
        for (tally, _), losses in zip(steps, refined, strict=True):
            first, last = losses.flat[0], losses.flat[-1]
            tally.recollision_sum = tally.uplinks * (last - first) / (1 - first) if first < 1 else 0
        return steps

    def _acknowledge(
        self, senders: Sequence[Senders], collides: Sequence[Floats | float]
    ) -> list[Stepped]:
        """The work of `step`, once each fleet's chance of a collision is known."""
        lost, counts = [], []
        for fleet, one, collision in zip(self.fleets, senders, collides, strict=True):
            lost.append(collision + (1 - collision) * fleet.link_loss)
            counts.append(_count(one.in_flight * (1 - lost[-1]), one.population))
        k = sum(count.mean for count in counts)
        steps = []
        for fleet, one, loss, (others, mean) in zip(
            self.fleets, senders, lost, _others(counts), strict=True
        ):
            if self.contention and others >= self.contention.slots:
                others = self.contention.slots - 1
                mean = min(mean, k * others / self.contention.slots)
            steps.append(fleet.acknowledge(one.in_flight, loss, self._frames.rates(others, mean)))
        uplinks = sum(tally.uplinks for tally, _ in steps)
        overloaded = is_overloaded(self.sizing, self.contention, uplinks, k)
        for tally, _ in steps:
            tally.k_sum = tally.uplinks * k
            if overloaded:
                tally.failed_in_overload = tally.false_acked + tally.gave_up
        return steps


class _Count(NamedTuple):
    """How many of a fleet's devices send in a round, or are decoded, each independently.

    `own` is a typical counted device's own part in the `mean`, which is its chance to be counted.
    """

    mean: float
    own: float


def _count(messages: Floats, population: int | Floats) -> _Count:
    mean = float(messages.sum())
    if isinstance(population, int):
        return _Count(mean, mean / population)
    # The messages left from each earlier round are a binomial of their own.
    left = messages.sum(axis=(1, 2, 3))[population > 0]
    squares = float((left * left / population[population > 0]).sum())
    return _Count(mean, squares / mean if mean else 0)


def _others(counts: Sequence[_Count]) -> list[tuple[int, float]]:
    """For a device of each fleet, the count of all other devices as a binomial's trials and mean.

    The trials are chosen to give the variance of the fleets' sum.
    """
    total = sum(count.mean for count in counts)
    squares = sum(count.mean * count.own for count in counts)
    others = []
    for _, own in counts:
        if abs(own * total - squares) < _ALIKE_PART * total * total:
            own = squares / total
        rest, spread = max(total - own, 0), squares - own * own
        trials = round(min(rest * rest / spread, UNLIMITED)) if spread > 0 else 0
        # The tolerance keeps a rounding error from adding a device.
        others.append((max(trials, math.ceil(rest - 1e-9)), rest))
    return others


class _FrameRates(NamedTuple):
    """What a round's frame says of one device, and its mean ε_fp, ε_fn and B.

    The three arrays hold probabilities, one for each of the `lengths` that the frame may have.
    """

    lengths: tuple[int, ...]
    # If the device was not decoded: that the frame has this length, and acknowledges it.
    false_ack: Floats
    # If it was decoded: that the frame has this length.
    decoded: Floats
    # If it was decoded: that the frame has this length, and doesn't acknowledge it.
    left_out: Floats
    fp: float
    fn: float
    bits: float


class _FrameModel:
    """A frame's effect on one device, averaged over the number of other devices decoded."""

    def __init__(self, sizing: Sizing) -> None:
        self._sizing = sizing
        self._frame = cache(self._bits_and_fp)
        self._cached = lru_cache(maxsize=4096)(self._average)

    def rates(self, others: int, mean: float) -> _FrameRates:
        """The rates when the other decoded devices are a binomial with these trials and this mean.

        Only those in the device's own segment count.
        """
        each = mean / others / self._sizing.split.segments if others else 0
        return self._cached(others, float(f"{each:.8g}"))

    def _bits_and_fp(self, k: int) -> tuple[int, float]:
        bits = self._sizing.bits(k)
        return bits, self._sizing.scheme.false_positive_rate(k, bits)

    def _average(self, trials: int, each: float) -> _FrameRates:
        others, weights = _binomial(trials, min(each, 1))
        capacity = self._sizing.capacity
        # B and ε_fp at each K: the number of others, plus one if this device was decoded too.
        ks = np.minimum([*others, others[-1] + 1], capacity)
        sizes, places = np.unique(ks, return_inverse=True)
        bits, fp = np.array([self._frame(k) for k in sizes.tolist()])[places].T
        # A device that is left out may still be acknowledged by chance, which does no harm.
        fn = np.maximum(1 - capacity / (others + 1), 0) * (1 - fp[1:])
        lengths, length_of = np.unique(bits, return_inverse=True)

        # Sum `values` by frame length. `decoded` is 1 if this device adds to K, and otherwise 0.
        def by_length(values: Floats, decoded: int) -> Floats:
            indices = length_of[decoded : decoded + len(others)]
            return np.bincount(indices, values, len(lengths)).astype(float)

        return _FrameRates(
            lengths=tuple(map(int, lengths)),
            false_ack=by_length(weights * fp[:-1], 0),
            decoded=by_length(weights, 1),
            left_out=by_length(weights * fn, 1),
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
