"""The gateway core behind a back end that has nothing in common with Semtech's."""

import math
from collections import deque
from itertools import count, pairwise

import pytest

from commonack.errors import DatagramError
from commonack.lora.downlink import GAP, LEAD
from commonack.lora.packets import airtime
from commonack.lora.regions import REGIONS
from commonack_relay.gateway.core import MAX_GATEWAYS, GatewayCore, HeardPacket, Ignored
from tests.support import KEY, frame, uplink

FRAME_SECONDS = airtime(7, 35)


class TopicBackEnd:
    """Like a broker's: a route is a topic, a gateway stays until it leaves, and clocks are words.

    Attributes:
        events: the gateways' messages that have not been received yet.
        published: each request, with the number that its answer must bear.
    """

    def __init__(self):
        self.core = GatewayCore(KEY.group, REGIONS["eu868"], sf=7, dbm=14)
        self.now, self.events, self.published = 0.0, deque(), []
        self._numbers = count()

    def receive(self):
        while self.events:
            match self.events.popleft():
                case "online", eui:
                    self.core.connect(eui, f"gateway/{eui}", self.now, until=math.inf)
                case "offline", eui:
                    self.core.disconnect(eui, self.now)
                case "up", eui, packet, context:
                    yield self.core.hear(eui, [HeardPacket(packet, context)], self.now)
                case "ack", number, error:
                    self.core.transmitter.answered(number, error, self.now)

    def transmit(self, request, now):
        number = next(self._numbers)
        assert self.core.transmitter.expect_answer(number, request, now)
        self.published.append((number, request))

    def tell(self, *events):
        """Returns the uplinks for the station."""
        self.events += events
        return [uplink for relayed in self.receive() for uplink in relayed.uplinks]

    def send_frame(self, round):
        """Returns the requests for a round of 4 seconds, which starts at 4 * round."""
        self.now, self.published = 4.0 * round, []
        assert self.core.from_station(frame(round, bits=128, round_ms=4000), self.now)
        self.run_until(self.now + 1.9)
        return [request for _, request in self.published]

    def run_until(self, end):
        while (deadline := self.core.transmitter.deadline) <= end:
            self.now = max(self.now, deadline)
            for request in self.core.transmitter.take_due(self.now):
                self.transmit(request, self.now)

    def answer(self, error=None):
        self.tell(("ack", self.published[-1][0], error))


@pytest.fixture
def back_end():
    back_end = TopicBackEnd()
    back_end.tell(("online", 1))
    return back_end


def test_an_uplink_goes_on_once_and_other_packets_are_counted(back_end):
    own = uplink(7, 0, 100)
    packets = [b"\xe0" + own, b"\x40lorawan", b"\xe0other", Ignored.BAD_CRC]
    heard = [("up", eui, packet, None) for eui in (1, 2) for packet in packets]
    assert back_end.tell(*heard) == [own]
    expected = {"copy": 1, "other_type": 2, "other_proprietary": 2, "bad_crc": 2}
    assert back_end.core.ignored == expected


def test_each_connected_gateway_gets_a_turn_of_its_own_by_its_route(back_end):
    back_end.tell(("online", 2), ("online", 3), ("offline", 3))
    requests = back_end.send_frame(100)
    assert [request.route for request in requests] == ["gateway/1", "gateway/2"]
    for request in requests:
        assert request.turn.packet == b"\xe0" + frame(100, bits=128, round_ms=4000)
        assert (request.at, request.mhz, request.sf, request.dbm) == (None, 869.525, 7, 14)
    [(first, second)] = pairwise(request.turn.booking for request in requests)
    assert second.start >= first.end + GAP


def test_a_packet_is_timed_from_the_last_clock_reading_until_its_gateway_comes_back(back_end):
    back_end.now = 399
    back_end.tell(("up", 1, b"\x40lorawan", b"any context"))
    [request] = back_end.send_frame(100)
    assert request.at == (b"any context", pytest.approx(1 + LEAD))
    back_end.tell(("offline", 1), ("online", 1))
    [request] = back_end.send_frame(101)
    assert request.at is None


def test_a_mistimed_packet_is_requested_again_at_once_and_charged_once(back_end):
    back_end.now = 399
    back_end.tell(("up", 1, b"", b"context"))
    back_end.send_frame(100)
    back_end.answer("TOO_LATE")
    back_end.run_until(401)
    assert [request.at is None for _, request in back_end.published] == [False, True]
    back_end.answer()
    gateway = back_end.core.gateways[1]
    assert gateway.allowance.share_used(401) == pytest.approx(FRAME_SECONDS / 3600)
    assert (gateway.refusal, back_end.core.incidents) == (None, {"tx_errors": 1})


def test_a_refused_packet_is_refunded_and_an_unanswered_one_is_not(back_end):
    gateway = back_end.core.gateways[1]
    back_end.send_frame(100)
    back_end.answer("busy")
    assert gateway.allowance.share_used(401) == 0
    assert gateway.refusal == "it refused a packet with busy"
    back_end.send_frame(101)
    back_end.run_until(408)
    back_end.answer("busy")
    assert gateway.allowance.share_used(408) == pytest.approx(FRAME_SECONDS / 3600)
    assert back_end.core.incidents == {"tx_errors": 1, "missing_tx_acks": 1}


def test_a_ticket_serves_one_request_at_a_time(back_end):
    back_end.send_frame(100)
    [(number, request)] = back_end.published
    assert not back_end.core.transmitter.expect_answer(number, request, back_end.now)


def test_a_quiet_gateway_keeps_its_place_for_as_long_as_it_is_connected(back_end):
    back_end.tell(*[("online", eui) for eui in range(1, MAX_GATEWAYS + 1)], ("offline", 5))
    back_end.now = 1000
    back_end.tell(("online", 100))
    assert 5 not in back_end.core.gateways
    with pytest.raises(DatagramError, match="too many gateways"):
        back_end.tell(("online", 101))
