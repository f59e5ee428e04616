"""The comparison of `--lorawan`: an experiment's messages as confirmed LoRaWAN uplinks.

The cell, the devices' places, their messages, their L and their duty cycle are those of the
experiment. Each decoded uplink gets an ACK of its own, in one of the two receive windows of class
A. Where LoRaWAN leaves a choice, the model takes the one that favours it: docs/lorawan.md lists
them. Only lengths are modelled, and there are no real packets.
"""

import heapq
import math
import random
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count, repeat
from typing import NamedTuple

from commonack.channels import Channel
from commonack.files.channel_option import open_channel
from commonack.files.log import LorawanFigures, LorawanMeasured
from commonack.lora.air import Air
from commonack.lora.cell import Place, Places, energy_mj
from commonack.lora.downlink import Allowance
from commonack.lora.packets import airtime, symbol_time
from commonack.options.device import cell_of, downlink_channel
from commonack_device.core.scheduler import duty_cost, duty_free_at
from commonack_device.fleets import ExperimentFleet
from commonack_device.traffic.sources import Arrival, Expiry, Periodic, RandomTraffic, TopUp
from commonack_lab.experiments.experiment import Experiment, ShouldStop
from commonack_lab.results.intervals import percentiles

# LoRaWAN adds this many bytes to a payload, and an ACK without one has this many.
OVERHEAD, ACK_BYTES = 13, 12
# The seconds from an uplink's end to each receive window.
RECEIVE_DELAYS = (1, 2)
# Without an ACK, a device waits a random time in this range after its second window.
RETRANSMIT_SECONDS = (1, 3)
# A receive window in which nothing comes closes after this many symbols.
_WINDOW_SYMBOLS = 8
# The first window serves the devices that have room there for a fade of so many standard
# deviations. The second has the lowest spreading factor with room for the other number.
_FIRST_DEVIATIONS, _SECOND_DEVIATIONS = 1, 2
# The gateway may run three ACKs of this many seconds ahead of each sub-band's even pace.
_LONGEST_ACK = 1.0


@dataclass
class _FleetTotals:
    """What has been measured of one fleet. `delays` counts the acknowledged messages by delay."""

    devices: int = 0
    offered: int = 0
    delivered: int = 0
    uplinks: int = 0
    sending_s: float = 0
    listening_s: float = 0
    ack_s: float = 0
    delays: Counter[float] = field(default_factory=Counter)


class _LorawanFleet(NamedTuple):
    settings: ExperimentFleet
    uplink: Channel
    downlink: Channel
    totals: _FleetTotals


class _ReceiveWindow(NamedTuple):
    """A device's receive window, and the chance that it hears an ACK there, or 0 if unused."""

    sf: int
    chance: float


@dataclass(slots=True)
class _ConfirmedMessage:
    """`size` is the bytes of its uplinks."""

    arrived_at: float
    size: int
    transmissions: int = 0
    is_delivered: bool = False


@dataclass(slots=True)
class _LorawanDevice:
    id: int
    fleet: _LorawanFleet
    place: Place
    windows: tuple[_ReceiveWindow, _ReceiveWindow]
    # When the debt of its duty cycle will be paid off.
    paid_at: float = -math.inf
    queue: deque[_ConfirmedMessage] = field(default_factory=deque)
    is_busy: bool = False
    uplinks: int = 0


def simulate_lorawan(
    experiment: Experiment, should_stop: ShouldStop = lambda: False, *, seed: int
) -> LorawanMeasured | None:
    """Play the experiment's traffic, which must be in a cell. Returns None if it is stopped."""
    return _LorawanCell(experiment, seed).run(should_stop)


