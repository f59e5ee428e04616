"""A LoRa cell as a medium: uplinks share its air, and the station's datagrams pass its gateway.

The model sits on the devices' side of the network, so a station needs to know nothing of it.
"""

import math
import random
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import NamedTuple

from commonack.channels import Channel
from commonack.channels.base import Dice
from commonack.errors import DatagramError
from commonack.lora.air import Air, AirPacket
from commonack.lora.cell import GATEWAY_NOISE_DBM, Cell, Place, Places
from commonack.lora.downlink import GAP, Allowance, Booking, DownlinkSchedule, HeldBack
from commonack.lora.packets import SPREADING_FACTORS, on_air
from commonack.options.device import DeviceConfig, cell_of
from commonack.wire.control import Announcement
from commonack.wire.frame import FrameHeader
from commonack.wire.kinds import Kind, kind_of
from commonack.wire.reception import Reception
from commonack_device.core.device import Device, UplinkReady
from commonack_device.core.frames import HeardDatagram, HeardFrame
from commonack_device.core.fresh_frames import FreshFrames
from commonack_device.core.scheduler import RadioSettings, SleepSchedule
from commonack_device.emulation.downlink_model import UnpacedClock
from commonack_device.emulation.medium import DrivenFleet, Medium
from commonack_device.traffic.sources import RandomTraffic, Traffic

# A sleeping device turns its receiver on this many seconds early, for the jitter of the network.
LISTEN_MARGIN = GAP + 0.05
_GATEWAY_EUI = 0
_DEADLINE = attrgetter("deadline")


class RadioTotals(NamedTuple):
    """What the model has measured. The devices' seconds are sums over all of them."""

    devices: int
    seconds: float
    sending_s: float
    listening_s: float
    downlink_s: float
    losses: dict[str, int]


class _FleetRadios:
    """The radios of one fleet: their settings, and the seconds that they have sent and listened.

    Attributes:
        settings: one for each spreading factor, which the devices that use it share.
        placed: how many devices have had a message, and so have a place in the cell.
    """

    def __init__(self, cell: Cell, config: DeviceConfig, traffic: Traffic | None) -> None:
        self.settings = {
            sf: RadioSettings(
                airtime=partial(_uplink_airtime, cell, sf),
                send_window=config.send_window,
                duty=cell.duty,
                listen=LISTEN_MARGIN if config.sleep else None,
                drift=cell.clock_ppm / 1e6,
            )
            for sf in SPREADING_FACTORS
        }
        self.ring = cell.ring(config.distance_m)
        self.placed = 0
        self.sending_s = 0.0
        self._sleep = config.sleep
        self._population = traffic.devices if isinstance(traffic, RandomTraffic) else 0
        self._listening_s = 0.0
        # Each device's spans of listening, and the time up to which they have been counted.
        self._plans: dict[int, tuple[list[tuple[float, float]], float]] = {}

    @property
    def devices(self) -> int:
        return max(self._population, self.placed)

    def allow_for_frames(self, span: float) -> None:
        """Make sleeping devices wake early enough for a round's frames that take `span` seconds."""
        for radio in self.settings.values():
            if radio.listen is not None:
                radio.listen = max(radio.listen, span + LISTEN_MARGIN)

    def note_sleep(self, device: int, sleep: SleepSchedule, now: float) -> None:
        spans, since = self._plans.pop(device, ([], now))
        now = max(now, since)
        self._listening_s += _overlap(spans, since, now)
        if coming := [(start, end) for start, end in sleep.listening if end > max(start, now)]:
            self._plans[device] = coming, now

    def listening_s(self, seconds: float, end: float) -> float:
        """The time spent listening, in a run of so many `seconds` that is over at `end`."""
        if not self._sleep:
            return max(self.devices * seconds - self.sending_s, 0)
        return self._listening_s + sum(_overlap(*plan, end) for plan in self._plans.values())


@dataclass(slots=True)
class _PlacedDevice:
    """A device in the cell.

    Attributes:
        hears: the chance that a packet of the gateway is strong enough for it.
        sends_until: when its last uplink ends. It hears nothing until then.
    """

    place: Place
    hears: float
    radios: _FleetRadios
    sends_until: float = -math.inf


