"""The real cores, store and state file in virtual time, on a network that does everything wrong."""

import heapq
import itertools
import math
import random
from collections import Counter
from contextlib import ExitStack, closing

from commonack import RunError
from commonack.files.sqlite.writable import WritableDatabase
from commonack.ids import ROUNDS, join_number
from commonack.schemes import SCHEMES
from commonack_basestation import StationConfig
from commonack_basestation.core.station import Station
from commonack_basestation.core.values import Receipt
from commonack_basestation.delivery.store.store import Store
from commonack_basestation.start import round_settings
from commonack_device import state
from commonack_device.core.outbox import message_key
from tests.support import HASHING, KEY, announcement, new_fleet

# In seconds, of which a round lasts about one.
LONGEST_DELAY = 3


class World:
    """Everything about it, its settings included, follows from the seed.

    Attributes:
        faulty: faults are injected while it is true.
        faults: how many of each kind have been.
        offered: each message's payload, by device and number.
        outcomes: every outcome that an agent reported.
        delivered: every message that the application got.
        forgotten: the messages that were unsettled when an agent with no state file was killed.
        uplinks, downlinks: every datagram that a device sent, and every one that was sent to them.
        barred_rounds: the rounds after which the station told devices to thin out.
    """

    def __init__(self, seed, folder):
        self.rng = rng = random.Random(seed)
        self.folder = folder
        self.repair, self.store, self.state, self.replays = (rng.random() < 0.75 for _ in range(4))
        self.barring, self.backoff = rng.random() < 0.5, rng.random() < 0.25
        # A replayed list of identifiers is a false ACK, as docs/security.md says.
        self.schemes = HASHING if self.replays else list(SCHEMES)
        self.now, self.faulty, self.faults = 0.0, True, Counter()
        self.offered, self.outcomes, self.delivered, self.forgotten = {}, [], [], set()
        self.uplinks, self.downlinks, self.first_rounds = [], [], []
        self.barred_rounds = 0
        self._rates = {
            fault: rng.choice([0.01, 0.05, 0.2])
            for fault in ("loss", "duplication", "delay", "corruption", "replay")
        }
        self._cut_until = {}
        self._events, self._order = [], itertools.count()
        self.station, self.agents = self.new_nodes()
        self.nodes = [self.station, *self.agents]
        for node in self.nodes:
            self.at(rng.uniform(0, 3), node.start)

    def new_nodes(self):
        return StationNode(self), [AgentNode(self, index) for index in range(3)]

    def happens(self, fault, chance):
        happens = self.faulty and self.rng.random() < chance
        self.faults[fault] += happens
        return happens

    def at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def run(self, seconds):
        end = self.now + seconds
        while True:
            node = min(self.nodes, key=lambda node: node.deadline)
            event = self._events[0][0] if self._events else math.inf
            self.now = max(self.now, min(node.deadline, event, end))
            if self.now == end:
                return
            if node.deadline < event:
                node.act()
            else:
                _, _, action, arguments = heapq.heappop(self._events)
                action(*arguments)

    def transmit(self, datagram, node, earlier):
        """Send to a node. `earlier` holds what an eavesdropper has recorded in this direction."""
        rng, copies = self.rng, [datagram]
        if self.happens("outage", 0.002):
            self._cut_until[node] = self.now + rng.uniform(1, 20)
        if self.now < self._cut_until.get(node, 0) or self.happens("loss", self._rates["loss"]):
            copies = []
        elif self.happens("duplication", self._rates["duplication"]):
            copies *= 2
        if self.replays and self.happens("replay", self._rates["replay"]):
            # Two in a row, since one alone seldom moves a device's clock for long.
            start = rng.randrange(max(len(earlier) - rng.choice([20, 10**9]), 0), len(earlier))
            copies += earlier[start : start + 2]
        for copy in copies:
            if self.happens("corruption", self._rates["corruption"]):
                damaged = int.from_bytes(copy) ^ 1 << rng.randrange(8 * len(copy))
                copy = damaged.to_bytes(len(copy))[: rng.choice([len(copy), len(copy) // 2])]
            # Delays of several rounds are also what reorders datagrams.
            longest = LONGEST_DELAY if self.happens("delay", self._rates["delay"]) else 0.01
            self.at(self.now + rng.uniform(0, longest), node.receive, copy)

    def close(self):
        for node in self.nodes:
            node.files.close()


class _Node:
    """A process with a clock of its own, which may be killed at any step."""

    def __init__(self, world):
        self.world, self.core, self.files = world, None, ExitStack()
        self._drift = world.rng.uniform(0.98, 1.02)

    @property
    def clock(self):
        return self.world.now * self._drift

    @property
    def deadline(self):
        return self.core.deadline / self._drift + 1e-9 if self.core else math.inf

    def dies(self, fault, chance):
        if not self.world.happens(fault, chance):
            return False
        self.core = None
        self.files.close()
        # A list of identifiers can't tell a restarted device from its predecessor in one round.
        down = self.world.rng.uniform(0 if self.world.replays else LONGEST_DELAY + 2, 10)
        self.world.at(self.world.now + down, self.start)
        return True


class StationNode(_Node):
    def start(self):
        world, rng = self.world, self.world.rng
        scheme = rng.choice(world.schemes)
        # Most of these frames are short enough for many false positives.
        bits = rng.choice([8, 16, 32, 256]) if scheme in HASHING else 1024
        config = StationConfig(
            scheme=scheme,
            ack_bits=bits,
            round_ms=rng.choice([800, 1000]),
            mtu=rng.choice([32, 1232]),
            barring=world.barring,
        )
        self._store, self._slow_batches, self._receipts = None, [], []
        if world.store:
            store = Store(world.folder / "store.db", ["output"])
            self._store = self.files.enter_context(closing(store))
            store.file.add = self._unreliable(store.file.add)
        world.first_rounds.append(self._first_round())
        self.core = Station(
            KEY,
            round_settings(config, 1),
            first_round=world.first_rounds[-1],
            now=self.clock,
            has_store=world.store,
        )

    def _first_round(self):
        # The first run starts just before the counter wraps.
        return self.world.rng.randrange(ROUNDS) if self.world.first_rounds else ROUNDS - 20

    def _build_frames(self):
        return self.core.build_frames(self._receipts)

    def receive(self, datagram):
        if self.core:
            self.core.receive(datagram)
            if self.world.rng.random() < 0.2 and self.core.work_ahead():
                self._keep(self.core.take_batch(self.world.now))

    def act(self):
        world = self.world
        if world.happens("pause", 0.01):
            self.core.deadline += world.rng.uniform(0, 10)
            return
        if self.dies("station restart", 0.01):
            return
        self._keep(self.core.end_round(world.now))
        if self.dies("station restart", 0.005):
            return
        if self._store:
            self._deliver_stored()
        closed = self._build_frames()
        self._receipts = []
        datagrams = closed.datagrams
        world.barred_rounds += closed.send_probability < 1
        if world.happens("insider's announcement", 0.01):
            datagrams = [*datagrams, announcement(closed.round, 0)]
        if self.dies("station restart", 0.01):
            return
        self.core.frame_sent(self.clock)
        self._send(datagrams, closed)

    def _send(self, datagrams, closed):
        world = self.world
        for datagram in datagrams:
            world.downlinks.append(datagram)
            for agent in world.agents:
                world.transmit(datagram, agent, world.downlinks)

    def _keep(self, batch):
        """A slow disk keeps the batch, and gives its receipt, only with a later one."""
        self._slow_batches.append(batch)
        if self.world.happens("slow disk", 0.5 if len(self._slow_batches) > 1 else 0.05):
            return
        for batch in self._slow_batches:
            if self._store:
                self._receipts.append(self._store.keep(batch)[0])
            else:
                self._receipts.append(Receipt(batch, self._deliver(batch.messages)))
        self._slow_batches = []

    def _deliver_stored(self):
        page = self._store.read("output", 1000)
        if taken := self._deliver(page.messages):
            self._store.advance("output", page.end._replace(id=page.ids[taken - 1]))

    def _deliver(self, messages):
        stalls = messages and self.world.happens("slow reader", 0.05)
        taken = self.world.rng.randrange(len(messages)) if stalls else len(messages)
        self.world.delivered += messages[:taken]
        return taken

    def _unreliable(self, add):
        def maybe_add(messages):
            if self.world.happens("full disk", 0.2):
                raise RunError("the disk is full")
            return add(messages)

        return maybe_add


class AgentNode(_Node):
    def __init__(self, world, index):
        super().__init__(world)
        self.devices = [index * 2**31 + n for n in range(4)]
        self.new_core = new_fleet
        self._file = world.folder / f"state{index}.db"
        self._state, self._unsettled = None, set()

    def start(self):
        world, rng = self.world, self.world.rng
        if world.state:
            # Not open_state, which saves on the way out as no killed process does.
            self._state = state.State(
                self.files.enter_context(closing(WritableDatabase(self._file, state.FORMAT)))
            )
        else:
            world.forgotten |= self._unsettled
        self.core = self.new_core(
            seed=rng.random(),
            hold=rng.choice([0, 0.5]),
            journal=self._state,
            repair=world.repair,
            confirm_after=rng.choice([0, 10]),
            max_tx=rng.choice([3, 8, 30]),
            wait_for_station=rng.random() < 0.25,
            backoff=world.backoff,
        )

    def offer(self, device):
        """Returns the message's key, or None while the agent is down."""
        if not self.core:
            return None
        payload = self.world.rng.randbytes(self.world.rng.randrange(9))
        key = device, self.core.submit(device, payload, self.clock)
        self._save(sync=False)
        self.world.offered[key] = payload
        self._unsettled.add(key)
        return key

    def receive(self, datagram):
        if self.core:
            self.core.receive(datagram, self.clock)
            self._publish()

    def act(self):
        world = self.world
        uplinks = self.core.poll(self.clock)
        if self.dies("agent restart", 0.002):
            return
        self._save(sync=bool(uplinks))
        for uplink in uplinks:
            world.uplinks.append(uplink)
            world.transmit(uplink, world.station, world.uplinks)
        if not self.dies("agent restart", 0.004):
            self._publish()

    def _publish(self):
        outcomes = self.core.take_outcomes()
        self.world.outcomes += outcomes
        self._unsettled -= set(map(message_key, outcomes))
        if self._state is not None:
            self._state.forget(map(message_key, outcomes))

    def _save(self, sync):
        if self._state is not None:
            self._state.save(sync=sync)


def key_of(message):
    return message.device, join_number(message.boot, message.seq)
