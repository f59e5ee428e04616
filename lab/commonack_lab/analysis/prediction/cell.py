"""The predicted failure of periodic traffic in a LoRa cell (docs/lora-model.md, "The prediction").

Each fleet's ring is cut into bands of about equal power, and a fleet's devices in one band are a
group. Most arrays here have an item for each group. Fading spreads a group's uplinks over the bands
around its own, and the uplinks that arrive in one band are of one kind. An uplink is lost to any
one interferer that overlaps it for long enough, and more rarely to the sum of several weak ones.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import gammaln, pdtr, xlogy

from commonack import timing
from commonack.channels import Channel
from commonack.channels.base import LinkModel
from commonack.lora.cell import GATEWAY_SENSITIVITY, Cell, Place, Ring
from commonack.lora.packets import SPREADING_FACTORS, on_air
from commonack.sizing import Sizing
from commonack_device.core.scheduler import MOST_DEBT, duty_cost
from commonack_lab.analysis.prediction.links import Floats, NoPredictionError
from commonack_lab.analysis.prediction.network import Tally
from commonack_lab.analysis.prediction.tries import UNACKED, Pace, time_for_tries

# The width of a band. Every sensitivity is a multiple of it, so none lies within a band.
_BAND_DB = 0.5
# So many of a ring's nearest devices, as a share, count as being in one band.
_INNERMOST = 0.005
# A fade of more standard deviations than this counts as one of this many.
_DEEPEST_FADE = 4
# The most kinds of uplink, each with its own power, airtime and send window, that are followed.
_MOST_KINDS = 2000
_ITERATIONS = 200
_TOLERANCE = 1e-6
# Interferers that are each too weak can ruin an uplink together. If they take a mean share x of
# what it tolerates, they do as much harm as this many times x² ruinous ones. The value is a fit to
# simulations like those of tests/lab/analysis/prediction/cell_draws.py.
_WEAK_TOGETHER = 0.5
# The mean number of rounds between two messages' uplinks, if both began in one round, as a multiple
# of the mean lag of one.
_LAGS_APART = 1.5


class CellFleet(NamedTuple):
    """Each of `devices` devices has an uplink of `uplink_bytes` to send in every `period`.

    The channel models add their losses to the radio's.
    """

    devices: int
    period: float
    uplink_bytes: int
    send_window: float | None
    sleep: bool
    ring: Ring
    uplink: Channel
    downlink: Channel

    @property
    def window(self) -> float:
        return self.send_window or timing.HEARD[1]


class _UplinkKind(NamedTuple):
    """All that decides what an uplink does on the air. `window` is a share of the round."""

    sf: int
    dbm: float
    airtime: float
    window: float


class CellModel:
    """A cell and the fleets that share its air. Raises NoPredictionError.

    Attributes:
        places: each group's mean place.
        fleet_of, class_of: each group's index among the fleets and the `classes`.
        classes: each fleet's index with each airtime that it has.
        shares: each group's share of its fleet.
        fades: the chance that a group's uplink is of each of `air.kinds`, as `[group, kind]`.
        spared: the chance that an uplink fits a packet, and that no channel model erases it.
    """

    def __init__(self, cell: Cell, fleets: Sequence[CellFleet]) -> None:
        self.cell = cell
        self.fleets = fleets
        self.places: list[Place] = []
        self.classes: dict[tuple[int, float], int] = {}
        kinds: dict[_UplinkKind, int] = {}
        groups: list[tuple[int, int, float, float]] = []
        fades = []
        for index, fleet in enumerate(fleets):
            size = on_air(fleet.uplink_bytes)
            survives = 1 - _mean_loss(fleet.uplink, fleet.uplink_bytes)
            for place, share in _bands(cell, fleet.ring):
                airtime = cell.uplink_airtime(place.sf, size)
                for dbm, chance in _faded_levels(cell, place.dbm):
                    kind = _UplinkKind(place.sf, dbm, airtime, fleet.window)
                    fades.append((len(groups), kinds.setdefault(kind, len(kinds)), chance))
                number = self.classes.setdefault((index, airtime), len(self.classes))
                fits = size <= cell.region.longest_uplinks[place.sf]
                groups.append((index, number, share, survives * fits))
                self.places.append(place)
        if len(kinds) > _MOST_KINDS:
            raise NoPredictionError("the cell has too many unlike payloads and send windows")
        columns = map(np.array, zip(*groups, strict=True))
        self.fleet_of, self.class_of, self.shares, self.spared = columns
        rows, kind_numbers, chances = zip(*fades, strict=True)
        self.fades = csr_array((chances, (rows, kind_numbers)))
        self.air = _SharedAir(cell, list(kinds))

    @property
    def arrives(self) -> Floats:
        """The chance that an uplink is decoded if it has the air to itself."""
        return np.asarray(self.spared * (self.fades @ self.air.audible))

    def of_groups(self, by_fleet: Sequence[float] | Floats) -> Floats:
        """Each group's value, from those of the fleets."""
        return np.asarray(np.array(by_fleet, float)[self.fleet_of])

    def fleet_means(self, values: Floats) -> Floats:
        """The mean over each fleet's devices."""
        return np.asarray(np.bincount(self.fleet_of, self.shares * values), float)


