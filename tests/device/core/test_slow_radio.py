"""Send windows, duty cycles and sleep. Each test runs the Python device and the C one."""

import math
import random
from contextlib import ExitStack, suppress
from itertools import pairwise

import pytest

from commonack import DatagramError
from commonack_device import Outcome
from commonack_device.core.device import Device, ProtocolSettings, UplinkReady
from commonack_device.core.frames import FrameCheck
from commonack_device.core.scheduler import RadioSettings
from tests.c.puppet import Puppet
from tests.support import KEY, announcement, assert_binomial, both_steps, frame, new_station

# The reference cell's round, its frame's airtime, and what a sleeping device allows for that.
PERIOD, FRAME, LISTEN = 28.2, 2.8, 2.95
HOUR = 3600


class PythonDevice:
    """The Python core behind the methods of a `Puppet`."""

    def __init__(self, max_tx, ms_a_byte, listen_ms, ppm, duty_divisor, window_percent):
        settings = ProtocolSettings(max_tx)
        radio = RadioSettings(
            airtime=lambda size: size * ms_a_byte / 1000,
            send_window=window_percent / 100 or None,
            duty=1 / (duty_divisor or 1),
            listen=listen_ms / 1000 or None,
            drift=ppm / 1e6,
        )
        self._outcomes, self._now, self._check = [], 0, FrameCheck(KEY.group, tag_bytes=8)
        self._device = Device(
            KEY.for_device(7), settings, boot=1, rng=random.Random(1), radio=radio
        )
        self._sleep = self._device.scheduler.sleep

    @property
    def deadline(self):
        changes = [time for span in self._sleep.listening for time in span] if self._sleep else []
        return min([self._device.deadline, *(t + 1e-6 for t in changes if t >= self._now)])

    @property
    def listens(self):
        return not self._sleep or self._sleep.listens(self._now, self._now)

    def submit(self, _, payload, now):
        self._now = now
        self._device.submit(self._device.new_entry(payload), now)

    def receive(self, datagram, now):
        self._now = now
        with suppress(DatagramError):
            self._act_on(self._device.hear(self._check.open(datagram, now)))

    def poll(self, now):
        self._now = now
        return self._act_on(self._device.wake(now))

    def _act_on(self, events):
        self._outcomes += [event for event in events if isinstance(event, Outcome)]
        return [event.datagram for event in events if isinstance(event, UplinkReady)]

    def take_outcomes(self):
        outcomes, self._outcomes[:] = self._outcomes[:], []
        return outcomes


class World:
    """A real station's core and one device, whose clock is `ppm` off.

    The device hears a datagram only if its receiver was on from the datagram's start.

    Attributes:
        uplinks: each one's start and end, and how far into the station's round those were.
        listened: the seconds for which the receiver has been on.
    """

    def __init__(self, device, ms_a_byte, ppm):
        self.now, self.listened, self.uplinks, self.outcomes = 0.0, 0.0, [], []
        self.device, self.hears_uplinks, self.replace = device, True, lambda round, own: own
        self._rate, self._ms_a_byte = 1 + ppm / 1e6, ms_a_byte
        self._on_since, self._on_air = None, []
        self.restart_station(100, 0)

    def restart_station(self, first_round, after, **settings):
        settings |= {"round_ms": round(1000 * PERIOD), "ack_bits": 360}
        self.station = new_station(first_round, self.now + after, **settings)

    def submit(self, payload=bytes(23)):
        self.device.submit(7, payload, self.now * self._rate)
        self._note()

    def deliver(self):
        """Send one message, and return its outcome."""
        self.submit()
        before = len(self.outcomes)
        while len(self.outcomes) == before:
            self.wait(PERIOD / 4)
        return self.outcomes[-1]

    def wait(self, seconds):
        end = self.now + seconds
        while True:
            arrival = self._on_air[0][1] if self._on_air else math.inf
            wake = self.device.deadline / self._rate + 1e-9
            self._advance(min(self.station.deadline, arrival, wake, end))
            if self.now >= arrival:
                start, _, datagram = self._on_air.pop(0)
                if self._on_since is not None and self._on_since <= start:
                    self.device.receive(datagram, self.now * self._rate)
            elif self.now >= self.station.deadline:
                self._close_round()
            elif self.now >= wake:
                self._poll()
            else:
                return
            self._note()

    def _advance(self, time):
        self.listened += max(time - self.now, 0) * (self._on_since is not None)
        self.now = max(self.now, time)

    def _note(self):
        self.outcomes += self.device.take_outcomes()
        if not self.device.listens:
            self._on_since = None
        elif self._on_since is None:
            self._on_since = self.now

    def _close_round(self):
        closed, start = both_steps(self.station, self.now), self.now
        self.station.frame_sent(self.now)
        for datagram in self.replace(closed.round, closed.datagrams):
            end = start + (FRAME if datagram[0] != 0x70 else 1.3)
            self._on_air.append((start, end, datagram))
            start = end + 0.1

    def _poll(self):
        for uplink in self.device.poll(self.now * self._rate):
            seconds = len(uplink) * self._ms_a_byte / 1000
            into_round = (self.now - self.station.deadline - FRAME) % PERIOD / PERIOD
            self.uplinks.append((self.now, seconds, into_round, into_round + seconds / PERIOD))
            if self.hears_uplinks:
                self.station.receive(uplink)


