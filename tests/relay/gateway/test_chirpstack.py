"""ChirpStack's back end between stand-in gateways and a station, in virtual time."""

import json
from itertools import pairwise

import pytest

from commonack import InputError
from commonack.lora.downlink import LEAD
from commonack.wire.reception import Reception
from tests.relay.gateway.bridge import Bridge, Testbed, text
from tests.relay.gateway.forwarder import Forwarder, assert_apart
from tests.relay.gateway.rig import new_settings
from tests.relay.gateway.test_semtech import A, B, wrapped
from tests.relay.messages import listening, message
from tests.support import frame


@pytest.fixture(params=[False, True], ids=["Protobuf", "JSON"])
def bridge(request):
    return Bridge(Forwarder(A), "eu868/", is_json=request.param)


def test_an_uplink_goes_on_once_with_each_gateways_reception(bridge):
    other = Bridge(Forwarder(B), is_json=not bridge.is_json)
    other.forwarder.heard_as = -121, -7.25
    net = Testbed(bridge, other)
    for one in (bridge, other):
        net.hear(one, wrapped())
        net.hear(one, b"\x40a LoRaWAN uplink")
        net.hear(one, wrapped(8), crcStatus="BAD_CRC")
    assert net.uplinks == [wrapped()[1:]]
    assert net.receptions == [
        Reception(A, -90, 7.5, 7, 868_100_000),
        Reception(B, -121, -7.25, 7, 868_100_000),
    ]
    assert net.core.ignored == {"copy": 1, "other_type": 2, "bad_crc": 2}


@pytest.mark.parametrize("prefix", ["", "eu868/", "site/gateway/eu868/", "/"])
@pytest.mark.parametrize("is_json", [False, True])
def test_a_frame_goes_to_each_gateways_own_topic_in_its_own_encoding(prefix, is_json):
    net = Testbed(bridge := Bridge(Forwarder(A), prefix, is_json=is_json), sf=9, tx_power=27)
    net.play(1, 5000)
    [request] = bridge.requests
    [item] = request["items"]
    assert 0 < request["downlinkId"] < 2**16
    assert item["phyPayload"] == text(b"\xe0" + frame(101, bits=128, round_ms=5000))
    lora = {"bandwidth": 125_000, "spreadingFactor": 9, "codeRate": "CR_4_5"}
    assert item["txInfo"] == {
        "frequency": 869_525_000,
        "power": 27,
        "modulation": {"lora": lora | {"polarizationInversion": True}},
        "timing": {"immediately": {}},
    }
    [gateway] = net.core.gateways.values()
    assert (gateway.problem, gateway.others.share_used(net.now), net.core.incidents) == (
        None,
        0,
        {},
    )


def test_frames_are_timed_by_any_recent_uplink_across_a_wrap(bridge):
    bridge.forwarder.restart(0, tmst=2**32 - 5_000_000)
    net = Testbed(bridge)
    net.hear(bridge, b"\x40a LoRaWAN uplink")
    times = net.play(6)
    assert all(sent.timed for sent in bridge.forwarder.sent)
    starts = [sent.start for sent in bridge.forwarder.sent]
    assert starts == pytest.approx([time + LEAD for time in times], abs=0.005)


def test_a_context_that_is_no_clock_times_nothing(bridge):
    # Basics Station's is longer, and its delays would be cut to whole seconds.
    net = Testbed(bridge)
    net.hear(bridge, wrapped(), context=text(bytes(16)))
    net.play(2)
    assert [sent.timed for sent in bridge.forwarder.sent] == [False, False]


def test_a_gateway_is_learnt_from_its_state_or_any_event_and_leaves_with_its_last_will(bridge):
    for first in (bridge.state(), bridge.stats(), bridge.up(b"\x40", 0)):
        net = Testbed()
        net.take(*first)
        assert [gateway.eui for gateway in net.core.connected(1)] == [int(A, 16)]
        net.take(*bridge.state(online=False))
        assert net.core.connected(1) == []


def test_a_retained_state_lapses_unless_the_gateway_shows_life(bridge):
    net = Testbed()
    net.take(*bridge.state(), retained=True)
    net.play(200)
    assert (net.core.transmitter.requests, net.core.connected(net.now)) == (150, [])


def test_a_gateway_that_restarts_loses_no_frame(bridge):
    bridge.forwarder.restart(0, tmst=10**6)
    net = Testbed(bridge)
    net.hear(bridge, wrapped())
    net.play(2)
    bridge.forwarder.restart(net.now)
    net.take(*bridge.state())
    net.play(2)
    starts = [sent.start for sent in bridge.forwarder.sent]
    assert [b - a for a, b in pairwise(starts)] == pytest.approx([2] * 3, abs=0.01)


