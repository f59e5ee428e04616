"""Inject faults, stop them, and require that everything settles and every promise held.

A failure's seed is in its test's name: `pytest tests/faults --soak -k 'holds[123]'` repeats it.
"""

from collections import Counter, defaultdict
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from commonack import DatagramError
from commonack.ids import ROUNDS, distance
from commonack.keys import DeviceCipher
from commonack.wire.uplink import SHORT_ROUNDS, nonce_of, open_uplink, read_uplink_header
from commonack_basestation.store import read_store
from commonack_device.outcome import message_key
from tests.faults.world import World, key_of
from tests.support import KEY

QUICK, LONG = 16, 1000
FAULTY_SECONDS = 200
# At worst a frame acknowledges two of the twelve devices, with two bits of evidence each.
SETTLING_SECONDS = 5000


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        metafunc.parametrize("seed", range(LONG if metafunc.config.option.soak else QUICK))


@pytest.fixture
def folder():
    """In memory if possible, since thousands of syncs to a disk would prove no more."""
    with TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None) as name:
        yield Path(name)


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


def test_everything_settles_and_every_promise_holds(seed, folder):
    with closing(World(seed, folder)) as world:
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
        stored = [message for page in read_store(folder / "store.db") for message in page]
        assert stored == world.delivered
        assert len(stored) == len(delivered)
    else:
        # One run of the station delivers a message once.
        def run_of(message):
            return min(world.first_rounds, key=lambda first: (message.round - first) % ROUNDS)

        copies = Counter((key_of(message), run_of(message)) for message in world.delivered)
        assert max(copies.values()) == 1


def test_the_faults_all_happen_and_would_lose_messages_without_repair(folder):
    faults, lost = Counter(), 0
    for seed in range(3):
        (folder / str(seed)).mkdir()
        with closing(World(seed, folder / str(seed))) as world:
            world.repair, world.store, world.replays = False, True, True
            endure(world)
        faults += world.faults
        acked = {message_key(outcome) for outcome in world.outcomes if outcome.acked}
        lost += len(acked - set(map(key_of, world.delivered)))
    assert set(faults) == {
        *("loss", "duplication", "delay", "corruption", "replay", "outage", "pause"),
        *("station restart", "agent restart", "slow reader", "full disk"),
    }
    assert lost > 0
