"""Any number of device cores behind one downlink. It does no I/O and reads no clock.

A driver passes each datagram to `receive`, calls `poll` at `deadline` and sends what that returns,
and collects `take_outcomes`. A device without messages costs no time.
"""

import heapq
import math
import random
from collections import Counter
from collections.abc import Callable, Mapping

from commonack.incidents import DEFERRED
from commonack.keys import DeviceKey, RootKey
from commonack.wire.segments import segment_of
from commonack_device.config import DeviceConfig
from commonack_device.device import Device
from commonack_device.downlink import Downlink
from commonack_device.outcome import Outcome, Reason
from commonack_device.pace import HOLD_SECONDS, Pace
from commonack_device.player import Player
from commonack_device.throttle import Throttle
from commonack_device.traffic import Traffic

# Traffic pauses while this many messages are unsettled.
MAX_PENDING = 250_000
# A device whose downlink model erases every frame gives up after this many rounds.
SYNC_ROUNDS = 200
# The most steps in one `poll`, so that its caller's `now` stays close to the truth.
_BATCH = 64


class Fleet:
    """`new_boot` supplies each device's boot; `seed` drives the traffic and the downlink model."""

    def __init__(
        self,
        key: RootKey | DeviceKey,
        config: DeviceConfig,
        traffic: Traffic | None = None,
        *,
        seed: int,
        new_boot: Callable[[], int],
        hold: float = HOLD_SECONDS,
    ) -> None:
        self.incidents: Counter[str] = Counter()
        self.pending = 0
        self._key = key
        self._max_tx = config.max_tx
        self._new_boot = new_boot
        # Send times come from the boot source, so that replicas with one seed don't send together.
        self._rng = random.Random(new_boot())
        # Devices, timers and traffic are all in the fleet's time.
        self._pace = Pace(hold)
        self._downlink = Downlink(key.group, config, seed, self._pace, self.incidents)
        self._player = Player(traffic, seed)
        self._throttle = Throttle()
        self._devices: dict[int, Device] = {}
        self._busy: dict[int, Device] = {}
        # The devices that were busy at the latest round's first frame, by their segment in it.
        self._listeners: list[list[Device]] = []
        # When each busy device that has never heard a frame will give up.
        self._unsynchronised: dict[int, float] = {}
        # A heap of (deadline, device). An entry is void once its device has another deadline.
        self._timers: list[tuple[float, int]] = []
        self._outcomes: list[Outcome] = []

    @property
    def clock_set_at(self) -> float | None:
        """When the last frame came, before any model was applied; None if none has."""
        clock = self._downlink.clock
        return clock.heard_at if clock.synchronised else None

    @property
    def period(self) -> float:
        """The round length in seconds, or 0 before the first frame."""
        return self._downlink.clock.period

    @property
    def finished(self) -> bool:
        """Whether the traffic has ended and every message is settled."""
        return self._player.finished and not self.pending

    @property
    def deadline(self) -> float:
        """When to call `poll` next; infinity if only a frame or a message can change anything."""
        return self._pace.real_time(min(self._next_arrival(), self._next_timer()))

    def submit(self, device_id: int, payload: bytes, now: float) -> int:
        """Queue a message, and return its number. Raises InputError."""
        return self._submit(device_id, payload, self._pace.fleet_time(now))

    def receive(self, datagram: bytes, now: float, gains: Mapping[int, float] = {}) -> None:
        """Take any bytes. What is not a fresh, authentic frame is counted in `incidents`.

        `gains` holds the dB by which a simulated station has raised some devices' SNR.
        """
        accepted = self._downlink.accept(datagram, now, gains)
        if accepted is None:
            return
        header, frame, opens_round = accepted
        if opens_round:
            self._throttle.end_round()
            self._listeners = [[] for _ in range(header.segments)]
            for device in self._busy.values():
                self._listeners[segment_of(device.id, header.round, header.segments)].append(device)
        for device in self._listeners[header.segment]:
            if not device.pending:
                continue
            if self._downlink.reaches(device.id, header.segment):
                device.hear(frame)
            elif device.clock.synchronised or device.id in self._unsynchronised:
                continue
            self._schedule(device, frame.heard_at)
        if header.segment == header.segments - 1:
            # A frame voids most timers, and making the heap anew is cheaper than popping those.
            self._timers = [(self._due(device), device.id) for device in self._busy.values()]
            heapq.heapify(self._timers)
            self._player.open_round(frame.heard_at, frame.period, self._busy)

    def poll(self, now: float) -> list[bytes]:
        """Do some of what is due, and return the uplinks to send. `deadline` tells of the rest."""
        now = self._pace.fleet_time(now)
        uplinks = []
        for _ in range(_BATCH):
            arrival, timer = self._next_arrival(), self._next_timer()
            if min(arrival, timer) > now:
                break
            if arrival < timer:
                _, device_id, payload = self._player.take()
                self._submit(device_id, payload, now)
            elif uplink := self._wake(self._devices[heapq.heappop(self._timers)[1]], now):
                uplinks.append(uplink)
        self._throttle.sent += len(uplinks)
        return uplinks

    def take_outcomes(self) -> list[Outcome]:
        """The messages settled since the last call."""
        outcomes, self._outcomes = self._outcomes, []
        return outcomes

    def stop_traffic(self) -> None:
        self._player.stop()

    def abandon(self, reason: Reason) -> None:
        """End the traffic, and give up every unsettled message."""
        self.stop_traffic()
        for device in self._busy.values():
            device.abandon(reason)
        self._busy.clear()
        self._unsynchronised.clear()

    def _submit(self, device_id: int, payload: bytes, now: float) -> int:
        device = self._devices.get(device_id) or self._add_device(device_id)
        idle = not device.pending
        if idle and (frame := self._downlink.last_heard_by(device_id)):
            device.hear(frame)
        number = device.submit(payload, now)
        self.pending += 1
        if idle:
            self._busy[device_id] = device
            self._schedule(device, now)
        return number

    def _add_device(self, device_id: int) -> Device:
        device = self._devices[device_id] = Device(
            self._key.for_device(device_id),
            boot=self._new_boot(),
            max_tx=self._max_tx,
            rng=self._rng,
            settle=self._settle,
        )
        return device

    def _settle(self, outcome: Outcome) -> None:
        self.pending -= 1
        self._outcomes.append(outcome)

    def _wake(self, device: Device, now: float) -> bytes | None:
        uplink = None
        if device.clock.synchronised:
            uplink = device.wake(now)
            if device.deferrals and device.pending:
                self.incidents[DEFERRED] += 1
                self._throttle.deferred += 1
        else:
            device.abandon(Reason.NO_FRAMES)
        self._schedule(device, now)
        return uplink

    def _schedule(self, device: Device, now: float) -> None:
        self._unsynchronised.pop(device.id, None)
        if not device.pending:
            del self._busy[device.id]
        elif device.clock.synchronised:
            heapq.heappush(self._timers, (device.deadline, device.id))
        elif self.period:
            limit = self._unsynchronised[device.id] = now + SYNC_ROUNDS * self.period
            heapq.heappush(self._timers, (limit, device.id))

    def _next_arrival(self) -> float:
        has_room = self.pending < MAX_PENDING and len(self._busy) < self._throttle.most_busy
        return self._player.deadline if has_room else math.inf

    def _due(self, device: Device) -> float:
        return self._unsynchronised.get(device.id, device.deadline)

    def _next_timer(self) -> float:
        while self._timers:
            time, device_id = self._timers[0]
            if (device := self._busy.get(device_id)) and time == self._due(device):
                return time
            heapq.heappop(self._timers)
        return math.inf
