"""The predicted failure of periodic traffic in a LoRa cell (docs/lora-model.md, "Planning a cell").

Devices are taken at evenly spread places. An uplink is lost to any one interferer that overlaps it
for long enough, so the sum of several weak ones is left out.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, pdtr, xlogy

from commonack import timing
from commonack.channels import Channel
from commonack.channels.base import LinkModel
from commonack.lora.cell import GATEWAY_SENSITIVITY, Cell
from commonack.lora.packets import on_air
from commonack.sizing import Sizing
from commonack_device.core.scheduler import MOST_DEBT, duty_cost
from commonack_lab.analysis.prediction.links import Floats, NoPredictionError
from commonack_lab.analysis.prediction.network import Tally

# The number of distances from the gateway at which the model puts devices.
_PLACES = 120
_ITERATIONS = 200


class CellLoad(NamedTuple):
    """Each of `devices` devices has an uplink of `uplink_bytes` to send in every `period`."""

    devices: int
    period: float
    uplink_bytes: int
    send_window: float | None


class CellModel:
    """A cell under its load, and any channel models on top. Raises NoPredictionError."""

    def __init__(self, cell: Cell, load: CellLoad, uplink: Channel, downlink: Channel) -> None:
        self.cell = cell
        self.load = load
        self._uplink, self._downlink = uplink, downlink
        self._places = [cell.place((n + 0.5) / _PLACES) for n in range(_PLACES)]
        size = on_air(load.uplink_bytes)
        self._airtimes = np.array([cell.uplink_airtime(place.sf, size) for place in self._places])
        self._costs = np.array([duty_cost(seconds, cell.duty) for seconds in self._airtimes])
        self._arrives = (1 - _mean_loss(uplink, load.uplink_bytes)) * np.array(
            [
                place.dbm >= GATEWAY_SENSITIVITY[place.sf]
                and size <= cell.region.longest_packets[place.sf]
                for place in self._places
            ]
        )
        self._vulnerable = self._vulnerable_times()

    @property
    def longest_uplink(self) -> float:
        """The airtime of the farthest device's uplink."""
        return float(self._airtimes[-1])

    def predict(self, sizing: Sizing, sf: int, period: float, max_tx: int) -> Tally:
        """The totals of one round of `period` seconds, whose frames are sent at `sf`."""
        in_range = np.array([place.hears(sf) for place in self._places])
        hears = in_range * (1 - _mean_loss(self._downlink, sizing.frame_bytes()))
        each = self.load.devices / _PLACES * period / self.load.period
        starts = each * in_range
        rested, sustained = self._tries(period, max_tx)
        window = (self.load.send_window or timing.HEARD[1]) * period
        collides, frames = self._collisions(window), _PoissonFrames(sizing)
        uplinks, each_sends = starts, np.minimum(sustained, 1)
        for _ in range(_ITERATIONS):
            # Erlang's loss formula gives the share that finds every demodulator busy.
            blocked = _erlang_loss(uplinks @ self._airtimes / window, self.cell.demodulators)
            decoded = self._arrives * (1 - blocked) * np.exp(-collides @ uplinks)
            k = float(uplinks @ decoded)
            fp, fn = frames.errors(k)
            true_ack, false_ack = hears * decoded * (1 - fn), hears * (1 - decoded) * fp
            goes_on = np.minimum(1 - true_ack - false_ack, 1 - 1e-9)
            # A device that uses much of its duty cycle still owes some when a message comes.
            busy = np.minimum(each_sends / sustained, 1) ** 2
            tries = rested + busy * (sustained - rested)
            # Move only half of the way to the new value, which keeps the iteration from swinging.
            each_sends = (each_sends + _transmissions(goes_on, tries)) / 2
            before, uplinks = uplinks, starts * each_sends
            if np.abs(uplinks - before).sum() <= 1e-9 * uplinks.sum():
                break
        sent, offered = float(uplinks.sum()), each * _PLACES
        return Tally(
            started=offered,
            false_acked=float(uplinks @ false_ack),
            gave_up=max(offered - float(uplinks @ (true_ack + false_ack)), 0),
            uplinks=sent,
            decoded=k,
            unheard=float(uplinks @ (decoded * (1 - hears))),
            k_sum=sent * k,
            fp_sum=sent * fp,
            fn_sum=sent * fn,
            bits_sum=sent * sizing.split.bits,
        )

    def _tries(self, period: float, max_tx: int) -> tuple[Floats, Floats]:
        """A message's most transmissions: if its device owes no airtime, and if it always does."""
        costs, seconds = np.maximum(self._costs, 1e-9), self.load.period
        slack = np.maximum(MOST_DEBT - costs, 0)
        rested = (seconds - period + slack - np.minimum(slack, costs) / 2) / costs + 0.5
        most = min(seconds / period, max_tx)
        sustained = np.minimum(seconds / costs, most)
        return np.clip(rested, sustained, most), sustained

    def _vulnerable_times(self) -> Floats:
        """For each [victim, interferer], the span of start times in which the victim is lost."""
        cell, places = self.cell, self._places
        own, other = self._airtimes[:, None], self._airtimes[None, :]
        powers = np.array([10 ** (place.dbm / 10) for place in places])
        ratios = np.array([[cell.needed_ratio(a.sf, b.sf) for b in places] for a in places])
        ruinous_overlap = powers[:, None] * own / (ratios * powers[None, :])
        ruins = ruinous_overlap < np.minimum(own, other)
        return np.where(ruins, own + other - 2 * ruinous_overlap, 0)

    def _collisions(self, window: float) -> Floats:
        """For each [victim, interferer] in one round, the chance that the victim is lost."""
        starts_within = window - (self._airtimes[:, None] + self._airtimes[None, :]) / 2
        share = np.minimum(self._vulnerable / np.maximum(starts_within, 1e-9), 2)
        return np.asarray(share * (1 - share / 4) / self.cell.channels)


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


def _transmissions(goes_on: Floats, tries: Floats) -> Floats:
    """A message's mean transmissions. The fraction of `tries` is the chance of having one more."""
    fraction, whole = np.modf(tries)
    reached = goes_on**whole
    return np.asarray((1 - reached) / (1 - goes_on) + reached * fraction)


def _erlang_loss(load: float, servers: int) -> float:
    all_busy = np.exp(xlogy(servers, load) - load - gammaln(servers + 1))
    within = pdtr(servers, load)
    return float(all_busy / within) if within else 1


def _mean_loss(channel: Channel, size: int) -> float:
    model = channel.model
    if not isinstance(model, LinkModel) or model.memory or model.has_snr or not model.has_formula:
        raise NoPredictionError(f"{channel.name} has no formula together with --radio")
    return model.loss(8 * size)
