"""Timing a traffic source's messages by the station's rounds."""

import math
from collections.abc import Iterator, Mapping

from commonack import timing
from commonack_device.core.device import Device
from commonack_device.traffic.sources import Arrival, Expiry, TopUp, Traffic


class TrafficSchedule:
    """Says when each message of the traffic is due, counting from the first frame.

    The caller reports each round's frame to `open_round`, and calls `take` at each `deadline`.
    """

    def __init__(self, traffic: Traffic | None, seed: int) -> None:
        self.deadline = math.inf
        # The source, for as long as a coming frame must generate messages from it; then None.
        self._traffic = traffic
        self._seed = seed
        self._rng = traffic.generator(seed) if isinstance(traffic, TopUp) else None
        self._rounds = 0
        self._start = 0.0
        self._arrivals: Iterator[Arrival] = iter(())
        self._next: Arrival | None = None

    @property
    def finished(self) -> bool:
        """Whether no message is left. Expiries may be, but nobody need wait for them."""
        return self._traffic is None and (self._next is None or isinstance(self._next, Expiry))

    @property
    def needs_frames(self) -> bool:
        """Whether a coming frame may bring messages that `deadline` doesn't foresee."""
        return self._traffic is not None

    def open_round(self, at: float, period: float, busy: Mapping[int, Device]) -> None:
        """Schedule traffic after a frame at time `at`, once the `busy` devices have handled it."""
        traffic = self._traffic
        if isinstance(traffic, TopUp):
            assert self._rng is not None
            sending = [device.id for device in busy.values() if device.sends_again]
            unable = [d.id for d in busy.values() if d.pacing.pause or not d.clock.synchronised]
            self._play(traffic.fill(self._rng, len(sending), {*sending, *unable}), at)
            self._rounds += 1
            if self._rounds == traffic.rounds:
                self._traffic = None
        elif traffic is not None:
            # Start at the end of a send window, so that R rounds of arrivals fill exactly R rounds.
            self._play(traffic.generate(period, self._seed), at + timing.HEARD[1] * period)
            self._traffic = None
        elif self.deadline < at - period:
            # Shift traffic that was held back by whole rounds, so that it doesn't burst to catch
            # up.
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