class _Transmission(NamedTuple):
    start: float
    end: float
    datagram: bytes
    gains: Mapping[int, float]


class LoraMedium(Medium):
    """The cell that `config` describes. `seed` draws the devices' places, channels and fades.

    `receive` takes a datagram to the gateway, which admits it with the gateway command's own code,
    and the devices hear it once it has been sent. `poll` returns the uplinks that the gateway has
    decoded, as each ends.
    """

    def __init__(self, group_key: bytes, config: DeviceConfig, seed: int) -> None:
        super().__init__(group_key, config, UnpacedClock())
        cell = cell_of(config)
        assert cell is not None
        self._cell = cell
        self._sf = config.sf or cell.frame_sf
        self._places = Places(cell, seed)
        self._fades = Dice(f"{seed} fades")
        self._air = Air[bytes](cell, random.Random(f"{seed} channels"))
        self._radios: dict[DrivenFleet, _FleetRadios] = {}
        self._devices: dict[int, _PlacedDevice] = {}
        self._time = -math.inf
        # The gateway.
        self._fresh = FreshFrames(group_key)
        self._schedule = DownlinkSchedule(cell.region, self._sf)
        self._allowance = Allowance(cell.region.downlink_duty)
        self._transmissions: deque[_Transmission] = deque()
        self._on_air = _Transmission(-math.inf, -math.inf, b"", {})
        self._first_frame_at: float | None = None
        self._downlink_s = self._last_round_end = 0.0

    @property
    def period(self) -> float:
        return self._fresh.clock.period

    @property
    def deadline(self) -> float:
        return min(self._next_fleet().deadline, self._air.deadline, self._next_datagram())

    @property
    def idle_until(self) -> float:
        """Never later than 0, since an empty frame too takes airtime and energy."""
        return 0

    def totals(self) -> RadioTotals:
        """The totals from the first frame until the last has had its round."""
        first, end = self._first_frame_at, self._last_round_end
        seconds = 0 if first is None else end - first
        fleets = self._radios.values()
        return RadioTotals(
            devices=sum(radios.devices for radios in fleets),
            seconds=seconds,
            sending_s=sum(radios.sending_s for radios in fleets),
            listening_s=sum(radios.listening_s(seconds, end) for radios in fleets),
            downlink_s=self._downlink_s,
            losses={str(cause): count for cause, count in self._air.losses.items()},
        )

    def receive(self, datagram: bytes, now: float, gains: Mapping[int, float] = {}) -> Kind | None:
        try:
            header = self._fresh.check(datagram, now)
        except DatagramError as error:
            self.incidents[error.reason] += 1
            return None
        if header:
            self._note_frame(header, len(datagram), now)
        kind, schedule = kind_of(datagram), self._schedule
        if kind is not Kind.DOWNLINK_MESSAGE:
            is_frame = header is not None
            booking = schedule.book(self._allowance, len(datagram), now, is_frame=is_frame)
            self._transmit(datagram, booking, gains)
        for _, message, frames_at in self._fresh.take_messages():
            booking = schedule.book_message(self._allowance, len(message), now, frames_at=frames_at)
            self._transmit(message, booking, gains)
        return kind

    def poll(self, now: float) -> list[bytes]:
        # Each event happens at the time that it was due, however late this call is. Uplinks that
        # were merely handled together would otherwise collide.
        fleet, arrival = self._next_fleet(), self._next_datagram()
        due = min(arrival, fleet.deadline)
        if due <= now:
            self._time = max(self._time, due)
            if arrival <= fleet.deadline:
                self._on_air = self._transmissions.popleft()
                super().receive(self._on_air.datagram, arrival, self._on_air.gains)
            else:
                for uplink in fleet.poll(self._time):
                    self._send(uplink)
        packets = self._air.take_packets(min(now, self._next_fleet().deadline))
        if self.receptions is not None:
            self.receptions += [(self._reception_of(one), one.content) for one in packets]
        return [packet.content for packet in packets]

    def poll_until(self, now: float, end: float) -> list[bytes]:
        uplinks = []
        while (deadline := self.deadline) < end:
            now = max(now, deadline)
            uplinks += self.poll(now)
        return uplinks

    def join(self, fleet: DrivenFleet, traffic: Traffic | None) -> None:
        super().join(fleet, traffic)
        self._radios[fleet] = _FleetRadios(self._cell, fleet.config, traffic)

    def add_device(self, device_id: int, fleet: DrivenFleet) -> RadioSettings:
        radios = self._radios[fleet]
        place = self._places.of(device_id, radios.ring)
        hears = self._cell.chance_of(self._cell.spare_db(place, self._sf))
        self._devices[device_id] = _PlacedDevice(place, hears, radios)
        radios.placed += 1
        return radios.settings[place.sf]

    def can_hear(self, device: Device, heard: HeardDatagram) -> bool:
        sleep, packet = device.scheduler.sleep, self._on_air
        if self._devices[device.id].sends_until > packet.start:
            return False
        if sleep and not sleep.listens(packet.start, packet.end):
            return False
        return self._is_audible(device.id, heard)

    def heard_while_idle(self, device: Device, channel: Channel) -> list[HeardFrame | Announcement]:
        if device.scheduler.sleep:
            return []
        return self.downlink.last_heard_by(device.id, channel, partial(self._is_audible, device.id))

    def note_sleep(self, device: Device, now: float) -> None:
        assert device.scheduler.sleep
        self._devices[device.id].radios.note_sleep(device.id, device.scheduler.sleep, now)

    def _reception_of(self, packet: AirPacket[bytes]) -> Reception:
        dbm, channels = 10 * math.log10(packet.milliwatts), self._cell.region.uplink_mhz
        hertz = 1e6 * channels[packet.channel] if packet.channel < len(channels) else None
        return Reception.of(_GATEWAY_EUI, dbm, dbm - GATEWAY_NOISE_DBM, packet.sf, hertz)

    def _is_audible(self, device_id: int, heard: HeardDatagram) -> bool:
        """Whether the packet is strong enough at this device, after a fade of its own.

        The draw depends only on the device and the packet, so it may be made afterwards.
        """
        chance = self._devices[device_id].hears
        return chance == 1 or self._fades.first(device_id, self._number_of(heard)) < chance

    def _number_of(self, heard: HeardDatagram) -> int:
        """A number that tells a datagram from all the others that one device may hear."""
        if isinstance(heard, HeardFrame):
            return 3 * heard.ack.round
        if isinstance(heard, Announcement):
            return 3 * heard.round + 1
        return 3 * self.downlink.clock.round + 2

    def _note_frame(self, header: FrameHeader, size: int, now: float) -> None:
        self._schedule.note_frame(size, header.segments, self.period, now)
        if self._first_frame_at is None:
            self._first_frame_at = now
        self._last_round_end = now + self.period
        for radios in self._radios.values():
            radios.allow_for_frames(self._schedule.frames.span)

    def _transmit(
        self, datagram: bytes, booking: Booking | HeldBack, gains: Mapping[int, float]
    ) -> None:
        if isinstance(booking, HeldBack):
            self.incidents[booking.value] += 1
            return
        self._transmissions.append(_Transmission(booking.start, booking.end, datagram, gains))
        self._air.gateway_sends(booking.start, booking.end)
        self._downlink_s += booking.end - booking.start

    def _send(self, uplink: UplinkReady) -> None:
        placed, size = self._devices[uplink.device], on_air(len(uplink.datagram))
        seconds = self._air.send(uplink.datagram, placed.place, size, uplink.time)
        placed.sends_until = uplink.time + seconds
        placed.radios.sending_s += seconds

    def _next_fleet(self) -> DrivenFleet:
        return min(self.fleets, key=_DEADLINE)

    def _next_datagram(self) -> float:
        """When the gateway's next datagram has been sent, and so reaches the devices."""
        return self._transmissions[0].end if self._transmissions else math.inf


def _uplink_airtime(cell: Cell, sf: int, size: int) -> float:
    return cell.uplink_airtime(sf, on_air(size))


def _overlap(spans: list[tuple[float, float]], first: float, last: float) -> float:
    return sum(max(min(end, last) - max(start, first), 0) for start, end in spans)
