"""A seeded simulation exchanges the same bytes as under a release, and reports the same."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.release.summaries import assert_same_summary
from tests.support import ROOT, TIMEOUT, json_lines

LOSSY = "--devices 300 --arrivals 20 --rounds 40 --uplink erasure:0.2 --downlink erasure:0.2"
CROWDED = "--devices 300 --arrivals 20 --rounds 30 --uplink aloha:slots=30 --downlink erasure:0.1"
SCENARIOS = {
    "every scheme": f"{LOSSY} --scheme ribbon,le,bloom,hash,concat,enum --ack-bits 256",
    "repair": f"{LOSSY} --scheme ribbon,le,bloom,hash --repair --hold-fp 0.1 --max-tx 12",
    "segments": f"{LOSSY} --scheme ribbon,enum --ack-bits 2048 --mtu 64 --id-bits 64",
    "fading and collisions": "--senders 60 --rounds 30 --uplink irsa:slots=80 "
    "--downlink rayleigh:snr_db=-6,spread_db=2 --decoded-gain-db 1 --ack-bits 400",
    "traffic file": "--traffic traffic.csv --uplink trace:loss.csv "
    "--downlink per-device:links.csv --scheme le,concat",
    "sparse traffic": "--devices 9 --arrivals 0.01 --rounds 3000 --downlink ge:p=0.1,r=0.05 "
    "--uplink erasure:0.3 --repair --confirm-after 70 --ack-bits 16",
    "barring": f"{CROWDED} --barring --scheme ribbon,le",
    "backoff": f"{CROWDED} --backoff --repair",
    "lora": "--preset lora --devices 100 --rounds 60",
    "lossy lora": "--preset lora --devices 300 --rounds 40 --downlink erasure:0.3 "
    "--repair --backoff",
}
CASES = {
    "0.1.0": [
        *("every scheme", "repair", "segments"),
        *("fading and collisions", "traffic file", "sparse traffic"),
    ],
    "0.2.0": list(SCENARIOS),
}


# What is left out of the comparison: the random name of each process in the log, and the keys that
# no release has, which are a message's `radio` and those on how a traffic file was read.
UNLIKE = re.compile(
    rb'"source":"[0-9a-f]{12}"|,"radio":\[[^]]*\]'
    rb'|,"columns":\{[^}]*\},"time_unit":"\w+","span_s":[0-9.]+'
)


def simulate(python, folder, options):
    """The summaries, and the content of each file that it wrote."""
    folder.mkdir()
    (folder / "traffic.csv").write_bytes((ROOT / "examples/traffic.csv").read_bytes())
    (folder / "loss.csv").write_text("lost\n0\n1\n1\n0\n0\n")
    (folder / "links.csv").write_text("device,loss\n7,0.5\n2,0.1\n")
    command = [*python, Path(__file__).with_name("simulation.py"), "simulate", *options.split()]
    command += ["--seed", "7", "--json", "--output", "messages", "--log", "log"]
    summaries = json_lines(subprocess.check_output(command, cwd=folder, timeout=TIMEOUT))
    return summaries, {file.name: UNLIKE.sub(b"", file.read_bytes()) for file in folder.iterdir()}


def without_logs(files):
    return {name: content for name, content in files.items() if not name.startswith("log")}


@pytest.mark.parametrize(
    ("version", "name"), [(version, name) for version in CASES for name in CASES[version]]
)
def test_datagrams_messages_log_and_summary_are_the_releases(
    tmp_path, released_python, version, name
):
    summaries, files = simulate([sys.executable, "-P"], tmp_path / "today", SCENARIOS[name])
    released, released_files = simulate(released_python, tmp_path / "release", SCENARIOS[name])
    assert files["datagrams"].count(b"uplink") > sum(s["delivered"] for s in summaries) > 0
    assert files["datagrams"].count(b"frame") > 5
    assert files != without_logs(files)
    if version == "0.1.0":
        # The records of 0.1.0 have fewer fields, and it logs each idle round.
        files, released_files = without_logs(files), without_logs(released_files)
    assert files == released_files
    assert any(summary["barred_rounds"] for summary in summaries) == (name == "barring")
    for summary, expected in zip(summaries, released, strict=True):
        if name in ("sparse traffic", "lora"):
            # The prediction now allows for each device's wait for its first frame, and in a cell
            # for the duty cycle's debt building up.
            assert summary["predicted_failure_rate"] == pytest.approx(
                expected["predicted_failure_rate"], rel=0.01, abs=1e-4 if name == "lora" else 0
            )
            expected["predicted_failure_rate"] = summary["predicted_failure_rate"]
        if version != "0.1.0":
            assert summary["warnings"] == expected["warnings"]
            assert summary["failure_ci"] == pytest.approx(expected["failure_ci"])
        assert_same_summary(summary, expected)
