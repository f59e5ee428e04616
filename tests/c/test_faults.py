"""The C device, under the sanitizers, in the fault simulation beside Python's."""

from contextlib import ExitStack, closing

from tests.c.puppet import Puppet
from tests.faults.promises import check_promises
from tests.faults.world import World


def pytest_generate_tests(metafunc):
    metafunc.parametrize("seed", range(200 if metafunc.config.option.soak else 8))


def test_a_c_device_keeps_every_promise_too(build, seed, memory_folder):
    program = build("puppet")
    with closing(World(seed, memory_folder)) as world, ExitStack() as processes:
        world.state = False
        world.schemes = [scheme for scheme in world.schemes if scheme != "enum"]
        for agent in world.agents[1:]:
            agent.devices = agent.devices[:1]

            def new_core(device=agent.devices[0], **settings):
                # A third of the runs have a wide window, and a third also sleep's timing.
                radio = [(), (1, 0, 100, 2, 70), (1, 100, 20_000, 0, 70)][seed % 3]
                puppet = Puppet(program, device, world.rng, radio=radio, **settings)
                processes.enter_context(puppet.process)
                return puppet

            agent.new_core = new_core
        check_promises(world)
    assert any(outcome.acked and outcome.device >> 31 for outcome in world.outcomes)
