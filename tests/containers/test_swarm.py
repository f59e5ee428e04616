"""The stack on a Swarm of two nodes. DOCKER_HOST is its manager, and DOCKER_HOST_2 its worker."""

import os
import subprocess

import pytest

from tests.containers.engine import (
    ON_THE_ENGINE,
    SHORT_RUN,
    THREE_FLEETS,
    assert_three_fleets_as_predicted,
    output_of,
)
from tests.support import ROOT, commonack, json_lines, wait_until

WORKER = os.environ.get("DOCKER_HOST_2")
pytestmark = [
    *ON_THE_ENGINE,
    pytest.mark.skipif(not WORKER, reason="needs a Swarm, and DOCKER_HOST_2"),
]
STACK = "commonack-swarm-test"


@pytest.fixture
def image_and_key():
    output_of("docker", "build", "-t", STACK, ROOT)
    with subprocess.Popen(["docker", "save", STACK], stdout=subprocess.PIPE) as image:
        output_of("docker", "-H", WORKER, "load", stdin=image.stdout)
    # Write the image out now, since the station's syncs would otherwise wait behind it.
    os.sync()
    key = output_of("docker", "run", "--rm", "--network", "none", STACK, "keys", "new", "-")
    output_of("docker", "secret", "create", "commonack-key", "-", input=key)
    yield
    output_of("docker", "stack", "rm", STACK)
    output_of("docker", "secret", "rm", "commonack-key")


def logs_of_tasks():
    """One task at a time, since Docker can hang on a whole service's."""
    script = f"docker stack ps -q {STACK} | xargs -n 1 docker service logs 2>&1"
    return output_of("sh", "-c", script)


@pytest.mark.alone
def test_devices_on_both_nodes_give_the_predicted_summary(image_and_key):
    """It follows the guide."""
    check = ["docker", "run", "--rm", "--network=none", "--env-file", ROOT / "docker/options.env"]
    check += ["-v", f"{THREE_FLEETS}:/s.toml:ro", STACK, "containers", "--scenario", "/s.toml"]
    variables = os.environ | SHORT_RUN
    variables |= dict(line.split("=", 1) for line in output_of(*check, env=variables).split())
    variables |= {"IMAGE": STACK, "STATIONS": "0", "COMMONACK_SCENARIO": str(THREE_FLEETS)}
    deploy = ["docker", "stack", "deploy", "--resolve-image", "never", "-c", "docker-stack.yml"]
    output_of(*deploy, STACK, cwd=ROOT, env=variables)
    tasks = ["docker", "service", "ps", "--format", "{{.CurrentState}}", f"{STACK}_device"]
    wait_until(lambda: output_of(*tasks).count("Starting") == 12, pause=0.5)
    wait_until(lambda: logs_of_tasks().count(" sending to ") == 12, pause=0.5)
    output_of("docker", "service", "scale", "--detach", f"{STACK}_basestation=1")
    wait_until(lambda: output_of(*tasks).count("Complete") == 12, pause=1)

    for host in (os.environ["DOCKER_HOST"], WORKER):
        assert output_of("docker", "-H", host, "ps", "-aq", "--filter", f"name={STACK}_device")
    log = logs_of_tasks()
    [summary] = json_lines(commonack("report", "--json", "-", input=log).stdout)
    assert_three_fleets_as_predicted(summary, log)
