"""A check in virtual time, against a Python or a C device, over a link that may lose and delay."""

import heapq
import random
from contextlib import closing
from itertools import count

from commonack_device import DeviceConfig
from commonack_lab.conformance.checking.script import Check
from commonack_lab.conformance.checking.setup import CheckSettings, Received
from commonack_lab.conformance.inspection.rules import Rule
from tests.c.puppet import Puppet
from tests.support import KEY, new_fleet

DEVICE = 42
# The rules that only a device which listens is tried by.
DOWNLINKS = {str(rule) for rule in Rule if rule.startswith("downlink-")}


class VirtualLink:
    """`start(rng)` makes the device. It gets a message for each that the check offers, or with
    `arrivals` makes so many a second itself. A `person` takes so many seconds to reset it.
    """

    def __init__(
        self, start, seed, *, device=DEVICE, loss=0, delay=0.002, jitter=0, arrivals=0, person=None
    ):
        self.time, self.core, self.messages = 0.0, None, 0
        self._start, self._rng, self._device = start, random.Random(seed), device
        self._loss, self._delay, self._jitter = loss, delay, jitter
        self._arrivals, self._person = arrivals, person
        self._events, self._order, self._received, self._free_at = [], count(), [], {}
        self._restart()
        if arrivals:
            self._arrive()

    def now(self):
        return self.time

    async def receive(self, deadline):
        while not self._received:
            event = self._events[0][0] if self._events else deadline + 1
            self.time = max(self.time, min(due := min(event, self.core.deadline), deadline))
            if due > deadline:
                break
            if due == event:
                heapq.heappop(self._events)[2]()
            else:
                for uplink in self.core.poll(self.time):
                    self.up(uplink)
        received, self._received = self._received, []
        return received

    async def send(self, datagrams):
        for datagram in datagrams:
            self.down(datagram)

    def send_messages(self, datagrams, to):
        for datagram in datagrams:
            self.down(datagram)

    def has_return_path(self):
        return True

    def offer_message(self):
        if not self._arrivals:
            self._submit()

    async def reset_device(self):
        if self._person is None:
            self._restart()
        else:
            self.later(self._person, self._restart)
        return self._person is None

    def exit(self):
        return None

    def close(self):
        if isinstance(self.core, Puppet):
            with self.core.process:
                self.core.process.kill()

    def up(self, datagram):
        self._carry("up", lambda: self.deliver(datagram))

    def down(self, datagram):
        self._carry("down", lambda: self._hear(datagram))

    def deliver(self, datagram):
        self._received.append(Received(datagram, self.time, "device"))

    def later(self, seconds, action):
        heapq.heappush(self._events, (self.time + seconds, next(self._order), action))

    def _hear(self, datagram):
        self.core.receive(datagram, self.time)
        if not isinstance(self.core, Puppet):
            for ready in self.core.fleet.take_downlinks():
                self.core.fleet.settle_downlink(ready.device, self.time, kept=True)

    def _carry(self, direction, action):
        """A held-up datagram holds up those behind it, as on a busy machine."""
        delay = self._delay + self._jitter * self._rng.expovariate(1)
        self._free_at[direction] = max(self._free_at.get(direction, 0), self.time + delay)
        if self._rng.random() >= self._loss:
            heapq.heappush(self._events, (self._free_at[direction], next(self._order), action))

    def _restart(self):
        self.close()
        self.core = self._start(self._rng)
        for _ in range(4):
            self.offer_message()

    def _submit(self):
        self.messages += 1
        self.core.submit(self._device, b"reading %d" % self.messages, self.time)

    def _arrive(self):
        self._submit()
        self.later(self._rng.expovariate(self._arrivals), self._arrive)


def python_device(*, listens=False, **settings):
    def start(rng):
        device = new_fleet(seed=rng.getrandbits(32), hold=0.5, **settings)
        if listens:
            device.fleet.start_receiving([DEVICE], 0)
        return device

    return start


def c_device(program, device=DEVICE, *, listens=False, **settings):
    settings = {"repair": False, "max_tx": 5, "confirm_after": 0, "backoff": False} | settings

    def start(rng):
        puppet = Puppet(program, device, rng, **settings)
        if listens:
            puppet.use_downlinks(0)
        return puppet

    return start


def verdicts_of(link, seed=1, *, key=KEY, device=None, round_ms=100, mtu=1232, **expected):
    """Each rule's verdict, by its name."""
    settings = {"key": key, "device": device, "round_ms": round_ms, "mtu": mtu}
    check = Check(
        CheckSettings(expected=DeviceConfig(**expected), **settings), link, random.Random(seed)
    )
    with closing(link):
        # Nothing in it ever waits, so it needs no event loop.
        try:
            check.run().send(None)
        except StopIteration:
            return {str(verdict.rule): verdict for verdict in check.results()}
    raise AssertionError("the check waited for real")


def rules_with(verdicts, result):
    return {rule: one.detail for rule, one in verdicts.items() if one.verdict == result}
