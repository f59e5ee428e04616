"""Two hosts in network namespaces that the tests make, with no route to anywhere else."""

import shutil
import subprocess
from contextlib import ExitStack, contextmanager

import pytest


def can_make_namespaces():
    tools = all(map(shutil.which, ["ip", "unshare", "nsenter"]))
    return tools and subprocess.run(["unshare", "-n", "true"], capture_output=True).returncode == 0


class Hosts:
    """Indexing gives what runs a command on host 0 or 1."""

    def __init__(self, pids):
        self._pids = pids
        for host in range(2):
            self.ip(host, "link set lo up")

    def __getitem__(self, host):
        return ["nsenter", "-n", "-t", str(self._pids[host])]

    def ip(self, host, *steps):
        subprocess.run(
            [*self[host], "ip", "-b", "-"], input="\n".join(steps), text=True, check=True
        )

    def connect(self, link, net):
        """The hosts get 10.0.NET.N, fd0NET::N and fe80::N on a new link, where N is 1 or 2."""
        self.ip(0, f"link add {link} type veth peer name {link} netns {self._pids[1]}")
        for n in (1, 2):
            self.ip(
                n - 1,
                *(f"link set {link} addrgenmode none", f"link set {link} up"),
                *(f"addr add {a}::{n}/64 dev {link} nodad" for a in ("fe80", f"fd0{net}")),
                f"addr add 10.0.{net}.{n}/24 dev {link}",
            )

    def disconnect(self, link):
        self.ip(0, f"link delete {link}")


@contextmanager
def two_hosts():
    if not can_make_namespaces():
        pytest.skip("needs root and iproute2, to make network namespaces")
    with ExitStack() as stack:
        pids = []
        for _ in range(2):
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            holder = subprocess.Popen(["unshare", "-n", "sh", "-c", "echo; exec cat"], **pipes)
            stack.enter_context(holder).stdout.readline()
            pids.append(holder.pid)
        yield Hosts(pids)