class _LorawanCell:
    """One run. Each busy device is a generator, which yields the time at which it goes on."""

    def __init__(self, experiment: Experiment, seed: int) -> None:
        cell, station = cell_of(experiment.shared), experiment.station
        assert cell is not None
        self._cell, self._seed, self._round = cell, seed, station.round_ms / 1000
        self._fleets = [
            _LorawanFleet(
                fleet,
                open_channel("uplink", fleet.uplink or station.uplink, station.airtime, seed),
                downlink_channel(fleet.config, seed),
                _FleetTotals(),
            )
            for fleet in experiment.fleets
        ]
        self._rng = random.Random(f"{seed} lorawan")
        self._places = Places(cell, seed)
        self._air = Air[int](cell, self._rng)
        # The devices whose uplinks have been decoded, and whose first window has yet to open.
        self._decoded: set[int] = set()
        self._devices: dict[int, _LorawanDevice] = {}
        self._waiting: list[tuple[float, int, Iterator[float]]] = []
        self._order = count()
        self._now = 0.0
        # The first window is on the uplink's channel. The region's default channels share one
        # sub-band, and any further channels another. The second window has the frames' sub-band.
        region = cell.region
        self._first_bands = Allowance(region.uplink_duty), Allowance(region.uplink_duty)
        self._second_band = Allowance(region.legal_duty)
        self._gateway_free_at = 0.0

    def run(self, should_stop: ShouldStop) -> LorawanMeasured | None:
        arrivals = heapq.merge(*map(self._arrivals, self._fleets), key=lambda pair: pair[0].time)
        last_message = 0.0
        for arrival, fleet in arrivals:
            if should_stop():
                return None
            self._play_until(arrival.time)
            self._now = arrival.time
            self._take(arrival, fleet)
            if not isinstance(arrival, Expiry):
                last_message = arrival.time
        self._play_until(math.inf)
        seconds = max(last_message, self._gateway_free_at)
        named = {fleet.settings.name: fleet for fleet in self._fleets if fleet.settings.name}
        return LorawanMeasured(
            _figures(self._fleets, seconds),
            {name: _figures([fleet], seconds) for name, fleet in named.items()},
        )

    def _arrivals(self, fleet: _LorawanFleet) -> Iterator[tuple[Arrival, _LorawanFleet]]:
        traffic = fleet.settings.traffic
        assert not isinstance(traffic, TopUp)
        return zip(traffic.generate(self._round, self._seed), repeat(fleet))

    def _play_until(self, time: float) -> None:
        while self._waiting and self._waiting[0][0] < time:
            self._now, _, steps = heapq.heappop(self._waiting)
            self._resume(steps)

    def _resume(self, steps: Iterator[float]) -> None:
        if (time := next(steps, None)) is not None:
            heapq.heappush(self._waiting, (time, next(self._order), steps))

    def _take(self, arrival: Arrival, fleet: _LorawanFleet) -> None:
        device = self._devices.get(arrival.device) or self._new_device(arrival.device, fleet)
        if isinstance(fleet.settings.traffic, Periodic):
            device.queue.clear()
        if not isinstance(arrival, Expiry):
            fleet.totals.offered += 1
            device.queue.append(_ConfirmedMessage(arrival.time, len(arrival.payload) + OVERHEAD))
            if not device.is_busy:
                self._resume(self._send_queue(device))

    def _new_device(self, device_id: int, fleet: _LorawanFleet) -> _LorawanDevice:
        cell = self._cell
        place = self._places.of(device_id, cell.ring(fleet.settings.config.distance_m))
        # The uplinks' sub-bands allow the gateway no more than the region's usual power.
        spare = cell.spare_db(place, place.sf, min(cell.gateway_dbm, cell.region.usual_dbm))
        is_usable = spare >= _FIRST_DEVIATIONS * cell.fading_db
        first = _ReceiveWindow(place.sf, cell.chance_of(spare) if is_usable else 0)
        sf = cell.sf_to_reach(place, _SECOND_DEVIATIONS)
        second = _ReceiveWindow(sf, cell.chance_of(cell.spare_db(place, sf)))
        fleet.totals.devices += 1
        device = _LorawanDevice(device_id, fleet, place, (first, second))
        self._devices[device_id] = device
        return device

    def _send_queue(self, device: _LorawanDevice) -> Iterator[float]:
        device.is_busy = True
        while device.queue:
            message = device.queue[0]
            seconds = self._cell.uplink_airtime(device.place.sf, message.size)
            cost = duty_cost(seconds, self._cell.duty)
            if (free_at := duty_free_at(device.paid_at, cost, self._rng.random())) > self._now:
                yield free_at
            # The device's next message may have taken this one's place meanwhile.
            if _is_next(device, message):
                yield from self._send_once(device, message)
        device.is_busy = False

    def _send_once(self, device: _LorawanDevice, message: _ConfirmedMessage) -> Iterator[float]:
        """One uplink, its receive windows and, without an ACK, the pause before the next."""
        totals, channel = device.fleet.totals, self._rng.randrange(self._cell.channels)
        end = self._now + self._start_uplink(device, message, channel)
        yield end + RECEIVE_DELAYS[0]
        is_owed = self._is_decoded(device, message)
        is_extra_channel = channel >= self._cell.region.uplink_channels
        bands = self._first_bands[is_extra_channel], self._second_band
        for delay, window, band in zip(RECEIVE_DELAYS, device.windows, bands, strict=True):
            if end + delay > self._now:
                yield end + delay
            seconds = airtime(window.sf, ACK_BYTES, crc=False)
            if is_owed and window.chance and self._gateway_sends(band, seconds):
                is_owed = False
                totals.ack_s += seconds
                if self._hears(device, window):
                    totals.listening_s += seconds
                    yield self._now + seconds
                    if _settle(device, message):
                        totals.delays[round(self._now - message.arrived_at, 2)] += 1
                    return
            totals.listening_s += _WINDOW_SYMBOLS * symbol_time(window.sf)
        if message.transmissions < device.fleet.settings.config.max_tx:
            yield self._now + self._rng.uniform(*RETRANSMIT_SECONDS)
        else:
            _settle(device, message)

    def _start_uplink(
        self, device: _LorawanDevice, message: _ConfirmedMessage, channel: int
    ) -> float:
        """Returns its airtime."""
        seconds = self._air.send(device.id, device.place, message.size, self._now, channel)
        device.paid_at = max(device.paid_at, self._now) + duty_cost(seconds, self._cell.duty)
        message.transmissions += 1
        device.uplinks += 1
        device.fleet.totals.uplinks += 1
        device.fleet.totals.sending_s += seconds
        return seconds

    def _is_decoded(self, device: _LorawanDevice, message: _ConfirmedMessage) -> bool:
        """Whether the device's uplink, which has ended, got through. It counts a delivery."""
        self._decoded.update(self._air.take_decoded(self._now))
        if device.id not in self._decoded:
            return False
        self._decoded.remove(device.id)
        if device.fleet.uplink.erases(device.id, device.uplinks, message.size, message.size):
            return False
        device.fleet.totals.delivered += not message.is_delivered
        message.is_delivered = True
        return True

    def _gateway_sends(self, band: Allowance, seconds: float) -> bool:
        """Start an ACK now, if the gateway is free and the sub-band has airtime left."""
        now = self._now
        if now < self._gateway_free_at or not band.take_for_frame(now, seconds, _LONGEST_ACK):
            return False
        self._gateway_free_at = now + seconds
        self._air.gateway_sends(now, now + seconds)
        return True

    def _hears(self, device: _LorawanDevice, window: _ReceiveWindow) -> bool:
        is_erased = device.fleet.downlink.erases(device.id, device.uplinks, ACK_BYTES, ACK_BYTES)
        return self._rng.random() < window.chance and not is_erased


