"""Inject faults, stop them, and require that everything settles and every promise held.

A failure's seed is in its test's name: `pytest tests/faults --soak -k 'holds[123]'` repeats it.
"""

from collections import Counter
from contextlib import closing

import pytest

from commonack_device.core.outbox import message_key
from tests.faults.promises import check_promises, endure
from tests.faults.world import World, key_of

QUICK, LONG = 16, 1000


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        metafunc.parametrize("seed", range(LONG if metafunc.config.option.soak else QUICK))


@pytest.mark.slow
def test_everything_settles_and_every_promise_holds(seed, memory_folder):
    with closing(World(seed, memory_folder)) as world:
        check_promises(world)


@pytest.mark.slow
def test_the_faults_all_happen_and_would_lose_messages_without_repair(memory_folder):
    faults, lost, barred_rounds = Counter(), 0, 0
    for seed in range(3):
        (memory_folder / str(seed)).mkdir()
        with closing(World(seed, memory_folder / str(seed))) as world:
            world.repair, world.store, world.replays = False, True, True
            world.barring, world.backoff = True, False
            endure(world)
        faults += world.faults
        barred_rounds += world.barred_rounds
        acked = {message_key(outcome) for outcome in world.outcomes if outcome.acked}
        lost += len(acked - set(map(key_of, world.delivered)))
    assert set(faults) == {
        *("loss", "duplication", "delay", "corruption", "replay", "outage", "pause"),
        *("station restart", "agent restart", "slow reader", "full disk", "slow disk"),
        "insider's announcement",
    }
    assert lost > 0
    assert barred_rounds > 0
