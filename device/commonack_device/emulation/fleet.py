"""Any number of device cores behind one downlink. It does no I/O and reads no clock.

A driver passes each datagram to `receive`, calls `poll` at `deadline` and sends what that returns,
and collects `take_outcomes`. A device without messages costs no time.
"""

import heapq
import math
import random
from collections import Counter
from collections.abc import Callable, Mapping

from commonack.channels import Channel
from commonack.errors import InputError, QueueFullError
from commonack.incidents import DEFERRED
from commonack.keys import DeviceKey, RootKey
from commonack.wire.announcement import ANNOUNCEMENT
from commonack.wire.segments import by_segment
from commonack_device.config import DeviceConfig, protocol_settings
from commonack_device.core.device import Device
from commonack_device.core.frames import SILENCE_FOR_JUMP, FrameCheck
from commonack_device.core.outbox import Entry, Outcome, Reason
from commonack_device.core.scheduler import RadioSettings
from commonack_device.emulation.downlink_model import HOLD_SECONDS, DownlinkModel, FleetClock
from commonack_device.emulation.load import Backpressure, ConfirmationQueue, TrafficSchedule
from commonack_device.emulation.messages import Journal, Saved, Stopwatches
from commonack_device.traffic.sources import MAX_DEVICES, Arrival, Expiry, Periodic, Traffic

# While this many messages are unsettled, traffic pauses and `submit` refuses.
MAX_PENDING = 250_000
# The default `confirm_after`, in rounds, for generated traffic, whose outcomes nobody awaits.
TRAFFIC_REST = 1000
# A device whose downlink model erases every frame gives up after this many rounds.
SYNC_ROUNDS = 200
# The most steps in one `poll`, so that its caller's `now` stays close to the truth.
_BATCH = 64

# When a fleet's next step is due, when its next confirmation is, and whether an arrival comes
# before the next timer.
_Step = tuple[float, float, bool]