def _settle(device: _LorawanDevice, message: _ConfirmedMessage) -> bool:
    """Take the message off its queue. Returns False if a later one has already replaced it."""
    is_queued = _is_next(device, message)
    if is_queued:
        device.queue.popleft()
    return is_queued


def _is_next(device: _LorawanDevice, message: _ConfirmedMessage) -> bool:
    return bool(device.queue) and device.queue[0] is message


def _figures(fleets: Sequence[_LorawanFleet], seconds: float) -> LorawanFigures:
    """The figures of these fleets together, in a run of so many seconds."""
    delays: Counter[float] = Counter()
    energy = 0.0
    for settings, _, _, totals in fleets:
        delays += totals.delays
        traffic = settings.traffic
        devices = traffic.devices if isinstance(traffic, RandomTraffic) else totals.devices
        energy += energy_mj(totals.sending_s, totals.listening_s, devices * seconds)
    offered = sum(fleet.totals.offered for fleet in fleets)
    delivered = sum(fleet.totals.delivered for fleet in fleets)
    ack_s = sum(fleet.totals.ack_s for fleet in fleets)
    p50, p95, p99 = percentiles(sorted(delays.items()), delays.total(), 50, 95, 99)
    return LorawanFigures(
        offered=offered,
        succeeded=delays.total(),
        delivered=delivered,
        uplinks=sum(fleet.totals.uplinks for fleet in fleets),
        failure_rate=(offered - delays.total()) / offered if offered else None,
        delay_p50_s=p50,
        delay_p95_s=p95,
        delay_p99_s=p99,
        energy_mj_per_message=round(energy / delivered, 3) if delivered else None,
        downlink_duty_cycle=round(ack_s / seconds, 6) if seconds else None,
    )
