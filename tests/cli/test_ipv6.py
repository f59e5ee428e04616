"""IPv6, and the choice of interface, between two network namespaces that the tests make."""

import os
import shutil
import socket
import subprocess
from contextlib import ExitStack

import pytest

from tests.support import COMMAND, TIMEOUT, commonack, json_lines


def can_make_namespaces():
    tools = all(map(shutil.which, ["ip", "unshare", "nsenter"]))
    return tools and subprocess.run(["unshare", "-n", "true"], capture_output=True).returncode == 0


def has_ipv6():
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
            sock.bind(("::1", 0))
    except OSError:
        return False
    return True


pytestmark = pytest.mark.skipif(not has_ipv6(), reason="needs IPv6")


@pytest.fixture
def hosts():
    """For each of two hosts, what runs a command on it. The links `other` and `lan` join them."""
    if not can_make_namespaces():
        pytest.skip("needs root and iproute2, to make network namespaces")
    with ExitStack() as stack:
        pids = []
        for _ in range(2):
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            holder = subprocess.Popen(["unshare", "-n", "sh", "-c", "echo; exec cat"], **pipes)
            stack.enter_context(holder).stdout.readline()
            pids.append(holder.pid)
        prefixes = [["nsenter", "-n", "-t", str(pid)] for pid in pids]
        for n, prefix in enumerate(prefixes, 1):
            steps = ["link set lo up"]
            for net, link in enumerate(["other", "lan"]):
                if n == 1:
                    steps.append(f"link add {link} type veth peer name {link} netns {pids[1]}")
                steps += [f"link set {link} addrgenmode none", f"link set {link} up"]
                steps += [f"addr add {a}::{n}/64 dev {link} nodad" for a in ("fe80", f"fd0{net}")]
                steps.append(f"addr add 10.0.{net}.{n}/24 dev {link}")
            subprocess.run(
                [*prefix, "ip", "-b", "-"], input="\n".join(steps), text=True, check=True
            )
        yield prefixes


@pytest.mark.parametrize(
    ("listen", "address", "options"),
    [
        ("[fd01::1]", "[fd01::1]", "--delivery multicast"),
        ("[fe80::1%lan]", "[fe80::1%lan]", "--delivery multicast --group [ff02::4a28]:9000"),
        ("[::]", "[fd00::1]", "--delivery multicast --interface lan"),
        ("[::]", "10.0.0.1", "--delivery multicast --group [ff12::4a28%lan]:9000"),
        ("[fd01::1]", "[fd01::1]", "--delivery multicast --group 239.1.2.3:9000"),
        ("10.0.0.1", "10.0.0.1", "--delivery multicast --interface lan"),
        ("[fe80::1%lan]", "[fe80::1%lan]", "--delivery unicast"),
        ("[::]", "10.0.1.1", "--delivery unicast"),
    ],
)
def test_a_run_passes_between_two_hosts(tmp_path, key_file, hosts, listen, address, options):
    def command(host, name, *more):
        shared = ["--key-file", key_file, "--log", tmp_path / f"{name}.log", *options.split()]
        return [*hosts[host], *COMMAND, name, *map(str, [*shared, *more])]

    serving = ["--listen", f"{listen}:17440", "--round-ms", 30, "--output", os.devnull]
    load = ["--devices", 50, "--arrivals", 5, "--rounds", 20, "--max-tx", 255]
    with subprocess.Popen(command(0, "basestation", *serving)) as station:
        try:
            device = command(1, "device", "--station", f"{address}:17440", *load)
            subprocess.run(device, check=True, timeout=TIMEOUT)
        finally:
            station.terminate()
    [summary] = json_lines(commonack("report", "--json", tmp_path).stdout)
    assert summary["offered"] == summary["succeeded"] == summary["delivered"] > 50


def test_on_ipv6_loopback_which_has_no_multicast_a_run_falls_back_and_says_so():
    result = commonack("run", "--listen", "[::1]:0", "--rounds", 5, "--round-ms", 40, "--json")
    [summary] = json_lines(result.stdout)
    assert (summary["incidents"]["fallbacks"], summary["delivered"] > 0) == (1, True)
    assert "fell back to unicast" in result.stderr
