"""Any number of like devices, with their traffic. It does no I/O and reads no clock.

A fleet runs on a medium, which gives it the station's datagrams and takes its uplinks: see
medium.py. A device without messages costs no time. It is given no frames and has no timer, and when
it gets a message it is told what it would last have heard.
"""

import heapq
import math
import random
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from commonack.channels import Channel
from commonack.errors import DatagramError, Drop, InputError, QueueFullError, check_integer
from commonack.ids import MAX_DEVICE
from commonack.incidents import DEFERRED
from commonack.keys import DeviceKey, RootKey
from commonack.options.device import DEFAULT_CONFIRM_AFTER, DeviceConfig
from commonack.wire.downlink import SealedDownlink
from commonack.wire.frame import by_segment
from commonack_device.core.device import Device, DeviceEvent, ProtocolSettings, UplinkReady
from commonack_device.core.frames import HeardDatagram, HeardFrame
from commonack_device.core.mailbox import DownlinkReady
from commonack_device.core.outbox import Entry, Outcome, Reason
from commonack_device.core.scheduler import RadioSettings
from commonack_device.emulation.downlink_model import HOLD_SECONDS, FleetClock
from commonack_device.emulation.load import (
    Backpressure,
    ConfirmationQueue,
    PollQueue,
    TrafficSchedule,
)
from commonack_device.emulation.lora_medium import LoraMedium
from commonack_device.emulation.medium import Medium
from commonack_device.emulation.messages import Journal, MessageAccount
from commonack_device.traffic.sources import MAX_DEVICES, Arrival, Expiry, Traffic

# While this many messages are unsettled, traffic pauses and `submit` refuses.
MAX_PENDING = 250_000
# A device whose downlink model erases every frame gives up after this many rounds.
SYNC_ROUNDS = 200
# The most steps in one `poll`, so that its caller's `now` stays close to the truth.
_BATCH = 64


def new_medium(key: RootKey | DeviceKey, config: DeviceConfig, seed: int) -> Medium:
    """The medium that these settings call for."""
    if config.radio:
        return LoraMedium(key.group, config, seed)
    hold = math.inf if config.wait_for_station else HOLD_SECONDS
    return Medium(key.group, config, FleetClock(hold))


