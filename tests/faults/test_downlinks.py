"""Downlink messages under every fault. The soak's seeds queue 100,000 of them in all."""

from collections import Counter
from contextlib import closing

import pytest

from tests.faults.downlink_world import DownlinkWorld, check_downlink_promises

MESSAGES = 500
QUICK, LONG = 6, 200


def pytest_generate_tests(metafunc):
    if "seed" in metafunc.fixturenames:
        metafunc.parametrize("seed", range(LONG if metafunc.config.option.soak else QUICK))


@pytest.mark.slow
def test_every_promise_about_downlink_messages_holds(seed, memory_folder):
    with closing(DownlinkWorld(seed, memory_folder)) as world:
        delivered = check_downlink_promises(world, MESSAGES)
    print(f"{len(world.queued)} queued, {len(delivered)} delivered, {len(world.sealed)} sent")


@pytest.mark.slow
def test_the_faults_of_downlinks_all_happen_and_make_messages_come_again(memory_folder):
    with closing(DownlinkWorld(0, memory_folder)) as world:
        world.store = world.replays = True
        check_downlink_promises(world, 3 * MESSAGES)
    assert set(+world.faults) >= {
        *("loss", "duplication", "delay", "replay", "station restart", "agent restart"),
        *("rounds repeat", "queue fails", "slow queue", "refusal", "slow keeping"),
        *("cancellation", "time to live"),
    }
    copies = Counter(id for kept in world.kept.values() for _, id, _ in kept)
    assert max(copies.values()) > 1
    assert {result.state for result in world.results.values()} == {
        *("delivered", "expired", "cancelled")
    }