class Fates(NamedTuple):
    """The means for one message of each group, and a round's K, ε_fp and ε_fn.

    `lags` has the mean number of rounds from a message's first uplink to any of its uplinks, and
    `load` the factor on each group's messages that all this holds for.
    """

    uplinks: Floats
    decoded: Floats
    truly_acked: Floats
    false_acked: Floats
    k: float
    fp: float
    fn: float
    lags: Floats
    load: Floats | float

    @property
    def failed(self) -> Floats:
        return np.maximum(1 - self.truly_acked, 0)


class CellRun:
    """A cell with frames at `sf`, rounds of `period` seconds, and each fleet's L.

    Its traffic lasts for so many `rounds`, or else for ever. Each fleet has `scale` times its
    devices.

    Attributes:
        offered: each group's new messages a round.
        in_range: 1 for a group that the frames reach, and else 0. The others never send.
    """

    def __init__(
        self,
        model: CellModel,
        sizing: Sizing,
        sf: int,
        period: float,
        max_txs: Sequence[int],
        rounds: float = math.inf,
        scale: float = 1,
    ) -> None:
        self.model, self.period, self.rounds = model, period, rounds
        fleets = model.fleets
        self.offered = model.shares * model.of_groups(
            [scale * f.devices * period / f.period for f in fleets]
        )
        self._devices = scale * sum(fleet.devices for fleet in fleets)
        cell = model.cell
        audible = np.array([cell.chance_of(cell.spare_db(place, sf)) for place in model.places])
        self.in_range = (audible > 0).astype(float)
        self._sizing = sizing
        self._frames = _PoissonFrames(sizing)
        self._collisions = model.air.collisions(period)
        erased = [_mean_loss(fleet.downlink, sizing.frame_bytes()) for fleet in fleets]
        self._hears = audible * (1 - model.of_groups(erased))
        sending = model.shares * self.in_range
        of_class = np.maximum(np.bincount(model.class_of, sending), 1e-300)
        unheard = np.bincount(model.class_of, sending * (1 - self._hears)) / of_class
        paces = [
            Pace(
                period=fleets[n].period,
                round=period,
                cost=duty_cost(airtime, cell.duty),
                window=fleets[n].window,
                sits_out=round(unheard[number], 4) if fleets[n].sleep else 0,
                max_tx=min(max_txs[n], math.ceil(fleets[n].period / period)),
                messages=rounds * period / fleets[n].period,
            )
            for (n, airtime), number in model.classes.items()
        ]
        self._tables = np.zeros((len(paces), len(UNACKED), 2, max(pace.max_tx for pace in paces)))
        for table, pace in zip(self._tables, paces, strict=True):
            table[..., : pace.max_tx] = time_for_tries(pace)
        costs = np.array([pace.cost for pace in paces])[model.class_of]
        # The chance that the duty cycle lets an early retransmission go in the very next round.
        self._prompt = np.clip((MOST_DEBT - 2.5 * costs + period) / np.maximum(costs, 1e-9), 0, 1)
        earlier = np.arange(self._tables.shape[-1])
        by_duty = ((earlier + 1.5) * costs[:, None] - MOST_DEBT) / period
        self._lags = np.maximum(earlier, by_duty) * (earlier > 0)

    def tallies(self, fates: Fates) -> list[Tally]:
        """Each fleet's totals for one round."""
        columns = (
            np.ones_like(self.offered),
            fates.failed,
            fates.false_acked,
            fates.uplinks,
            fates.decoded,
            fates.decoded * (1 - self._hears),
        )
        totals = [np.bincount(self.model.fleet_of, self.offered * one).tolist() for one in columns]
        return [
            Tally(
                started=messages,
                false_acked=false_acked,
                gave_up=max(failed - false_acked, 0),
                uplinks=uplinks,
                decoded=decoded,
                unheard=unheard,
                k_sum=uplinks * fates.k,
                fp_sum=uplinks * fates.fp,
                fn_sum=uplinks * fates.fn,
                bits_sum=uplinks * self._sizing.split.bits,
            )
            for messages, failed, false_acked, uplinks, decoded, unheard in zip(
                *totals, strict=True
            )
        ]

    def mean_fates(self) -> Fates:
        """The means over the whole run.

        Its first rounds lack retransmissions, and its last ones new messages.
        """
        steady = self.fates()
        return self.fates(1 / (1 + _LAGS_APART * steady.lags / self.rounds))

    def fates(self, load: Floats | float = 1, *, congested: bool = False) -> Fates:
        """Iterate to the steady state, with each group's messages multiplied by `load`.

        With `congested` the iteration starts from every uplink being lost, and so finds the worse
        of two steady states.
        """
        offered = self.offered * self.in_range * load
        # A device doesn't meet its own uplinks.
        starts = offered * (1 - 1 / max(self._devices, 1))
        hears = self._hears[:, None]
        # The arrays from here on that have a second axis have it for a message's transmissions.
        sent = self._time_for_tries(np.ones_like(starts))[0]
        sent[:, 1:] *= congested
        coming_back = np.zeros_like(starts)
        for _ in range(_ITERATIONS):
            uplinks = sent.sum(axis=1)
            arrives = self._arrives(starts * uplinks, starts * coming_back)
            fp, fn = self._frames.errors(float(starts @ (sent * arrives).sum(axis=1)))
            true_ack, false_ack = hears * arrives * (1 - fn), hears * (1 - arrives) * fp
            goes_on = 1 - true_ack - false_ack
            needed = np.ones_like(goes_on)
            needed[:, 1:] = np.cumprod(goes_on[:, :-1], axis=1)
            sent, answered = needed * self._time_for_tries(goes_on[:, :2].mean(axis=1))
            coming_back = self._prompt * sent[:, 1:].sum(axis=1) / np.maximum(goes_on[:, 0], 1e-9)
            if offered @ np.abs(sent.sum(axis=1) - uplinks) <= _TOLERANCE * (offered @ uplinks):
                break

        def total(by_transmission: Floats) -> Floats:
            return np.asarray(self.in_range * by_transmission.sum(axis=1))

        return Fates(
            uplinks=total(sent),
            decoded=total(sent * arrives),
            truly_acked=total(answered * true_ack),
            false_acked=total(answered * false_ack),
            k=float(offered @ total(sent * arrives)),
            fp=fp,
            fn=fn,
            lags=total(sent * self._lags) / np.maximum(total(sent), 1),
            load=load,
        )

    def _arrives(self, uplinks: Floats, coming_back: Floats) -> Floats:
        """The chance of being decoded, as `[group, transmission]`.

        Each group has so many `uplinks` in a round, and so many of those are `coming_back` in the
        next round if they are lost.
        """
        model, fades = self.model, self.model.fades
        first = model.spared * (fades @ model.air.clear(self._collisions, uplinks @ fades))
        # Two uplinks that have ruined each other are sent again together, and may do so again.
        partners = self._prompt * (fades @ (self._collisions.twice @ (coming_back @ fades)))
        later = first * np.exp(-partners / np.maximum(1 - first * self._hears, 1e-9))
        is_later = np.arange(self._tables.shape[-1]) > 0
        return np.asarray(np.where(is_later, later[:, None], first[:, None]))

    def _time_for_tries(self, unacked: Floats) -> Floats:
        """`time_for_tries` between the rows of its table, as `[what, group, transmission]`."""
        position = np.clip(unacked, 0, 1 - 1e-9) * (len(UNACKED) - 1)
        row, classes = position.astype(int), self.model.class_of
        low, high = self._tables[classes, row], self._tables[classes, row + 1]
        return np.asarray((low + (position - row)[:, None, None] * (high - low)).swapaxes(0, 1))