@pytest.fixture(params=["Python", pytest.param("C", marks=pytest.mark.slow)])
def new_world(request):
    with ExitStack() as processes:

        def new_world(*, sleep=True, ppm=0, duty_divisor=0, window=85, ms_a_byte=50, max_tx=8):
            radio = ms_a_byte, round(1000 * LISTEN) * sleep, 100, duty_divisor, window
            if request.param == "Python":
                return World(PythonDevice(max_tx, *radio), ms_a_byte, ppm)
            program = request.getfixturevalue("build")("puppet")
            plain = {"backoff": False, "repair": False, "confirm_after": 0}
            puppet = Puppet(program, 7, random.Random(1), max_tx=max_tx, radio=radio, **plain)
            processes.enter_context(puppet.process)
            puppet.poll(0)
            world = World(puppet, ms_a_byte, ppm)
            world.wait(0)
            return world

        yield new_world


@pytest.mark.parametrize("sleep", [False, True])
def test_uplinks_fill_their_window_evenly_and_end_inside_it(new_world, sleep):
    world, rng = new_world(sleep=sleep), random.Random(2)
    world.wait(PERIOD)
    for _ in range(400):
        assert world.deliver().acked
        world.wait(rng.uniform(PERIOD, 2 * PERIOD))
    starts = [start for _, _, start, _ in world.uplinks]
    assert len(starts) == 400
    assert min(starts) < 0.02
    assert 0.8 < max(end for *_, end in world.uplinks) <= 0.85
    # The device allows for 54 bytes, so an uplink starts by 0.85 - 0.096.
    for low in (0, 0.377):
        assert_binomial(sum(low <= start < low + 0.377 for start in starts), 400, 0.5)


def test_an_uplink_that_is_longer_than_its_window_is_still_sent(new_world):
    world = new_world(window=50, ms_a_byte=400)
    assert [world.deliver().acked for _ in range(3)] == [True] * 3


@pytest.mark.parametrize("ms_a_byte", [2, 50])
def test_a_device_that_always_has_a_message_keeps_its_duty_cycle_in_every_hour(
    new_world, ms_a_byte
):
    world = new_world(duty_divisor=1000 if ms_a_byte == 2 else 100, ms_a_byte=ms_a_byte)
    while world.now < 6 * HOUR:
        world.deliver()
    allowed = 3.6 if ms_a_byte == 2 else 36
    hours = [
        sum(seconds for time, seconds, *_ in world.uplinks if first <= time < first + HOUR)
        for first, *_ in world.uplinks
    ]
    assert 0.8 * allowed < max(hours) <= allowed


@pytest.mark.parametrize("ppm", [-100, 100])
def test_after_an_idle_hour_a_sleeping_device_listens_for_one_frame(new_world, ppm):
    world = new_world(ppm=ppm)
    assert world.deliver().acked
    world.listened = 0
    world.wait(HOUR)
    assert world.listened == 0
    assert world.deliver().acked
    print(f"{ppm} ppm: the receiver was on for {world.listened:.2f} s")
    assert len(world.uplinks) == 2
    assert FRAME <= world.listened < LISTEN + 0.8 < 0.01 * HOUR


@pytest.mark.parametrize("first_round", [90, 10**9])
@pytest.mark.parametrize("phase", [0.02, 0.3, 0.6, 0.95])
def test_it_is_acknowledged_although_the_station_restarted_meanwhile(new_world, first_round, phase):
    world = new_world(ppm=100)
    world.deliver()
    world.wait(HOUR / 2)
    world.restart_station(first_round, world.station.deadline - world.now + phase * PERIOD)
    world.wait(HOUR / 2)
    world.listened = 0
    assert world.deliver().acked
    print(f"the receiver was on for {world.listened:.1f} s")
    assert len(world.uplinks) == 3
    assert world.listened < PERIOD + 4 * LISTEN + 1


def test_after_a_long_sleep_it_listens_before_it_sends(new_world):
    world = new_world(ppm=-100, max_tx=1)
    world.deliver()
    for days in (0.25, 1, 5):
        world.wait(days * 24 * HOUR)
        world.listened = 0
        assert world.deliver().acked
        assert 2 * FRAME < world.listened < PERIOD + 3 * LISTEN


def test_after_a_missed_frame_it_listens_for_a_whole_round_and_no_longer(new_world):
    world = new_world(max_tx=3, duty_divisor=100)
    world.deliver()
    world.wait(600)
    world.replace, world.listened = lambda round, own: [], 0
    assert world.deliver().reason == "max_tx"
    assert 3 * (PERIOD + FRAME) < world.listened < 3 * (1.1 * PERIOD + LISTEN)
    world.wait(HOUR)
    assert not world.device.listens


def test_a_sleeping_device_obeys_barring(new_world):
    world = new_world(max_tx=255)
    world.hears_uplinks = False
    world.replace = lambda round, own: [*own, announcement(round, 0.1)]
    world.submit()
    world.wait(400 * PERIOD)
    assert_binomial(len(world.uplinks), 400, 0.1)
    assert world.listened < 0.25 * world.now


def test_time_asleep_does_not_make_a_device_take_a_list_that_names_it(new_world):
    world = new_world(max_tx=5)
    world.deliver()
    world.wait(HOUR)
    world.hears_uplinks = False
    world.replace = lambda round, own: [frame(round, [7], scheme="concat", round_ms=28_200)]
    assert world.deliver().reason == "max_tx"


def test_it_follows_a_station_that_has_changed_to_lists_after_eight_rounds_of_listening(new_world):
    world = new_world(max_tx=20)
    world.deliver()
    world.restart_station(10**6, 5, scheme="concat")
    world.wait(HOUR)
    world.listened = 0
    assert world.deliver().acked
    assert 8 * PERIOD < world.listened < 12 * PERIOD
    assert min(later[0] - earlier[0] for earlier, later in pairwise(world.uplinks)) > PERIOD / 10