class Fleet:
    """Runs many devices: gives them their traffic and datagrams, and acts on their events.

    `channel` is their model of downlink loss, `new_boot` supplies each one's boot, and `seed`
    drives the traffic. Below, `now` is in real time, and `time` in the fleet's (see FleetClock).

    Attributes:
        messages: has the counts of the messages, and their outcomes.
        deadline: when the next step is due, in the fleet's time.
        erased: the frames that the downlink model kept from a device that had something to send.
        polls: the polls and confirmations that the devices have sent.
    """

    def __init__(
        self,
        medium: Medium,
        key: RootKey | DeviceKey,
        config: DeviceConfig,
        channel: Channel,
        traffic: Traffic | None = None,
        *,
        seed: int,
        new_boot: Callable[[], int],
        journal: Journal | None = None,
    ) -> None:
        self.medium = medium
        self.config = config
        self.messages = MessageAccount(journal)
        self.deadline = math.inf
        self.erased = self.polls = 0
        self._channel = channel
        radio_of = partial(medium.add_device, fleet=self)
        self._population = _Population(key, config, new_boot, radio_of)
        self._busy = _BusyDevices()
        self._traffic = TrafficSchedule(traffic, seed)
        self._backpressure = Backpressure()
        rest = config.confirm_after
        if rest is None:
            # Nobody awaits the outcomes of generated traffic, so its devices can afford to rest.
            rest = DEFAULT_CONFIRM_AFTER if traffic else 0
        self._confirmations = ConfirmationQueue(rest, medium.clock)
        self._draining = False
        self._poll_queue: PollQueue | None = None
        self._downlinks: list[DownlinkReady] = []
        self._keeps_at_once = False
        # The devices that may still owe the station the confirmation of a downlink message.
        self._owing: set[Device] = set()
        # When the next confirmation is due, and whether an arrival comes before the next timer.
        self._next_step = math.inf, False
        medium.join(self, traffic)
        for device_id, entry in self.messages.resume():
            self._queue(self._population.get(device_id), entry, 0)
        self._plan()

    # What a driver calls.

    @property
    def finished(self) -> bool:
        """Whether the traffic has ended, and every message is settled or confirmed."""
        if self._owing:
            self._owing = {one for one in self._owing if one.mailbox and one.mailbox.to_confirm}
        return self._traffic.finished and not (self.messages.pending or self._owing)

    def submit(self, device_id: int, payload: bytes, now: float) -> int:
        """Queue a message, and return its number. Raises InputError or QueueFullError."""
        if self.messages.pending >= MAX_PENDING:
            raise QueueFullError(f"{MAX_PENDING:,} messages are unsettled; await some first")
        if not self._population.has_room_for(device_id):
            raise InputError(f"one agent runs at most {MAX_DEVICES:,} devices", option="device")
        self.messages.now = now
        number = self._take_message(device_id, payload, self.medium.clock.fleet_time(now))
        self._plan()
        return number

    def check_devices(self, devices: Sequence[int]) -> None:
        """Raise InputError unless the fleet can run all of these devices."""
        if len(devices) > MAX_DEVICES:
            raise InputError(f"one agent runs at most {MAX_DEVICES:,} devices", option="polling")
        for device_id in devices:
            self._population.check(device_id)

    def start_receiving(
        self, polling: Sequence[int], now: float, *, keeps_at_once: bool = False
    ) -> None:
        """Let all devices take downlink messages. Under `config.poll`, those `polling` ask too.

        The driver gets the messages from `take_downlinks`, and calls `settle_downlink` for each,
        unless the devices' application `keeps_at_once`, as a simulated one does.
        """
        self._keeps_at_once = keeps_at_once
        self._population.set_receiving(on=True)
        if self.config.poll is not None:
            self._poll_queue = PollQueue(
                polling, self.config.poll, self.medium.clock.fleet_time(now)
            )
        self._plan()

    def stop_receiving(self) -> None:
        self._population.set_receiving(on=False)
        self._poll_queue = None
        self._plan()

    def take_downlinks(self) -> list[DownlinkReady]:
        """The downlink messages that devices have taken since the last call."""
        taken, self._downlinks = self._downlinks, []
        return taken

    def settle_downlink(self, device_id: int, now: float, *, kept: bool) -> None:
        """Say whether a device's application has kept its message, which it then confirms."""
        device, time = self._population.get(device_id), self.medium.clock.fleet_time(now)
        self._activate(device)
        device.settle_downlink(time, kept=kept)
        self._owing.add(device)
        self._reschedule(device, time)
        self._plan()

    def set_draining(self, *, on: bool) -> None:
        """Say whether no message will follow the traffic, so that devices needn't rest for one."""
        self._draining = on
        self._plan()

    def stop_traffic(self) -> None:
        self._traffic.stop()
        self._plan()

    def abandon(self, reason: Reason) -> None:
        """End the traffic, and give up every unsettled message."""
        for device_id in [*self._busy.devices, *self._confirmations]:
            self._act_on(self._population.get(device_id).abandon(reason))
            self._confirmations.discard(device_id)
        for device in list(self._busy.devices.values()):
            self._busy.remove(device)
        self._poll_queue = None
        self.stop_traffic()

    # What the medium calls.

    @property
    def idle_until(self) -> float:
        """The fleet's time before which empty frames would change nothing. It may be 0."""
        is_limited = self._backpressure.max_busy_devices < math.inf
        if self._busy.devices or self._traffic.needs_frames or is_limited:
            return 0
        return self.deadline

    def open_round(self, frame: HeardFrame, *, after_silence: bool) -> None:
        """Get ready to hear the first of a round's frames."""
        busy = self._busy.devices
        if after_silence and self.config.wait_for_station:
            for device in busy.values():
                device.excuse_silence(frame.ack.round)
        self._backpressure.end_round()
        if self.config.repair:
            self._confirmations.open_round(frame.ack.bits * frame.segments, len(busy))
        self._busy.by_segment = by_segment(busy, frame.ack.round, frame.segments)

    def hear(self, heard: HeardDatagram, now: float) -> None:
        """Pass an authentic datagram to the devices that it concerns, if it reaches them."""
        self.messages.now = now
        if isinstance(heard, HeardFrame):
            self._hear_frame(heard)
        elif isinstance(heard, SealedDownlink):
            self._hear_downlink(heard, self.medium.clock.fleet_time(now))
        else:
            can_hear, reaches = self.medium.can_hear, self.medium.downlink.reaches
            for device in self._busy.devices.values():
                if can_hear(device, heard) and reaches(device.id, heard, self._channel):
                    self._act_on(device.hear(heard))
        self._plan()

    def poll(self, now: float) -> list[UplinkReady]:
        """Take a batch of the steps that are due, and return the uplinks to send."""
        self.messages.now = now
        time = self.medium.clock.fleet_time(now)
        uplinks: list[UplinkReady] = []
        steps_left = _BATCH
        while steps_left and self.deadline <= time:
            confirmation, is_arrival = self._next_step
            if confirmation <= time:
                device = self._population.get(self._confirmations.take())
                self._activate(device)
                device.confirm(time)
                self._reschedule(device, time)
            elif self._poll_queue and self._poll_queue.deadline <= time:
                device = self._population.get(self._poll_queue.take(time))
                self._activate(device)
                device.ask(time)
                self._reschedule(device, time)
            elif is_arrival:
                self._take_arrival(self._traffic.take(), time)
            else:
                device = self._busy.take_due()
                # A device with no deadline of its own has never heard a frame.
                if device.deadline < math.inf:
                    uplinks += self._act_on(device.wake(time))
                else:
                    self._act_on(device.abandon(Reason.NO_FRAMES))
                self._reschedule(device, time)
            self._plan()
            steps_left -= 1
        return uplinks

    def _hear_frame(self, frame: HeardFrame) -> None:
        if frame.false_positive_rate > self.config.max_fp:
            self.medium.incidents[Drop.OVER_MAX_FP] += 1
        busy, can_hear, reaches = self._busy, self.medium.can_hear, self.medium.downlink.reaches
        for device in busy.by_segment[frame.segment]:
            if device.id not in busy.devices:
                continue
            if can_hear(device, frame) and reaches(device.id, frame, self._channel):
                self._act_on(device.hear(frame))
            else:
                self.erased += 1
                if busy.has_timer(device):
                    continue
            self._reschedule(device, frame.heard_at)
        if frame.segment == frame.segments - 1:
            busy.drop_stale_timers()
            self._traffic.open_round(frame.heard_at, frame.period, busy.devices)

    def _hear_downlink(self, sealed: SealedDownlink, time: float) -> None:
        device, medium = self._population.find(sealed.device), self.medium
        if not (device and device.mailbox and medium.can_hear(device, sealed)):
            return
        if medium.downlink.reaches(device.id, sealed, self._channel):
            try:
                taken = device.take_downlink(sealed, time)
            except DatagramError as error:
                medium.incidents[error.reason] += 1
                return
            self._act_on(taken)
            self._activate(device)
            if taken and self._keeps_at_once:
                device.settle_downlink(time, kept=True)
            self._owing.add(device)
            self._reschedule(device, time)

    def _act_on(self, events: Iterable[DeviceEvent]) -> list[UplinkReady]:
        """Do what a device's events ask, and return the uplinks among them."""
        uplinks = []
        for event in events:
            if isinstance(event, Outcome):
                self.messages.settle(event)
            elif isinstance(event, UplinkReady):
                uplinks.append(event)
                self._backpressure.sent += 1
                if event.is_poll:
                    self.polls += 1
                elif self.messages.journal is not None:
                    self.messages.journal.sending(event.round)
                if self._poll_queue:
                    self._poll_queue.put_off(event.device, event.time)
            elif isinstance(event, DownlinkReady):
                self._downlinks.append(event)
            else:
                self.medium.incidents[DEFERRED] += 1
                self._backpressure.deferred += 1
        return uplinks

    def _take_arrival(self, arrival: Arrival, time: float) -> None:
        if not isinstance(arrival, Expiry):
            self._take_message(arrival.device, arrival.payload, time)
            return
        device = self._busy.devices.get(arrival.device)
        if device and (given_up := device.supersede()):
            self._act_on(given_up)
            device.confirm(time)
            self._reschedule(device, time)

    def _take_message(self, device_id: int, payload: bytes, time: float) -> int:
        device = self._population.get(device_id)
        entry = device.new_entry(payload)
        self.messages.add(device_id, entry)
        self._queue(device, entry, time)
        return entry.number

    def _queue(self, device: Device, entry: Entry, time: float) -> None:
        if self.config.repair:
            self._confirmations.discard(device.id)
        was_idle = device.id not in self._busy.devices
        if was_idle:
            self._activate(device)
        elif self._traffic.supersedes:
            self._act_on(device.supersede())
        device.submit(entry, time)
        if was_idle or self._traffic.supersedes:
            self._reschedule(device, time)

    def _activate(self, device: Device) -> None:
        """Make a device busy. If it was idle, give it what it would last have heard."""
        if device.id in self._busy.devices:
            return
        self._busy.devices[device.id] = device
        for heard in self.medium.heard_while_idle(device, self._channel):
            # An idle device awaits no answer, so this brings no events.
            device.hear(heard)

    def _reschedule(self, device: Device, time: float) -> None:
        """Set a busy device's next timer, or make it idle if it has nothing left to send."""
        if device.deadline < math.inf:
            self._busy.set_timer(device)
        elif not device.is_active:
            self._busy.remove(device)
            if self.config.repair and device.outbox.resting:
                self._confirmations.add(device.id, time)
            elif self.config.repair:
                self._confirmations.discard(device.id)
        elif self.medium.period:
            self._busy.set_sync_limit(device, time + SYNC_ROUNDS * self.medium.period)
        if device.scheduler.sleep:
            self.medium.note_sleep(device, time)

    def _plan(self) -> None:
        """Find the next step: an arrival, a device's timer, or a turn to confirm or to poll."""
        arrival = confirmation = math.inf
        timer = self._busy.next_timer()
        is_full = self.messages.pending >= MAX_PENDING
        if not is_full and len(self._busy.devices) < self._backpressure.max_busy_devices:
            arrival = self._traffic.deadline
        self.deadline = arrival if arrival < timer else timer
        if self.config.repair:
            closing = self._draining and self._traffic.finished
            confirmation = self._confirmations.deadline(hurry=closing or is_full)
            self.deadline = min(self.deadline, confirmation)
        if self._poll_queue:
            self.deadline = min(self.deadline, self._poll_queue.deadline)
        self._next_step = confirmation, arrival < timer