class Fleet:
    """Runs many devices: gives them their traffic and frames, and keeps their timers.

    `new_boot` supplies each device's boot, and `seed` drives the traffic. `hold` is the longest
    wait for an overdue frame (see FleetClock), unless another `clock` is given.

    Attributes:
        offered: the number of messages taken so far, of which `pending` are unsettled.
        erased: the frames that the downlink model kept from a device that had something to send.
        announcements: how many fresh, authentic announcements have come.
        draining: set it if nothing will be submitted after the traffic ends. Under repair, devices
            then confirm without waiting for a next message.
    """

    def __init__(
        self,
        key: RootKey | DeviceKey,
        config: DeviceConfig,
        downlink: Channel,
        traffic: Traffic | None = None,
        *,
        seed: int,
        new_boot: Callable[[], int],
        hold: float = HOLD_SECONDS,
        clock: FleetClock | None = None,
        journal: Journal | None = None,
    ) -> None:
        self.incidents: Counter[str] = Counter()
        self.offered = self.pending = self.erased = self.announcements = 0
        self.draining = False
        self._key = key
        self._config = config
        self._settings = protocol_settings(config)
        self._journal = journal
        self._new_boot = new_boot
        # Send times come from the boot source, so that replicas with one seed don't send together.
        self._rng = random.Random(new_boot())
        # Devices, timers and traffic all run on this clock, which pauses while a frame is overdue.
        self._fleet_clock = clock or FleetClock(math.inf if config.wait_for_station else hold)
        check = FrameCheck(key.group, self._settings)
        self._downlink = DownlinkModel(check, downlink, self._fleet_clock, self.incidents)
        self._traffic = TrafficSchedule(traffic, seed)
        self._supersedes = isinstance(traffic, Periodic)
        self._backpressure = Backpressure()
        self._devices: dict[int, Device] = {}
        # The devices that have something to send. Only these are given frames and timers.
        self._busy: dict[int, Device] = {}
        rest = TRAFFIC_REST if traffic else 0
        self._confirmations = ConfirmationQueue(
            rest if config.confirm_after is None else config.confirm_after
        )
        # The devices that were busy at the latest round's first frame, by their segment in it.
        self._listeners: list[list[Device]] = []
        # When each busy device that has never heard a frame will give up.
        self._unsynchronised: dict[int, float] = {}
        # A heap of (deadline, device). An entry whose device has another deadline is skipped.
        self._timers: list[tuple[float, int]] = []
        self._outcomes: list[Outcome] = []
        self._stopwatches = Stopwatches()
        if journal is not None:
            for device_id, number, payload in journal.resumed:
                entry = Entry(number, payload, journal.used_before)
                self._queue(self._device(device_id), entry, 0)

    @property
    def period(self) -> float:
        """The round length in seconds, or 0 before the first frame."""
        return self._downlink.clock.period

    @property
    def last_round(self) -> int | None:
        """The round of the last frame, or None before the first."""
        return self._downlink.clock.round if self._downlink.clock.synchronised else None

    @property
    def send_probability(self) -> float:
        """What the station has announced for the open round, or 1."""
        return self._downlink.send_probability

    @property
    def finished(self) -> bool:
        """Whether the traffic has ended and every message is settled."""
        return self._traffic.finished and not self.pending

    @property
    def deadline(self) -> float:
        """When to call `poll` next; infinity if only a frame or a message can change anything."""
        return self._fleet_clock.real_time(self._next_step()[0])

    @property
    def idle_until(self) -> float:
        """The fleet's time before which empty frames would change only its clocks. It may be 0."""
        is_limited = self._backpressure.max_busy_devices < math.inf
        if self._busy or self._traffic.needs_frames or is_limited:
            return 0
        return min(self._next_arrival(), self._next_confirmation())

    def skip_rounds(self, rounds: int) -> None:
        """Pass over rounds after an empty frame. A simulator may, and stop before `idle_until`."""
        self._downlink.skip_rounds(rounds)
        self._confirmations.note_frame(self._fleet_clock.skip_rounds(rounds), self.period, 0, 0)

    def submit(self, device_id: int, payload: bytes, now: float) -> int:
        """Queue a message, and return its number. Raises InputError or QueueFullError."""
        if self.pending >= MAX_PENDING:
            raise QueueFullError(f"{MAX_PENDING:,} messages are unsettled; await some first")
        if len(self._devices) >= MAX_DEVICES and device_id not in self._devices:
            raise InputError(f"one agent runs at most {MAX_DEVICES:,} devices", option="device")
        self._stopwatches.now = now
        return self._submit(device_id, payload, self._fleet_clock.fleet_time(now))

    def receive(self, datagram: bytes, now: float, gains: Mapping[int, float] = {}) -> bool:
        """Take any bytes, and return whether they are a fresh, authentic frame.

        An announcement is obeyed. For anything else, the reason is counted in `incidents`.
        `gains` holds the dB by which a simulated station has raised some devices' SNR.
        """
        if datagram.startswith(ANNOUNCEMENT):
            self._receive_announcement(datagram, now)
            return False
        self._stopwatches.now = now
        last_heard, period = self._downlink.clock.heard_at, self.period
        accepted = self._downlink.accept(datagram, now, gains)
        if accepted is None:
            return False
        header, frame, opens_round = accepted
        if opens_round:
            if self._config.wait_for_station and now - last_heard >= SILENCE_FOR_JUMP * period:
                for device in self._busy.values():
                    device.excuse_silence(header.round)
            self._backpressure.end_round()
            bits = frame.ack.bits * header.segments
            self._confirmations.note_frame(frame.heard_at, frame.period, bits, len(self._busy))
            self._listeners = by_segment(self._busy, header.round, header.segments)
        for device in self._listeners[header.segment]:
            if device.id not in self._busy:
                continue
            if self._can_hear(device) and self._downlink.reaches(device.id, header.segment):
                device.hear(frame)
            else:
                self.erased += 1
                if device.clock.synchronised or device.id in self._unsynchronised:
                    continue
            self._schedule(device, frame.heard_at)
        if header.segment == header.segments - 1:
            # A frame makes most timers stale, and rebuilding the heap is cheaper than popping them.
            limit = self._unsynchronised.get
            self._timers = [(limit(id, device.deadline), id) for id, device in self._busy.items()]
            heapq.heapify(self._timers)
            self._traffic.open_round(frame.heard_at, frame.period, self._busy)
        return True

    def poll(self, now: float) -> list[bytes]:
        """Do a batch of what is due, and return the uplinks to send. Poll again at `deadline`."""
        uplinks: list[bytes] = []
        self._poll(now, uplinks, self._next_step())
        return uplinks

    def poll_until(self, now: float, end: float) -> list[bytes]:
        """In virtual time, poll at each `deadline` before `end`. Returns all the uplinks."""
        uplinks: list[bytes] = []
        step, real_time = self._next_step(), self._fleet_clock.real_time
        while (deadline := real_time(step[0])) < end:
            now = deadline if deadline > now else now
            step = self._poll(now, uplinks, step)
        return uplinks

    def take_outcomes(self) -> list[Outcome]:
        """The messages settled since the last call."""
        outcomes, self._outcomes = self._outcomes, []
        return outcomes

    def stop_traffic(self) -> None:
        self._traffic.stop()

    def abandon(self, reason: Reason) -> None:
        """End the traffic, and give up every unsettled message."""
        self.stop_traffic()
        for device_id in [*self._busy, *self._confirmations]:
            self._devices[device_id].abandon(reason)
            self._confirmations.discard(device_id)
        self._busy.clear()
        self._unsynchronised.clear()

    def _poll(self, now: float, uplinks: list[bytes], step: _Step) -> _Step:
        """Take a batch of steps, starting with the one given. Returns the one after them."""
        self._stopwatches.now, now = now, self._fleet_clock.fleet_time(now)
        steps_left = _BATCH
        while steps_left and step[0] <= now:
            _, turn, is_arrival = step
            if turn <= now:
                self._confirm(self._devices[self._confirmations.take()], now)
            elif is_arrival:
                self._take_arrival(self._traffic.take(), now)
            elif uplink := self._wake(self._devices[heapq.heappop(self._timers)[1]], now):
                uplinks.append(uplink)
                self._backpressure.sent += 1
            step, steps_left = self._next_step(), steps_left - 1
        return step

    def _receive_announcement(self, datagram: bytes, now: float) -> None:
        if announcement := self._downlink.accept_announcement(datagram, now):
            self.announcements += 1
            for device in self._busy.values():
                reaches = self._downlink.announcement_reaches(device.id, announcement)
                if reaches and self._can_hear(device):
                    device.pacing.announcement = announcement

    def _take_arrival(self, arrival: Arrival, now: float) -> None:
        if not isinstance(arrival, Expiry):
            self._submit(arrival.device, arrival.payload, now)
        elif (device := self._busy.get(arrival.device)) and device.supersede():
            device.confirm(now)
            self._schedule(device, now)

    def _submit(self, device_id: int, payload: bytes, now: float) -> int:
        device = self._device(device_id)
        entry = device.new_entry(payload)
        self._stopwatches.start(device_id, entry.number)
        if self._journal is not None:
            self._journal.accepted(Saved(device_id, entry.number, payload))
        self._queue(device, entry, now)
        return entry.number

    def _queue(self, device: Device, entry: Entry, now: float) -> None:
        self.offered += 1
        self.pending += 1
        self._confirmations.discard(device.id)
        if idle := device.id not in self._busy:
            self._activate(device)
        elif self._supersedes:
            device.supersede()
        device.submit(entry, now)
        if idle or self._supersedes:
            self._schedule(device, now)

    def _confirm(self, device: Device, now: float) -> None:
        self._activate(device)
        device.confirm(now)
        self._schedule(device, now)

    def _activate(self, device: Device) -> None:
        self._busy[device.id] = device
        self._catch_up(device)

    def _catch_up(self, device: Device) -> None:
        """Give an idle device the last frame and announcement that it would have heard."""
        device.pacing.announcement = self._downlink.last_announcement_heard_by(device.id)
        if frame := self._downlink.last_heard_by(device.id):
            device.hear(frame)

    def _device(self, device_id: int) -> Device:
        if (device := self._devices.get(device_id)) is None:
            device = self._devices[device_id] = Device(
                self._key.for_device(device_id),
                self._settings,
                boot=self._new_boot(),
                rng=self._rng,
                settle=self._settle,
                radio=self._radio_of(device_id),
            )
        return device

    def _radio_of(self, device_id: int) -> RadioSettings | None:
        window = self._config.send_window
        return None if window is None else RadioSettings(send_window=window)

    def _can_hear(self, device: Device) -> bool:
        """Whether the device's radio takes the datagram at hand, before any channel model."""
        return True

    def _settle(self, outcome: Outcome) -> None:
        self.pending -= 1
        self._outcomes.append(self._stopwatches.stop(outcome))

    def _wake(self, device: Device, now: float) -> bytes | None:
        uplink = None
        if device.clock.synchronised:
            uplink = device.wake(now)
            if uplink and self._journal is not None:
                assert device.last_round is not None
                self._journal.sending(device.last_round)
            if device.deferrals and device.outbox.active:
                self.incidents[DEFERRED] += 1
                self._backpressure.deferred += 1
        else:
            device.abandon(Reason.NO_FRAMES)
        self._schedule(device, now)
        return uplink

    def _schedule(self, device: Device, now: float) -> None:
        """Set a busy device's next timer, or mark it idle if it has nothing left to send."""
        self._unsynchronised.pop(device.id, None)
        if not device.outbox.active:
            del self._busy[device.id]
            self._confirmations.discard(device.id)
            if device.outbox.resting:
                self._confirmations.add(device.id, now)
        elif device.clock.synchronised:
            heapq.heappush(self._timers, (device.deadline, device.id))
        elif self.period:
            limit = self._unsynchronised[device.id] = now + SYNC_ROUNDS * self.period
            heapq.heappush(self._timers, (limit, device.id))

    def _next_step(self) -> _Step:
        arrival, timer = self._next_arrival(), self._next_timer()
        turn = self._next_confirmation() if self._config.repair else math.inf
        first = arrival if arrival < timer else timer
        return first if first < turn else turn, turn, arrival < timer

    def _next_arrival(self) -> float:
        has_room = (
            self.pending < MAX_PENDING and len(self._busy) < self._backpressure.max_busy_devices
        )
        return self._traffic.deadline if has_room else math.inf

    def _next_confirmation(self) -> float:
        """When the next resting device may start to confirm its held messages."""
        if not self._config.repair:
            return math.inf
        closing = self.draining and self._traffic.finished
        return self._confirmations.deadline(hurry=closing or self.pending >= MAX_PENDING)

    def _next_timer(self) -> float:
        while self._timers:
            time, device_id = self._timers[0]
            device = self._busy.get(device_id)
            if device and time == self._unsynchronised.get(device_id, device.deadline):
                return time
            heapq.heappop(self._timers)
        return math.inf