def _bands(cell: Cell, ring: Ring) -> Iterator[tuple[Place, float]]:
    """The middle of each band that a ring's devices lie in, and the share of them that do."""
    weakest, strongest = (cell.place(share, ring).dbm for share in (1, _INNERMOST))
    steps = range(math.floor(weakest / _BAND_DB), math.floor(strongest / _BAND_DB) + 1)
    # A band also ends where its devices change their spreading factor, or stop hearing frames.
    edges = {step * _BAND_DB for step in steps}
    for sf in SPREADING_FACTORS:
        edges |= {cell.least_level(sf), -cell.spare_db(Place(sf, 0), sf)}
    inner = sorted(edge for edge in edges if weakest < edge <= strongest)
    within = [1, *(ring.share_within(cell.reach(edge)) for edge in inner), 0]
    for (low, high), (more, fewer) in zip(
        pairwise([weakest, *inner, strongest]), pairwise(within), strict=True
    ):
        if more > fewer:
            yield cell.place_with((low + high) / 2), more - fewer


def _faded_levels(cell: Cell, dbm: float) -> Iterator[tuple[float, float]]:
    """The middle of each band that an uplink of this level may fade into, and the chance of it."""
    deepest = _DEEPEST_FADE * cell.fading_db
    first, last = (math.floor((dbm + fade) / _BAND_DB) for fade in (-deepest, deepest))
    above = [cell.chance_of(dbm - step * _BAND_DB) for step in range(first + 1, last + 1)]
    for step, (more, fewer) in enumerate(pairwise([1, *above, 0]), first):
        yield (step + 0.5) * _BAND_DB, more - fewer


