"""Putting a world through its faults, and checking what docs/reliability.md promises."""

from collections import Counter, defaultdict
from contextlib import suppress

import pytest

from commonack import DatagramError
from commonack.ids import ROUNDS, distance
from commonack.keys import DeviceCipher
from commonack.wire.uplink import SHORT_ROUNDS, nonce_of, open_uplink, read_uplink_header
from commonack_basestation.delivery.store.store_file import read_store
from commonack_device.core.outbox import message_key
from tests.faults.world import key_of
from tests.support import KEY

FAULTY_SECONDS = 200
# At worst a frame acknowledges two of the twelve devices, with two bits of evidence each.
SETTLING_SECONDS = 5000


def endure(world):
    for _ in range(FAULTY_SECONDS):
        for agent in world.agents:
            agent.offer(world.rng.choice(agent.devices))
            world.run(1 / len(world.agents))
    world.faulty = False
    world.run(30)


def settle(world):
    for _ in range(SETTLING_SECONDS):
        if all(agent.core.finished for agent in world.agents):
            return
        world.run(1)
    pytest.fail("messages were still unsettled long after the faults had stopped")


def repeated_nonces(world):
    """From the datagrams alone: the full round is the one under which the tag is right."""
    alike, nonces = defaultdict(list), Counter()
    for uplink in world.uplinks:
        alike[read_uplink_header(uplink)[1:]].append(uplink)
    for (device, number, short), uplinks in alike.items():
        if len(uplinks) > 1:
            cipher = DeviceCipher(KEY.for_device(device))
            rounds = {(r + distance(short, r, SHORT_ROUNDS)) % ROUNDS for r in world.first_rounds}
            for uplink in uplinks:
                for round in rounds:
                    with suppress(DatagramError):
                        open_uplink(cipher, uplink, nonce_of(number, round))
                        nonces[device, number, round] += 1
    return [nonce for nonce, count in nonces.items() if count > 1]


def check_promises(world):
    endure(world)
    settle(world)
    afterwards = set()
    for agent in world.agents:
        afterwards |= {agent.offer(agent.devices[0]), agent.offer(agent.devices[0])}
        settle(world)

    delivered = {key_of(message): message.data for message in world.delivered}
    acked = {message_key(outcome) for outcome in world.outcomes if outcome.acked}
    assert afterwards <= acked & delivered.keys()
    assert delivered.items() <= world.offered.items()
    assert set(map(message_key, world.outcomes)) == world.offered.keys() - world.forgotten
    assert repeated_nonces(world) == []
    if world.repair:
        assert acked <= delivered.keys()
    if world.store:
        stored = [message for page in read_store(world.folder / "store.db") for message in page]
        assert stored == world.delivered
        assert len(stored) == len(delivered)
    else:
        # One run of the station delivers a message once.
        def run_of(message):
            return min(world.first_rounds, key=lambda first: (message.round - first) % ROUNDS)

        copies = Counter((key_of(message), run_of(message)) for message in world.delivered)
        assert max(copies.values()) == 1
