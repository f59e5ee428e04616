"""A release's gateway command between today's station and today's devices."""

import time
from contextlib import closing

from tests.operation.rig import PATIENT, numbered, texts_in
from tests.relay.gateway.forwarder import Forwarder
from tests.relay.gateway.test_daemon import A, Air, address_of
from tests.release.releases import only, since


@only(*since("0.2.0"))
def test_its_gateway_command_carries_uplinks_and_frames(site, released_command):
    station = site.station("--ack-bits", 64, "--round-ms", 700)
    own = "--station", site.address, "--listen", "127.0.0.1:0", "--sf", 7
    gateway = site.start("gateway", [*released_command, "gateway", *own, *site.basic])
    forwarder = Forwarder(A, now=time.monotonic())
    with closing(Air(address_of(gateway), [forwarder], loss=0)) as air:
        where = "--station", air.address, "--group", air.group, "--delivery", "multicast"
        lines = site.sensor("--devices", 3, *where, *PATIENT).deliver(*numbered("line", 3))
        gateway.stop()
    station.stop()
    assert sorted(texts_in(station.out)) == lines
