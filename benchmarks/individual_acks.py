"""Confirmed LoRaWAN in commonack's radio model, under kinder assumptions than ns-3's defaults.

Each ACK goes at its device's own spreading factor, in whichever receive window has airtime left.
The gateway spends both bands' duty cycles in full, ACKs collide with nothing, and devices keep
the same duty cycle as commonack's. Only lengths are modelled; there are no real packets.
"""

import heapq
import random
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from statistics import median
from typing import NamedTuple

from commonack.lora.air import Air
from commonack.lora.cell import Cell, Place, energy_mj
from commonack.lora.downlink import Allowance
from commonack.lora.packets import airtime
from commonack_device.core.scheduler import MOST_DEBT, duty_cost

# LoRaWAN adds this many bytes to a payload, and an ACK without one has this many.
_OVERHEAD, _ACK_BYTES = 13, 12
# The seconds from an uplink's end to each receive window.
_WINDOWS = (1, 2)
# An empty window closes after this many symbols.
_WINDOW_SYMBOLS = 8
# The gateway may run a few ACKs of this length ahead of its pace, and then favours short ones.
_LONGEST_ACK = 1.0


class Figures(NamedTuple):
    """The shares of messages, the energy for each one delivered, and the median delay to an ACK."""

    acknowledged: float
    delivered: float
    energy_mj: float
    delay_s: float


@dataclass
class _Device:
    place: Place
    arrived_at: float = -1
    tries: int = 0
    is_pending: bool = False
    is_busy: bool = False
    paid_at: float = 0


class IndividualAcks:
    """One run of a cell in which each device has `payload_bytes` to send in every `period`."""

    def __init__(
        self, cell: Cell, devices: int, *, period: float, payload_bytes: int, max_tx: int, seed: int
    ) -> None:
        self._cell, self._period, self._max_tx = cell, period, max_tx
        self._size = payload_bytes + _OVERHEAD
        self._rng = random.Random(seed)
        self._air = Air[tuple[int, float]](cell, self._rng)
        self._devices = [_Device(cell.place(self._rng.random())) for _ in range(devices)]
        # The first window shares the uplinks' band, and the second has the downlink's.
        self._allowances = [
            Allowance(cell.region.uplink_duty),
            Allowance(cell.region.downlink_duty),
        ]
        self._acks: list[tuple[float, float]] = []
        self._events: list[tuple[float, int, Callable[[int], None], int]] = []
        self._order = count()
        self._now = self._sending = self._listening = 0.0
        self._offered = 0
        self._delivered: set[tuple[int, float]] = set()
        self._delays: list[float] = []
        self._decoded: set[tuple[int, float]] = set()

    def run(self, seconds: float) -> Figures:
        for number in range(len(self._devices)):
            first = self._rng.random() * self._period
            for cycle in range(cycles := round(seconds / self._period)):
                self._at(first + cycle * self._period, self._arrive, number)
            self._at(first + cycles * self._period, self._expire, number)
        while self._events:
            self._now, _, action, number = heapq.heappop(self._events)
            action(number)
        energy = energy_mj(self._sending, self._listening, len(self._devices) * seconds)
        return Figures(
            len(self._delays) / self._offered,
            len(self._delivered) / self._offered,
            energy / len(self._delivered),
            median(self._delays),
        )

    def _at(self, time: float, action: Callable[[int], None], number: int) -> None:
        heapq.heappush(self._events, (time, next(self._order), action, number))

    def _arrive(self, number: int) -> None:
        device = self._devices[number]
        device.arrived_at, device.tries, device.is_pending = self._now, 0, True
        self._offered += 1
        if not device.is_busy:
            self._plan(number, self._now)

    def _expire(self, number: int) -> None:
        self._devices[number].arrived_at, self._devices[number].is_pending = self._now, False

    def _plan(self, number: int, soonest: float) -> None:
        device = self._devices[number]
        device.is_busy = device.is_pending and device.tries < self._max_tx
        if device.is_busy:
            cost = self._cost(device)
            slack = max(MOST_DEBT - cost, 0)
            free_at = device.paid_at - slack + self._rng.random() * min(slack, cost)
            self._at(max(soonest, free_at), self._send, number)

    def _cost(self, device: _Device) -> float:
        return duty_cost(self._cell.uplink_airtime(device.place.sf, self._size), self._cell.duty)

    def _send(self, number: int) -> None:
        device = self._devices[number]
        if not device.is_pending:
            return
        message = number, device.arrived_at
        seconds = self._air.send(message, device.place, self._size, self._now)
        device.tries += 1
        device.paid_at = max(device.paid_at, self._now) + self._cost(device)
        self._sending += seconds
        self._at(self._now + seconds + 1e-9, self._answer, number)

    def _answer(self, number: int) -> None:
        device = self._devices[number]
        self._decoded.update(self._air.take_decoded(self._now))
        decoded = [message for message in self._decoded if message[0] == number]
        self._decoded.difference_update(decoded)
        self._delivered.update(decoded)
        sf = device.place.sf
        for delay, allowance in zip(_WINDOWS, self._allowances, strict=True):
            start, seconds = self._now + delay, airtime(sf, _ACK_BYTES)
            if decoded and self._gateway_takes(allowance, start, start + seconds):
                self._listening += seconds
                if decoded[0][1] == device.arrived_at:
                    device.is_pending = False
                    self._delays.append(start + seconds - device.arrived_at)
                self._plan(number, start + seconds)
                return
            self._listening += _WINDOW_SYMBOLS * 2**sf / 125_000
        self._plan(number, self._now + _WINDOWS[-1] + self._rng.uniform(1, 3))

    def _gateway_takes(self, allowance: Allowance, start: float, end: float) -> bool:
        self._acks = [ack for ack in self._acks if ack[1] > self._now]
        is_free = not any(other < end and start < other_end for other, other_end in self._acks)
        if not (is_free and allowance.take_for_frame(start, end - start, _LONGEST_ACK)):
            return False
        self._acks.append((start, end))
        self._air.gateway_sends(start, end)
        return True