class _Population:
    """A fleet's devices, each of which is made when it is first needed."""

    def __init__(
        self,
        key: RootKey | DeviceKey,
        config: DeviceConfig,
        new_boot: Callable[[], int],
        radio_of: Callable[[int], RadioSettings],
    ) -> None:
        self._key = key
        self._settings = ProtocolSettings(
            max_tx=config.max_tx,
            confirm=config.confirm if config.repair else None,
            max_fp=config.max_fp,
            backoff=config.backoff,
        )
        self._new_boot = new_boot
        self._radio_of = radio_of
        # Send times come from the boot source, so that replicas with one seed don't send together.
        self._rng = random.Random(new_boot())
        self._devices: dict[int, Device] = {}
        self._is_receiving = False

    def set_receiving(self, *, on: bool) -> None:
        self._is_receiving = on
        for device in self._devices.values():
            device.set_receiving(on=on)

    def check(self, device_id: int) -> None:
        """Raise InputError unless the key serves this device."""
        check_integer("device", device_id, 0, MAX_DEVICE)
        if isinstance(self._key, DeviceKey):
            self._key.for_device(device_id)

    def find(self, device_id: int) -> Device | None:
        return self._devices.get(device_id)

    def has_room_for(self, device_id: int) -> bool:
        return len(self._devices) < MAX_DEVICES or device_id in self._devices

    def get(self, device_id: int) -> Device:
        device = self._devices.get(device_id)
        if device is None:
            device = self._devices[device_id] = Device(
                self._key.for_device(device_id),
                self._settings,
                boot=self._new_boot(),
                rng=self._rng,
                radio=self._radio_of(device_id),
            )
            if self._is_receiving:
                device.set_receiving(on=True)
        return device


