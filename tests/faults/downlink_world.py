"""The world of faults, with a user who sends messages to the devices, and the promises to them."""

from collections import defaultdict
from contextlib import suppress
from functools import partial
from itertools import groupby, pairwise

from commonack import DatagramError, RunError
from commonack.ids import ROUNDS, distance
from commonack.keys import DeviceCipher
from commonack.wire.downlink import format_id, open_downlink, read_downlink
from commonack.wire.uplink import SHORT_ROUNDS, read_uplink_header
from commonack_basestation.core.values import Progress, Wait
from commonack_basestation.downlinks.message import MessageState, new_message
from commonack_basestation.downlinks.queue import queue_in_memory
from tests.faults.promises import SETTLING_SECONDS, repeated_nonces
from tests.faults.world import AgentNode, StationNode, World
from tests.support import KEY, new_fleet

# The user keeps at most this many messages waiting for each device.
BACKLOG = 3


class DownlinkWorld(World):
    """Its devices poll, and its station's queue is in the store if there is one.

    Attributes:
        queued: each message, by its id, in the order of queueing.
        results: how each has ended, if the station has seen that.
        kept: for each device, what its application has kept, as (the agent's run, id, data).
        sealed: every downlink message that the station sent.
    """

    def __init__(self, seed, folder):
        self.queued, self.results, self.kept, self.sealed = {}, {}, defaultdict(list), []
        super().__init__(seed, folder)

    def new_nodes(self):
        return _Station(self), [_Agent(self, index) for index in range(3)]

    def transmit_downlink(self, datagram):
        self.sealed.append(datagram)
        [agent] = [
            one for one in self.agents if read_downlink(None, datagram).device in one.devices
        ]
        self.transmit(datagram, agent, self.sealed)


class _Station(StationNode):
    def start(self):
        super().start()
        self.queue = self._store.file.downlinks if self._store else queue_in_memory()
        self.queue.refresh()

    def _first_round(self):
        # A real station seldom meets an earlier run's rounds. Then old uplinks are fresh again.
        world = self.world
        if world.first_rounds and world.replays and world.happens("rounds repeat", 0.3):
            return (world.first_rounds[-1] + world.rng.randrange(20)) % ROUNDS
        return super()._first_round()

    def act_as_user(self, device):
        """Queue a message for the device, and now and then cancel one. Returns the new id."""
        world, rng = self.world, self.world.rng
        if not self.core or len(waiting := self.queue.messages(device)) >= BACKLOG:
            return None
        if waiting and world.happens("cancellation", 0.03):
            self._note(self.queue.cancel(rng.choice(waiting).id, world.now))
        expires_in = rng.uniform(1, 10) if world.happens("time to live", 0.05) else None
        # No payload is too long for the smallest MTU.
        payload, id = rng.randbytes(rng.randrange(6)), rng.randrange(1, 2**32)
        message = self.queue.add(
            new_message(device, payload, world.now, expires_in=expires_in, id=id)
        )
        world.queued[message.id] = message
        return message.id

    def _build_frames(self):
        heads = []
        if contacts := self.core.contacts(self.queue.waiting):
            with suppress(RunError):
                heads = self._exchange(contacts)
        return self.core.build_frames(self._receipts, heads=heads)

    def _exchange(self, contacts):
        if self.world.happens("queue fails", 0.03):
            raise RunError("the disk is full")
        heads, ended = self.queue.exchange(contacts, self.world.now)
        self._note(*ended)
        return [] if self.world.happens("slow queue", 0.03) else heads

    def _send(self, datagrams, closed):
        super()._send(datagrams, closed)
        for message in closed.downlinks:
            self.world.transmit_downlink(message.datagram)
        sent = [Progress(message.id, Wait.UNCONFIRMED) for message in closed.downlinks]
        self.queue.note([*closed.held_back, *sent])

    def _note(self, *messages):
        world = self.world
        for message in messages:
            assert world.results.setdefault(message.id, message).state is message.state
            if message.state is MessageState.DELIVERED:
                assert message.id in [id for _, id, _ in world.kept[message.device][-10:]]


