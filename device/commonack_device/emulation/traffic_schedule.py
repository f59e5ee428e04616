"""Playing traffic against a station's rounds."""

import math
from collections.abc import Iterator, Mapping

from commonack import timing
from commonack_device.core.device import Device
from commonack_device.traffic.sources import Arrival, TopUp, Traffic


class TrafficSchedule:
    """Its caller reports each frame, and takes a message at each `deadline`."""

    def __init__(self, traffic: Traffic | None, seed: int) -> None:
        self.deadline = math.inf
        # Traffic that has messages still to be generated at a coming frame.
        self._traffic = traffic
        self._seed = seed
        self._rng = traffic.generator(seed) if isinstance(traffic, TopUp) else None
        self._rounds = 0
        self._start = 0.0
        self._arrivals: Iterator[Arrival] = iter(())
        self._next: Arrival | None = None

    @property
    def finished(self) -> bool:
        return self._traffic is None and self._next is None

    def open_round(self, at: float, period: float, busy: Mapping[int, Device]) -> None:
        """A frame came at time `at`, and the `busy` devices have dealt with it."""
        traffic = self._traffic
        if isinstance(traffic, TopUp):
            assert self._rng is not None
            sending = [device.id for device in busy.values() if device.sends_again]
            deaf = [device.id for device in busy.values() if not device.clock.synchronised]
            self._play(traffic.fill(self._rng, len(sending), {*sending, *deaf}), at)
            self._rounds += 1
            if self._rounds == traffic.rounds:
                self._traffic = None
        elif traffic is not None:
            # From the end of a sending window, so that R rounds of arrivals fill exactly R rounds.
            self._play(traffic.generate(period, self._seed), at + timing.HEARD[1] * period)
            self._traffic = None
        elif self.deadline < at - period:
            # Traffic that was held back goes on from here, rather than make up for the time.
            lost = (at - self.deadline) // period * period
            self._start, self.deadline = self._start + lost, self.deadline + lost

    def take(self) -> Arrival:
        """The message that is due at `deadline`."""
        arrival = self._next
        assert arrival is not None
        self._advance()
        return arrival

    def stop(self) -> None:
        self._traffic = None
        self._play(iter(()), 0)

    def _play(self, arrivals: Iterator[Arrival], start: float) -> None:
        self._arrivals, self._start = arrivals, start
        self._advance()

    def _advance(self) -> None:
        self._next = next(self._arrivals, None)
        self.deadline = math.inf if self._next is None else self._start + self._next.time