class _BusyDevices:
    """The devices that have something to send, and their timers.

    Attributes:
        by_segment: those that were busy at the latest round's first frame, by their segment in it.
    """

    def __init__(self) -> None:
        self.devices: dict[int, Device] = {}
        self.by_segment: list[list[Device]] = []
        # When each device that has never heard a frame will give up.
        self._sync_limits: dict[int, float] = {}
        # A heap of (time, device). An entry whose device has another time is skipped.
        self._timers: list[tuple[float, int]] = []

    def remove(self, device: Device) -> None:
        del self.devices[device.id]
        self._sync_limits.pop(device.id, None)

    def has_timer(self, device: Device) -> bool:
        return device.scheduler.clock.synchronised or device.id in self._sync_limits

    def set_timer(self, device: Device) -> None:
        """Wake the device at its deadline."""
        self._sync_limits.pop(device.id, None)
        heapq.heappush(self._timers, (device.deadline, device.id))

    def set_sync_limit(self, device: Device, limit: float) -> None:
        self._sync_limits[device.id] = limit
        heapq.heappush(self._timers, (limit, device.id))

    def drop_stale_timers(self) -> None:
        # A frame makes most timers stale, and rebuilding the heap is cheaper than popping them.
        self._timers = [
            (self._sync_limits.get(device_id, device.deadline), device_id)
            for device_id, device in self.devices.items()
        ]
        heapq.heapify(self._timers)

    def next_timer(self) -> float:
        while self._timers:
            time, device_id = self._timers[0]
            device = self.devices.get(device_id)
            if device and time == self._sync_limits.get(device_id, device.deadline):
                return time
            heapq.heappop(self._timers)
        return math.inf

    def take_due(self) -> Device:
        """The device whose time `next_timer` has just returned."""
        _, device_id = heapq.heappop(self._timers)
        return self.devices[device_id]
