"""`check` through a gateway in virtual time: its core, a stand-in forwarder, and a C device."""

from commonack.wire.control import RELAY_QUERY, pack_relay_answer
from commonack_device.core.fresh_frames import FreshFrames
from tests.c.mistakes import OTHERS, USUAL, build_with
from tests.lab.conformance.checking.rig import (
    DOWNLINKS,
    VirtualLink,
    c_device,
    rules_with,
    verdicts_of,
)
from tests.relay.gateway.forwarder import Forwarder
from tests.relay.gateway.rig import new_core

ADDRESS = ("192.0.2.1", 1700)
OPTIONS = {"round_ms": 2000, "mtu": 63}


class GatewayLink(VirtualLink):
    def __init__(self, start):
        self.gateway = new_core()
        self.forwarder = Forwarder("aa555a0000000001")
        super().__init__(start, 1)
        self._keep_alive()

    def up(self, datagram):
        pushed = self.forwarder.push_data(self.time, b"\xe0" + datagram)
        for uplink in self.gateway.from_gateway(pushed, ADDRESS, self.time).uplinks:
            self.later(0.07, lambda uplink=uplink: self.deliver(uplink))

    def down(self, datagram):
        if datagram == RELAY_QUERY:
            self.deliver(pack_relay_answer(FreshFrames.DROPS))
        else:
            self.gateway.from_station(datagram, self.time)
            self._poll()

    def _keep_alive(self):
        self.gateway.from_gateway(self.forwarder.pull_data(), ADDRESS, self.time)
        self.later(10, self._keep_alive)

    def _poll(self):
        on_air = len(self.forwarder.sent)
        for request, _ in self.gateway.poll(self.time):
            self.gateway.from_gateway(
                self.forwarder.receive(request, self.time), ADDRESS, self.time
            )
        for sent in self.forwarder.sent[on_air:]:
            self.later(sent.end - self.time, lambda s=sent: self.core.receive(s.packet[1:], s.end))
        if self.gateway.deadline < self.time + 10:
            self.later(max(self.gateway.deadline - self.time, 0) + 1e-6, self._poll)


def test_a_device_passes_through_a_gateway_and_what_that_discards_is_skipped(build):
    link = GatewayLink(c_device(build("puppet"), repair=True))
    verdicts = verdicts_of(link, repair=True, **OPTIONS)
    assert rules_with(verdicts, "fail") == {}
    skipped = rules_with(verdicts, "skipped")
    assert skipped.keys() == {"enum", "frame-tag", "stale-frame", "announcement-tag"} | DOWNLINKS
    assert "the gateway discards" in skipped["frame-tag"]


def test_a_fault_that_the_gateway_hides_never_passes_and_another_still_fails(build, tmp_path):
    build("puppet")
    edits = OTHERS["half the tag"].edits + USUAL["exceeds L"].edits
    program = build_with(USUAL["exceeds L"]._replace(edits=edits), "puppet", tmp_path)
    verdicts = verdicts_of(GatewayLink(c_device(program)), **OPTIONS)
    assert (verdicts["frame-tag"].verdict, verdicts["max-tx"].verdict) == ("skipped", "fail")
