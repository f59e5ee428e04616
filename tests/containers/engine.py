"""What the tests on a real Docker engine share."""

import os
import subprocess

import pytest

from tests.support import TIMEOUT, assert_binomial, json_lines

needs_docker = pytest.mark.skipif(
    not os.environ.get("TEST_DOCKER"), reason="needs a Docker engine, and TEST_DOCKER=1"
)
# These tests share one engine and their project names, so they run one after the other.
ON_THE_ENGINE = [needs_docker, pytest.mark.live, pytest.mark.xdist_group("docker")]


def output_of(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def stored_messages(container):
    return json_lines(
        output_of("docker", "exec", container, "commonack", "messages", "/data/messages.db")
    )


def assert_as_predicted(summary, failure, messages):
    """This needs a punctual station, so a test that calls it is marked `alone`."""
    assert summary["predicted_failure_rate"] == pytest.approx(failure, rel=0.01)
    # A busy machine loses a few uplinks besides, each of which can fail one message.
    slack = summary["lost_uplinks"] / (summary["offered"] * failure)
    assert_binomial(summary["offered"] - summary["succeeded"], summary["offered"], failure, slack)
    assert summary["lost_uplinks"] < 0.02 * summary["uplinks"]
    assert_binomial(summary["offered"], 10**9, messages / 10**9)