class _Agent(AgentNode):
    def __init__(self, world, index):
        super().__init__(world, index)
        self.new_core = partial(new_fleet, poll=world.rng.choice([1, 4]))
        self._run = 0

    def start(self):
        super().start()
        self._run += 1
        self.core.fleet.start_receiving(self.devices, self.clock)

    def _publish(self):
        super()._publish()
        for ready in self.core.fleet.take_downlinks():
            seconds = (
                self.world.rng.uniform(0, 5) if self.world.happens("slow keeping", 0.05) else 0
            )
            self.world.at(self.world.now + seconds, self._keep, self.core, ready)

    def _keep(self, core, ready):
        if core is not self.core:
            return
        kept = not self.world.happens("refusal", 0.05)
        if kept:
            self.world.kept[ready.device].append((self._run, format_id(ready.id), ready.data))
        if not self.dies("agent restart", 0.005):
            core.fleet.settle_downlink(ready.device, self.clock, kept=kept)


def endure(world, messages):
    """Run with faults until so many messages have been queued. Devices have their own traffic."""
    # Under these losses, backoff silences a device that has a message for hundreds of rounds.
    own_traffic = 0.003 if world.backoff else 0.08
    while len(world.queued) < messages:
        assert world.now < 100 * messages, "the messages have stopped ending"
        for agent in world.agents:
            if world.rng.random() < own_traffic:
                agent.offer(world.rng.choice(agent.devices))
            for device in agent.devices:
                world.station.act_as_user(device)
        world.run(1)
    world.faulty = False
    world.run(30)


def settle(world):
    for _ in range(SETTLING_SECONDS):
        if not world.station.queue.count_waiting():
            return
        world.run(1)
    raise AssertionError(f"still waiting: {world.station.queue.messages()}")


def payloads_by_nonce(world):
    """From the datagrams alone: a message's nonce is the one under which its tag is right."""
    numbers, payloads = defaultdict(set), defaultdict(set)
    for uplink in world.uplinks:
        _, device, number, short_round = read_uplink_header(uplink)
        numbers[device, short_round].add(number)
    for datagram in world.sealed:
        sealed = read_downlink(None, datagram)
        ccm = DeviceCipher(KEY.for_device(sealed.device)).downlink_ccm()
        near = {
            (r + distance(sealed.short_round, r, SHORT_ROUNDS)) % ROUNDS for r in world.first_rounds
        }
        opened = 0
        for number in numbers[sealed.device, sealed.short_round]:
            for round in near:
                with suppress(DatagramError):
                    payload = open_downlink(ccm, sealed, number, round)
                    payloads[sealed.device, number ^ sealed.id, round].add(payload)
                    opened += 1
        assert opened == 1
    return payloads


def check_downlink_promises(world, messages):
    endure(world, messages)
    settle(world)
    afterwards = [world.station.act_as_user(d) for agent in world.agents for d in agent.devices]
    settle(world)

    place = {id: n for n, id in enumerate(world.queued)}
    for device, kept in world.kept.items():
        assert all(world.queued[id].device == device for _, id, _ in kept)
        assert all(world.queued[id].data == data for _, id, data in kept)
        # In order. The same message comes again only to another run of the agent.
        assert all((place[a[1]], a[0]) < (place[b[1]], b[0]) for a, b in pairwise(kept))
        assert [id for id, _ in groupby(id for _, id, _ in kept)] == sorted(
            {id for _, id, _ in kept}, key=place.get
        )
    final = {message.id: message for message in world.station.queue.messages(ended=True)}
    assert all(final[id].state is MessageState.DELIVERED for id in afterwards)
    kept_ids = {id for kept in world.kept.values() for _, id, _ in kept}
    delivered = {m.id for m in (final | world.results).values() if m.state == "delivered"}
    assert delivered <= kept_ids
    if world.store:
        assert list(final) == list(world.queued)
        assert all(final[id].state is result.state for id, result in world.results.items())
    assert all(len(payloads) == 1 for payloads in payloads_by_nonce(world).values())
    assert repeated_nonces(world) == []
    return delivered