class _Collisions(NamedTuple):
    """What one interferer in a round does to a victim, as `[victim, interferer]`.

    The victim is taken to be within the interferer's send window.

    Attributes:
        ruins: the chance that the victim is lost.
        weakens: the mean share of the tolerable interference that it takes, short of ruin.
        twice: the chance that both are lost, and the victim once more if both come back.
        occupies: for each interferer alone, the share of its window that it holds a demodulator.
    """

    ruins: Floats
    weakens: Floats
    twice: Floats
    occupies: Floats


class _SharedAir:
    """What uplinks do to each other. Its arrays have an item, or a row, for each of the `kinds`."""

    def __init__(self, cell: Cell, kinds: Sequence[_UplinkKind]) -> None:
        self.kinds = kinds
        self.audible = np.array([kind.dbm >= GATEWAY_SENSITIVITY[kind.sf] for kind in kinds], float)
        self._cell = cell
        self._airtimes = np.array([kind.airtime for kind in kinds])
        self._windows = np.array([kind.window for kind in kinds])
        # The ends of the send windows cut a round into slices, which differ in who sends in them.
        ends = np.unique(self._windows)
        self._sends_in = ends <= self._windows[:, None]
        self._slice_shares = self._sends_in * np.diff(ends, prepend=0) / self._windows[:, None]

        own, other = self._airtimes[:, None], self._airtimes[None, :]
        ruinous, longest = self._ruinous_overlaps(), np.minimum(own, other)
        # The span of start times in which the interferer ruins the victim, and the integral over
        # all other start times of the overlap's share of a ruinous one.
        self._vulnerable = np.where(ruinous < longest, own + other - 2 * ruinous, 0)
        weakening = np.where(ruinous < longest, ruinous, own * other / ruinous)
        # Interference adds up only within one spreading factor, and the victim's own matters most.
        factors = [kind.sf for kind in kinds]
        self._weakening = weakening * np.equal.outer(factors, factors)

    def collisions(self, period: float) -> _Collisions:
        windows, channels = self._windows * period, self._cell.channels
        starts_within = np.maximum(windows - np.add.outer(self._airtimes, self._airtimes) / 2, 1e-9)
        share = np.minimum(self._vulnerable / starts_within, 2)
        ruins = share * (1 - share / 4) / channels
        anywhere = ruins * np.minimum(windows / windows[:, None], 1)
        return _Collisions(
            ruins=ruins,
            weakens=self._weakening / windows / channels,
            twice=np.minimum(anywhere, anywhere.T) * anywhere,
            occupies=self.audible * self._airtimes / windows,
        )

    def clear(self, collisions: _Collisions, uplinks: Floats) -> Floats:
        """The chance that an uplink gets through a round that has so many others of each kind."""
        by_slice = uplinks[:, None] * self._sends_in
        ruinous = (
            collisions.ruins @ by_slice + _WEAK_TOGETHER * (collisions.weakens @ by_slice) ** 2
        )
        blocked = _erlang_loss(collisions.occupies @ by_slice, self._cell.demodulators)
        by_kind = (self._slice_shares * (1 - blocked) * np.exp(-ruinous)).sum(axis=1)
        return np.asarray(self.audible * by_kind)

    def _ruinous_overlaps(self) -> Floats:
        """For each [victim, interferer], the seconds of overlap at which the victim is lost."""
        powers = np.array([10 ** (kind.dbm / 10) for kind in self.kinds])
        factors = [SPREADING_FACTORS.index(kind.sf) for kind in self.kinds]
        needed = [
            [self._cell.needed_ratio(a, b) for b in SPREADING_FACTORS] for a in SPREADING_FACTORS
        ]
        ratios = np.array(needed)[np.ix_(factors, factors)]
        return np.asarray((powers * self._airtimes)[:, None] / (ratios * powers))


