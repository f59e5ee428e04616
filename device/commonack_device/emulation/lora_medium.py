"""A fleet in a LoRa cell: its uplinks and its station's frames pass through the radio model.

The model sits on the devices' side of the network, so a station needs to know nothing of it.
"""

import math
import random
from collections import deque
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

from commonack.channels import Channel
from commonack.channels.dice import Dice
from commonack.errors import DatagramError
from commonack.incidents import DUTY_CYCLE, OVERSIZE
from commonack.keys import DeviceKey, RootKey
from commonack.lora.air import Air
from commonack.lora.cell import Cell, Place
from commonack.lora.downlink import GAP, LEAD, Allowance, Downlink
from commonack.lora.packets import SPREADING_FACTORS, airtime, on_air
from commonack_device.config import DeviceConfig, cell_of
from commonack_device.core.device import Device
from commonack_device.core.fresh_frames import FreshFrames
from commonack_device.core.scheduler import RadioSettings, SlowRadio
from commonack_device.emulation.downlink_model import UnpacedClock
from commonack_device.emulation.fleet import Fleet
from commonack_device.traffic.sources import RandomTraffic, Traffic

# A sleeping device turns its receiver on this many seconds early, for the jitter of the network.
LISTEN_MARGIN = GAP + 0.05


class RadioTotals(NamedTuple):
    """What the model has measured. The devices' seconds are sums over all of them."""

    devices: int
    seconds: float
    sending_s: float
    listening_s: float
    downlink_s: float
    losses: dict[str, int]


class _Transmission(NamedTuple):
    start: float
    end: float
    datagram: bytes
    gains: Mapping[int, float]


class LoraFleet(Fleet):
    """A fleet whose `poll` returns the uplinks that the gateway has decoded, as each ends.

    `receive` takes a datagram to the gateway, and the devices hear it once it has been sent.
    """

    def __init__(
        self,
        key: RootKey | DeviceKey,
        config: DeviceConfig,
        downlink: Channel,
        traffic: Traffic | None = None,
        *,
        seed: int,
        **more: Any,
    ) -> None:
        cell = cell_of(config)
        assert cell is not None
        self._cell: Cell = cell
        self._sf = config.sf or cell.frame_sf
        self._dice = Dice(f"{seed} places")
        self._population = traffic.devices if isinstance(traffic, RandomTraffic) else 0
        self._places: dict[int, Place] = {}
        self._air = Air[bytes](cell, random.Random(f"{seed} channels"))
        self._meter = RadioMeter()
        self._radios = {sf: _radio_settings(cell, config, sf) for sf in SPREADING_FACTORS}
        # When each device's last uplink ends. It hears nothing while it sends.
        self._sends_until: dict[int, float] = {}
        self._fresh = FreshFrames(key.group)
        self._allowance = Allowance(cell.region.downlink_duty)
        self._frames: Downlink | None = None
        self._transmissions: deque[_Transmission] = deque()
        self._on_air = _Transmission(-math.inf, -math.inf, b"", {})
        self._time = -math.inf
        self._first_frame_at: float | None = None
        self._downlink_s = self._last_round_end = 0.0
        super().__init__(key, config, downlink, traffic, seed=seed, clock=UnpacedClock(), **more)

    @property
    def period(self) -> float:
        return self._fresh.clock.period

    @property
    def deadline(self) -> float:
        return min(super().deadline, self._air.deadline, self._next_frame())

    @property
    def idle_until(self) -> float:
        """Never later than 0, since an empty frame too takes airtime and energy."""
        return 0

    def totals(self) -> RadioTotals:
        """The totals from the first frame until the last has had its round."""
        devices = max(self._population, len(self._places))
        first, end = self._first_frame_at, self._last_round_end
        seconds = 0 if first is None else end - first
        sending, listening = self._meter.sending, self._meter.listening(end)
        if not self._config.sleep:
            listening = max(devices * seconds - sending, 0)
        losses = {str(cause): count for cause, count in self._air.losses.items()}
        return RadioTotals(devices, seconds, sending, listening, self._downlink_s, losses)

    def receive(self, datagram: bytes, now: float, gains: Mapping[int, float] = {}) -> bool:
        try:
            header = self._fresh.check(datagram, now)
        except DatagramError as error:
            self.incidents[error.reason] += 1
            return False
        if header:
            self._frames = Downlink(self._cell.region, self._sf, len(datagram), header.segments)
            self._note_frames(self._frames, now)
        assert self._frames
        last = self._transmissions[-1] if self._transmissions else self._on_air
        start, size = max(now + LEAD, last.end + GAP), len(datagram)
        if header and not self._frames.fits_a_packet:
            self.incidents[OVERSIZE] += 1
        elif self._frames.admit(self._allowance, start, size, self.period, is_frame=bool(header)):
            end = start + airtime(self._sf, on_air(size))
            self._transmissions.append(_Transmission(start, end, datagram, gains))
            self._air.gateway_sends(start, end)
            self._downlink_s += end - start
        else:
            self.incidents[DUTY_CYCLE] += 1
        return header is not None

    def poll(self, now: float) -> list[bytes]:
        # Each event happens at the time that it was due, however late this call is. Uplinks that
        # were merely handled together would otherwise collide.
        frame_at, due = self._next_frame(), super().deadline
        if min(frame_at, due) <= now:
            self._time = max(self._time, min(frame_at, due))
            if frame_at <= due:
                self._on_air = self._transmissions.popleft()
                super().receive(self._on_air.datagram, frame_at, self._on_air.gains)
            else:
                super().poll(self._time)
        return self._air.take_decoded(min(now, super().deadline))

    def poll_until(self, now: float, end: float) -> list[bytes]:
        uplinks = []
        while (deadline := self.deadline) < end:
            uplinks += self.poll(now := max(now, deadline))
        return uplinks

    def _note_frames(self, frames: Downlink, now: float) -> None:
        if self._first_frame_at is None:
            self._first_frame_at = now
        self._last_round_end = now + self.period
        for radio in self._radios.values():
            if radio.listen is not None:
                radio.listen = max(radio.listen, frames.span + LISTEN_MARGIN)

    def _next_frame(self) -> float:
        return self._transmissions[0].end if self._transmissions else math.inf

    def _place(self, device_id: int) -> Place:
        if device_id not in self._places:
            self._places[device_id] = self._cell.place(self._dice.first(device_id, 0))
        return self._places[device_id]

    def _radio_of(self, device_id: int) -> RadioSettings:
        return self._radios[self._place(device_id).sf]

    def _can_hear(self, device: Device) -> bool:
        start, end, *_ = self._on_air
        is_silent = self._sends_until.get(device.id, -math.inf) <= start
        return is_silent and self._place(device.id).hears(self._sf) and device.listens(start, end)

    def _catch_up(self, device: Device) -> None:
        if not self._config.sleep and self._place(device.id).hears(self._sf):
            super()._catch_up(device)

    def _wake(self, device: Device, now: float) -> bytes | None:
        if uplink := super()._wake(device, now):
            seconds = self._air.send(uplink, self._place(device.id), on_air(len(uplink)), now)
            self._sends_until[device.id] = now + seconds
            self._meter.sending += seconds
        return uplink

    def _schedule(self, device: Device, now: float) -> None:
        super()._schedule(device, now)
        if device.radio and self._config.sleep:
            self._meter.note(device.id, device.radio, now)


