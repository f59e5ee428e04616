"""The C example against the real daemon, over UDP and through the bridge."""

import base64
import os
import subprocess

import pytest

from commonack import save_key
from tests.support import COMMAND, KEY, TIMEOUT, free_port, json_lines

LINES = [f"reading {n}" for n in range(40)] + ["", "x" * 1200]


@pytest.fixture
def network(tmp_path, spawn, key_file, group, build):
    """Starts a station. Returns the options that reach it, and what runs the example."""
    address, output = f"127.0.0.1:{free_port()}", tmp_path / "out.jsonl"
    save_key(KEY.for_device(2**40 + 7), tmp_path / "c.key")
    example = [build("device"), "--key-file", tmp_path / "c.key", "--repair", "--max-tx", "30"]

    def run_example(*options):
        """Checks that every acked line was delivered, and returns how many were."""
        text = "".join(line + "\n" for line in LINES)
        answers = subprocess.check_output(
            [*example, *options], input=text, text=True, timeout=TIMEOUT
        )
        acked = {a["seq"]: LINES[a["seq"]] for a in json_lines(answers) if a["outcome"] == "acked"}
        own = [m for m in json_lines(output.read_text()) if m["device"] == "0000010000000007"]
        delivered = {m["seq"]: base64.b64decode(m["data"]).decode() for m in own}
        assert len(json_lines(answers)) == len(LINES)
        assert acked.items() <= delivered.items()
        assert len(delivered) == len(own)
        return len(acked)

    def start(*options):
        shared = ["--key-file", key_file, "--group", group, "--round-ms", 20, "--output", output]
        spawn("basestation", "--listen", address, *shared, *options).stderr.readline()
        return ["--station", address, "--group", group], run_example

    return start


@pytest.mark.parametrize(
    "options",
    [
        *(f"--scheme {scheme} --hold-fp 0.1" for scheme in ("ribbon", "le", "bloom", "hash")),
        "--scheme concat --ack-bits 1024 --mtu 60",
    ],
)
def test_it_shares_a_lossy_run_with_python_devices(tmp_path, network, spawn, key_file, options):
    where, run_example = network("--uplink", "erasure:0.25", *options.split())
    load = ["--devices", 100, "--arrivals", 8, "--downlink", "erasure:0.2", "--repair"]
    fleet = spawn("device", "--key-file", key_file, *where, *load, "--log", tmp_path / "fleet.log")
    fleet.stderr.readline()
    assert run_example(*where, "--loss", "0.2") >= len(LINES) - 5
    assert '"outcome":"acked"' in (tmp_path / "fleet.log").read_text()


def test_it_is_acknowledged_through_the_bridge_over_a_pseudo_terminal(network, group):
    where, run_example = network("--ack-bits", 2048, "--mtu", 127, "--uplink", "erasure:0.2")
    master, node = os.openpty()
    command = [*COMMAND, "bridge", "--mtu", "127", *where]
    with subprocess.Popen(command, stdin=master, stdout=master, stderr=subprocess.PIPE) as bridge:
        try:
            assert run_example("--serial", os.ttyname(node)) == len(LINES)
        finally:
            bridge.terminate()
            os.close(master)
            os.close(node)
        assert b"example ready" in bridge.stderr.read()