class _PoissonFrames:
    """A frame's error rates, averaged over a Poisson K."""

    def __init__(self, sizing: Sizing) -> None:
        self._sizing = sizing
        self._rates = [0.0]

    def errors(self, decoded: float) -> tuple[float, float]:
        """The chances of a false positive, and that a decoded uplink is left out."""
        sizing, mean = self._sizing, decoded / self._sizing.split.segments
        others = np.arange(int(mean + 8 * mean**0.5) + 10)
        for k in range(len(self._rates), min(len(others), sizing.capacity + 1)):
            self._rates.append(sizing.scheme.false_positive_rate(k, sizing.bits(k)))
        weights = np.exp(xlogy(others, mean) - mean - gammaln(others + 1))
        fp = np.array(self._rates)[np.minimum(others, sizing.capacity)]
        left_out = np.maximum(1 - sizing.capacity / (others + 1), 0) * (1 - fp)
        return float(weights @ fp), float(weights @ left_out)


def _erlang_loss(loads: Floats, servers: int) -> Floats:
    """The share of the uplinks that finds every demodulator busy."""
    all_busy = np.exp(xlogy(servers, loads) - loads - gammaln(servers + 1))
    within = pdtr(servers, loads)
    return np.asarray(np.divide(all_busy, within, out=np.ones_like(loads), where=within > 0))


def _mean_loss(channel: Channel, size: int) -> float:
    model = channel.model
    if not isinstance(model, LinkModel) or model.memory or model.has_snr or not model.has_formula:
        raise NoPredictionError(f"{channel.name} has no formula together with --radio")
    return model.loss(8 * size)
