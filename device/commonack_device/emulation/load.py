"""When a fleet's devices are given work: new messages, turns to confirm under repair, and polls."""

import math
from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence

from commonack import timing
from commonack_device.core.device import Device
from commonack_device.emulation.downlink_model import FleetClock
from commonack_device.traffic.sources import Arrival, Expiry, Periodic, TopUp, Traffic

# A round with more deferred uplinks than this means overload. Any busy machine defers a few.
_FEW_DEFERRED = 100
# The floor for `max_busy_devices`, since no agent is too slow for this many devices.
_FEW_DEVICES = 200
# The factor by which `max_busy_devices` grows in each round without overload.
_GROWTH = 1.5

# This many devices may always confirm at once, however light the traffic was.
_FEWEST_CONFIRMING = 4
# The limit leaves each confirming device this many bits of B, however heavy the traffic was.
_BITS_EACH = 4
# The weight of the latest round in the moving average of the load.
_SMOOTHING = 1 / 16
# After this many rounds with no frame the limit is lifted, since there is no frame to overload.
_SILENT_ROUNDS = 200


class TrafficSchedule:
    """Says when each message of the traffic is due, counting from the first frame.

    The caller reports each round's frame to `open_round`, and calls `take` at each `deadline`.

    Attributes:
        supersedes: whether a device gives up its last message when its next one is due.
    """

    def __init__(self, traffic: Traffic | None, seed: int) -> None:
        self.deadline = math.inf
        self.supersedes = isinstance(traffic, Periodic)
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
            sending, taken = 0, set()
            for device in busy.values():
                if device.scheduler.pause or not device.scheduler.clock.synchronised:
                    taken.add(device.id)
                elif device.outbox.sends_again:
                    taken.add(device.id)
                    sending += 1
            self._play(traffic.fill(self._rng, sending, taken), at)
            self._rounds += 1
            if self._rounds == traffic.rounds:
                self._traffic = None
        elif traffic is not None:
            # Start at the end of a send window, so that R rounds of arrivals fill exactly R rounds.
            self._play(traffic.generate(period, self._seed), at + timing.HEARD[1] * period)
            self._traffic = None
        elif self.deadline < at - period:
            # Shift traffic that was held back, by whole rounds, so that it doesn't come in a burst.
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


class Backpressure:
    """An adaptive limit on the devices that may have something to send at once.

    Each device with a message costs the agent time in every round, sent or not. If new messages
    kept coming to an agent that can't send them all, that cost would grow until it sent none in
    time.

    The owner counts each round's uplinks in `sent` and `deferred`, and then calls `end_round`.

    Attributes:
        max_busy_devices: the traffic is paused while this many devices have something to send.
    """

    def __init__(self) -> None:
        self.max_busy_devices = math.inf
        self.sent = self.deferred = 0

    def end_round(self) -> None:
        if self.deferred > _FEW_DEFERRED:
            self.max_busy_devices = max(self.sent + self.deferred / 2, _FEW_DEVICES)
        else:
            self.max_busy_devices *= _GROWTH
        self.sent = self.deferred = 0


class ConfirmationQueue:
    """A queue of resting devices, each released to confirm after `wait` rounds if there is room.

    A device's next message confirms its earlier ones at no extra cost, so an idle device first
    rests: it waits a while for one. Confirmation is also limited. If every device confirmed at once
    when the traffic ends, K would be so large that the frame told them nothing. So only as many
    confirm at once as the traffic itself kept busy.
    """

    def __init__(self, wait: int, clock: FleetClock) -> None:
        self._wait = wait
        self._clock = clock
        self._since: OrderedDict[int, float] = OrderedDict()
        self._confirming: set[int] = set()
        self._load = 0.0

    def __iter__(self) -> Iterator[int]:
        return iter(self._since)

    def add(self, device: int, now: float) -> None:
        """Let a device rest. One that already did, and has only polled since, keeps its place."""
        self._confirming.discard(device)
        self._since.setdefault(device, now)

    def discard(self, device: int) -> None:
        """Remove a device that has a new message, or nothing left to confirm."""
        self._since.pop(device, None)
        self._confirming.discard(device)

    def open_round(self, bits: int, busy: int) -> None:
        """Update the load from a round: `bits` is its B, and `busy` devices had uplinks to send."""
        sending = min(busy - len(self._confirming), bits // _BITS_EACH)
        if sending:
            self._load += (sending - self._load) * (_SMOOTHING if self._load else 1)

    def deadline(self, *, hurry: bool) -> float:
        """When to call `take`. With `hurry`, devices skip the rest and wait only for room."""
        if not self._since:
            return math.inf
        period = self._clock.period
        due = next(iter(self._since.values())) + (0 if hurry else self._wait * period)
        if len(self._confirming) < max(self._load, _FEWEST_CONFIRMING):
            return due
        return max(due, self._clock.last_frame + _SILENT_ROUNDS * period)

    def take(self) -> int:
        """Dequeue the device that has rested longest, and count it as confirming."""
        device, _ = self._since.popitem(last=False)
        self._confirming.add(device)
        return device


class PollQueue:
    """Says when each of some devices has sent no uplink for `seconds`, and so should poll.

    Their first polls are spread evenly over that time, from `now`.
    """

    def __init__(
        self, devices: Sequence[int] = (), seconds: float = math.inf, now: float = 0
    ) -> None:
        self._seconds = seconds
        step = seconds / max(len(devices), 1)
        # Soonest first. Every wait is equally long, so a device that is put off goes to the end.
        self._due = OrderedDict((device, now + n * step) for n, device in enumerate(devices))

    @property
    def deadline(self) -> float:
        return next(iter(self._due.values()), math.inf)

    def take(self, now: float) -> int:
        """The device that is due at `deadline`."""
        device = next(iter(self._due))
        self.put_off(device, now)
        return device

    def put_off(self, device: int, now: float) -> None:
        if device in self._due:
            self._due[device] = now + self._seconds
            self._due.move_to_end(device)
