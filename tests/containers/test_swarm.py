"""The stack on a Swarm of two nodes. DOCKER_HOST is its manager, and DOCKER_HOST_2 its worker."""

import os
import subprocess

import pytest

from tests.containers.engine import ON_THE_ENGINE, assert_as_predicted, output_of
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


@pytest.mark.alone
def test_devices_on_both_nodes_give_the_predicted_summary(image_and_key):
    settings = {"round_ms": 200, "arrivals": 5, "rounds": 100, "max_tx": 2, "ack_bits": 2048}
    variables = {f"COMMONACK_{name.upper()}": str(value) for name, value in settings.items()}
    deploy = ["docker", "stack", "deploy", "--resolve-image", "never", "-c", "docker-stack.yml"]
    output_of(
        *deploy, STACK, cwd=ROOT, env=os.environ | variables | {"IMAGE": STACK, "REPLICAS": "6"}
    )
    tasks = ["docker", "service", "ps", "--format", "{{.CurrentState}}", f"{STACK}_device"]
    wait_until(lambda: output_of(*tasks).count("Complete") == 6, pause=1)

    for host in (os.environ["DOCKER_HOST"], WORKER):
        assert output_of("docker", "-H", host, "ps", "-aq", "--filter", f"name={STACK}_device")
    # One task at a time, since Docker can hang on a whole service's.
    names = output_of("docker", "stack", "ps", "-q", STACK).split()
    logs = [output_of("docker", "service", "logs", name) for name in names]
    [summary] = json_lines(commonack("report", "--json", "-", input="".join(logs)).stdout)
    print(summary)
    assert_as_predicted(summary, (1 - 0.9 * 0.9) ** 2, 6 * 5 * 100)
