"""Experiments on a real Docker engine, which TEST_DOCKER=1 allows the tests to use."""

import os
import subprocess

import pytest

from tests.support import ROOT, assert_binomial, json_lines

pytestmark = pytest.mark.skipif(
    not os.environ.get("TEST_DOCKER"), reason="needs a Docker engine, and TEST_DOCKER=1"
)
SCENARIO = """
round_ms = 200
devices = 100
arrivals = 10
rounds = 60
max_tx = 9
uplink = "trace:losses.csv"
downlink = "erasure:0.2"
"""


def experiment(folder, *arguments, **variables):
    folder.chmod(0o755)
    command = [ROOT / "docker/experiment", *arguments]
    options = {"cwd": folder, "env": os.environ | variables, "timeout": 900}
    return subprocess.run(command, capture_output=True, text=True, **options)


def test_an_experiment_ends_with_the_predicted_summary_and_its_files(tmp_path):
    (tmp_path / "my run.toml").write_text(SCENARIO)
    (tmp_path / "losses.csv").write_text("loss\n0.25\n")
    result = experiment(
        tmp_path, "4", "--json", COMMONACK_SCENARIO="my run.toml", COMMONACK_MAX_TX="3"
    )
    assert result.returncode == 0, result.stderr
    [summary] = json_lines(result.stdout)
    assert summary["predicted_failure_rate"] == pytest.approx(0.4**3, rel=0.01)
    # A busy machine loses a few uplinks besides, each of which can fail one message.
    slack = summary["lost_uplinks"] / (summary["offered"] * 0.4**3)
    assert_binomial(summary["offered"] - summary["succeeded"], summary["offered"], 0.4**3, slack)
    assert_binomial(summary["offered"], 10**9, 4 * 10 * 60 / 10**9)
    assert "fallbacks" not in summary["incidents"]
    [results] = (tmp_path / "results").iterdir()
    assert len(json_lines((results / "messages.jsonl").read_text())) == summary["delivered"]
    assert "<html" in (results / "report.html").read_text()
    left = ["docker", "ps", "-aq", "--filter", "name=commonack-experiment"]
    assert subprocess.check_output(left) == b""


def test_a_mistake_in_the_settings_is_shown_and_fails_the_experiment(tmp_path):
    result = experiment(tmp_path, "1", COMMONACK_ACK_BITS="9")
    assert result.returncode == 2
    assert "--ack-bits (from COMMONACK_ACK_BITS): must be a multiple of 8" in result.stderr