def test_a_frame_that_waited_for_its_turn_is_not_sent_once_the_broker_is_back(bridge):
    net = Testbed(bridge)
    net.core.from_station(frame(101, bits=128, round_ms=2000), net.now)
    net.server.lose_broker(net.now)
    net.wait(0.5)
    net.take(*bridge.state(), retained=True)
    net.wait(5)
    assert (bridge.requests, net.core.gateways[int(A, 16)].allowance.share_used(9)) == ([], 0)


def test_only_a_state_is_believed_if_it_was_retained(bridge):
    net = Testbed()
    net.take(*bridge.up(wrapped(), 0), retained=True)
    assert (net.uplinks, net.core.gateways) == ([], {})


def test_gateways_that_are_not_listed_are_passed_over_in_silence(bridge):
    net = Testbed(bridge, other := Bridge(Forwarder(B)), gateways=B)
    net.hear(bridge, wrapped(7))
    net.hear(other, wrapped(8))
    net.play(1)
    assert (net.uplinks, bridge.requests, len(other.requests)) == ([wrapped(8)[1:]], [], 1)
    assert net.core.incidents == {}


def test_health_needs_an_ack_and_a_refusal_costs_no_airtime(bridge):
    net = Testbed(bridge)
    [gateway] = net.core.gateways.values()
    assert gateway.problem == "it has not yet accepted a frame"
    bridge.forwarder.band = 902, 928
    net.play(1)
    assert (gateway.problem, gateway.allowance.share_used(3)) == (
        "it refused a packet with TX_FREQ",
        0,
    )
    assert net.news == [f"the gateway {A} refused a packet with TX_FREQ"]
    bridge.forwarder.band = 863, 870
    net.play(1)
    assert gateway.problem is None
    bridge.forwarder.tx_enable = False
    net.play(3)
    assert "tx_enable" in gateway.problem


def test_a_downlink_message_goes_through_the_gateway_that_heard_its_device_best(bridge):
    net = Testbed(bridge, other := Bridge(Forwarder(B)))
    for round, (own, others) in enumerate([(-3, 4), (9, 4), (9, 4)], 101):
        net.hear(bridge, b"\xe0" + listening(7, round), snr=own, rssi=-60)
        net.hear(other, b"\xe0" + listening(7, round), snr=others, rssi=-110)
        net.play(1, 8000, also=lambda round: [message(7, round)])
    for one, rounds in ((bridge, [102, 103]), (other, [101])):
        sent = [sent.packet[1:] for sent in one.forwarder.sent]
        assert [round for round in range(101, 104) if message(7, round) in sent] == rounds
    assert_apart(bridge.forwarder, other.forwarder)


UNKNOWN = Reception(A, None, None, None, None)


@pytest.mark.parametrize(
    ("heard", "reception"),
    [
        ({"rssi": "<script>"}, UNKNOWN),
        ({"rssi": 10**30}, UNKNOWN),
        ({"metadata": {"name": "x" * 20_000}}, UNKNOWN),
        ({"snr": "NaN", "rssi": 900}, Reception(A, None, None, 7, 868_100_000)),
        ({"gatewayId": "=cmd()", "rssi": 0, "snr": 0}, Reception(A, None, 0, 7, 868_100_000)),
    ],
)
def test_nothing_that_a_gateway_says_of_an_uplink_costs_it(heard, reception):
    net = Testbed(bridge := Bridge(Forwarder(A), is_json=True))
    net.hear(bridge, wrapped(), **heard)
    assert (net.uplinks, net.receptions) == ([wrapped()[1:]], [reception])


def test_a_protobuf_whose_text_is_not_utf_8_still_gives_its_uplink():
    net = Testbed()
    topic, payload = Bridge(Forwarder(A)).up(wrapped(), 0)
    net.take(topic, payload.replace(A.encode(), b"\xff" * 16))
    assert (net.uplinks, net.receptions) == ([wrapped()[1:]], [UNKNOWN])


@pytest.mark.parametrize("kind", ["event/up", "event/ack", "state/conn", "command/down"])
@pytest.mark.parametrize(
    "payload",
    [b"\xff", b"{", b'{"a":' + b"[" * 9000, json.dumps({"phyPayload": 7, "items": 7, "state": []})],
    ids=["Protobuf", "cut short", "deep", "wrong types"],
)
def test_a_bad_message_is_counted(kind, payload):
    net = Testbed()
    net.take(f"gateway/{A}/{kind}", payload if isinstance(payload, bytes) else payload.encode())
    assert (net.core.incidents, net.core.gateways) == ({"malformed": 1}, {})


@pytest.mark.parametrize(("text", "prefix"), [("eu868", "eu868/"), ("a/b/", "a/b/"), ("", "")])
def test_a_topic_prefix_may_end_with_a_slash(text, prefix):
    assert new_settings(topic_prefix=text).topic_prefix == prefix


@pytest.mark.parametrize("text", ["+", "eu868/#", "a\0"])
def test_a_topic_prefix_stays_text(text):
    with pytest.raises(InputError, match=r"without \+ or #"):
        new_settings(topic_prefix=text)