def _radio_settings(cell: Cell, config: DeviceConfig, sf: int) -> RadioSettings:
    """The settings of a device at one spreading factor. `listen` grows with the frames."""
    return RadioSettings(
        airtime=partial(_uplink_airtime, cell, sf),
        send_window=config.send_window,
        duty=cell.duty,
        listen=LISTEN_MARGIN if config.sleep else None,
        drift=cell.clock_ppm / 1e6,
    )


def _uplink_airtime(cell: Cell, sf: int, size: int) -> float:
    return cell.uplink_airtime(sf, on_air(size))


def fleet_class(config: DeviceConfig) -> type[Fleet]:
    """The kind of fleet that these settings call for."""
    return LoraFleet if config.radio else Fleet


class RadioMeter:
    """Adds up the seconds of sending and of listening, over all devices.

    The owner calls `note` whenever a device may have changed its times for listening.
    """

    def __init__(self) -> None:
        self.sending = 0.0
        self._listening = 0.0
        # Each device's spans of listening, and the time up to which they have been counted.
        self._plans: dict[int, tuple[list[tuple[float, float]], float]] = {}

    def note(self, device: int, radio: SlowRadio, now: float) -> None:
        spans, since = self._plans.pop(device, ([], now))
        now = max(now, since)
        self._listening += _overlap(spans, since, now)
        if coming := [(start, end) for start, end in radio.listening if end > max(start, now)]:
            self._plans[device] = coming, now

    def listening(self, now: float) -> float:
        return self._listening + sum(_overlap(*plan, now) for plan in self._plans.values())


def _overlap(spans: list[tuple[float, float]], first: float, last: float) -> float:
    return sum(max(min(end, last) - max(start, first), 0) for start, end in spans)
