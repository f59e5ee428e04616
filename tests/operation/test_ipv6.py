"""IPv6, and the choice of interface, between two network namespaces that the tests make."""

import os
import socket
import subprocess

import pytest

from tests.hosts import two_hosts
from tests.support import COMMAND, TIMEOUT, commonack, json_lines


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
    with two_hosts() as hosts:
        hosts.connect("other", 0)
        hosts.connect("lan", 1)
        yield hosts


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


@pytest.mark.live
def test_on_ipv6_loopback_which_has_no_multicast_a_run_falls_back_and_says_so():
    result = commonack("run", "--listen", "[::1]:0", "--rounds", 5, "--round-ms", 40, "--json")
    [summary] = json_lines(result.stdout)
    assert (summary["incidents"]["fallbacks"], summary["delivered"] > 0) == (1, True)
    assert "fell back to unicast" in result.stderr
