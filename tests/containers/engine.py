"""What the tests on a real Docker engine share."""

import os
import re
import subprocess

import pytest

from tests.support import ROOT, TIMEOUT, assert_binomial, json_lines

needs_docker = pytest.mark.skipif(
    not os.environ.get("TEST_DOCKER"), reason="needs a Docker engine, and TEST_DOCKER=1"
)
# These tests share one engine and their project names, so they run one after the other.
ON_THE_ENGINE = [needs_docker, pytest.mark.live, pytest.mark.xdist_group("docker")]
THREE_FLEETS = ROOT / "examples/three-fleets.toml"
ROUNDS = 60
# The variables that shorten the example, and seed it.
SHORT_RUN = {"COMMONACK_ROUNDS": str(ROUNDS), "COMMONACK_SEED": "1"}
# Each fleet's arrivals, uplink loss, downlink loss and L.
FLEETS = {"near": (20, 0.05, 0.1, 2), "far": (10, 0.4, 0.3, 3), "alarms": (3, 0.25, 0.35, 5)}


def output_of(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def stored_messages(container):
    return json_lines(
        output_of("docker", "exec", container, "commonack", "messages", "/data/messages.db")
    )


def assert_three_fleets_as_predicted(summary, log):
    """This needs a punctual station, so a test that calls it is marked `alone`."""
    print(summary)
    assert list(summary["fleets"]) == list(FLEETS)
    assert summary["lost_uplinks"] < 0.02 * summary["uplinks"]
    for name, (arrivals, uplink, downlink, max_tx) in FLEETS.items():
        fleet = summary["fleets"][name]
        # The paper's formula, for a frame so long that it has next to no false positives.
        failure = (1 - (1 - uplink) * (1 - downlink)) ** max_tx
        assert fleet["predicted_failure_rate"] == pytest.approx(failure, rel=0.01)
        # A busy machine loses a few uplinks besides, each of which can fail one message.
        slack = summary["lost_uplinks"] / (fleet["offered"] * failure)
        assert_binomial(fleet["offered"] - fleet["succeeded"], fleet["offered"], failure, slack)
        assert_binomial(fleet["offered"], 10**9, arrivals * ROUNDS / 10**9)
    blocks = identifiers_in(log)
    assert (len(blocks), [one for block in blocks for one in block]) == (12, list(range(1, 341)))


def identifiers_in(log):
    """The identifiers that each start of an agent announced, in rising order."""
    starts = re.findall(r"commonack: (\d+) devices from (0x\w+)", log)
    return sorted(list(range(int(first, 16), int(first, 16) + int(n))) for n, first in starts)
