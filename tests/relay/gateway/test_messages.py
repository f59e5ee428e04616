"""Downlink messages through the gateway command, to stand-in forwarders in virtual time."""

import pytest

from commonack.lora.downlink import LEAD
from commonack.lora.packets import airtime
from commonack.wire.kinds import Kind, kind_of
from commonack_device.core.fresh_frames import MOST_MESSAGES
from commonack_relay.listeners import MOST_LISTENERS, Listeners
from tests.relay.gateway.forwarder import Forwarder, assert_apart, busiest_hour
from tests.relay.gateway.test_semtech import A, B, Network
from tests.relay.messages import listening, message
from tests.support import OTHER_KEY, announcement, frame, uplink


def sent(forwarder, kind):
    return [one for one in forwarder.sent if kind_of(one.packet[1:]) is kind]


def messages_of(forwarder):
    return [one.packet[1:] for one in sent(forwarder, Kind.DOWNLINK_MESSAGE)]


@pytest.fixture
def gateway():
    return Forwarder(A)


@pytest.fixture
def net(gateway):
    """It has had the frame of round 101, and device 7 listens in round 102."""
    net = Network(gateway)
    net.play(1)
    net.hear(gateway, b"\xe0" + listening(7, 102))
    return net


def test_a_message_follows_its_frame_at_the_one_gateway_that_heard_its_device():
    net = Network(a := Forwarder(A), b := Forwarder(B))
    net.hear(b, b"\xe0" + listening(7, 101))
    net.play(1, round_ms=5000, also=lambda round: [message(7, round)])
    assert [one.packet[1:] for one in b.sent] == [
        frame(101, bits=128, round_ms=5000),
        message(7, 101),
    ]
    assert (messages_of(a), net.core.incidents) == ([], {})
    assert_apart(a, b)


def test_gateways_that_both_hear_a_device_share_its_messages():
    net = Network(a := Forwarder(A), b := Forwarder(B))
    for round in range(101, 107):
        for forwarder in (a, b):
            net.hear(forwarder, b"\xe0" + listening(7, round))
        net.play(1, round_ms=8000, also=lambda round: [message(7, round)])
    assert (len(messages_of(a)), len(messages_of(b)), net.core.incidents) == (3, 3, {})
    assert_apart(a, b)


USELESS = {
    "forged": (message(7, 102, key=OTHER_KEY), "bad_tag"),
    "cut short": (message(7, 102)[:15], "malformed"),
    "old": (message(7, 101), "stale"),
    "far ahead": (message(7, 104), "stale"),
    "a copy": (message(7, 102), "repeated"),
    "longer than a packet": (message(7, 102, bytes(300)), "oversize"),
    "for a device that nobody heard": (message(8, 102), "unsent_downlinks"),
}


@pytest.mark.parametrize("case", USELESS)
def test_a_message_that_no_device_would_take_costs_no_airtime(net, gateway, case):
    datagram, incident = USELESS[case]
    net.play(1, also=lambda round: [message(7, round), datagram])
    assert (messages_of(gateway), net.core.incidents) == ([message(7, 102)], {incident: 1})


def test_a_message_before_any_frame_is_stale(gateway):
    net = Network(gateway)
    assert not net.core.from_station(message(7, 0), net.now)
    assert net.core.incidents == {"stale": 1}


def test_a_message_that_overtakes_its_rounds_frames_waits_for_them_all(net, gateway):
    frames = [frame(102, bits=64, round_ms=4000, place=(n, 2)) for n in range(2)]
    for datagram in (message(7, 102), *frames):
        net.core.from_station(datagram, net.now)
        net.wait(0.2)
    net.wait(2)
    assert [one.packet[1:] for one in gateway.sent[1:]] == [*frames, message(7, 102)]


def test_a_message_whose_frame_never_comes_is_dropped(net, gateway):
    net.core.from_station(message(7, 102), net.now)
    net.round += 1
    net.play(1)
    assert (messages_of(gateway), net.core.incidents) == ([], {"unsent_downlinks": 1})


def test_only_so_many_messages_wait_for_a_frame(net):
    for device in range(MOST_MESSAGES + 3):
        net.core.from_station(message(device, 102), net.now)
    assert net.core.incidents == {"overflow": 3}


def test_messages_end_while_their_devices_listen_and_the_rest_are_counted(net, gateway):
    net.hear(gateway, *(b"\xe0" + listening(device, 102) for device in range(20)))
    net.play(1, also=lambda round: [message(device, round) for device in range(20)])
    messages, told_at = sent(gateway, Kind.DOWNLINK_MESSAGE), gateway.sent[1].end
    assert 0.7 < messages[-1].end - told_at <= 1
    assert net.core.incidents == {"unsent_downlinks": 20 - len(messages)}
    assert net.core.gateways[int(A, 16)].held_back is None


def test_a_refused_message_costs_no_airtime(net, gateway):
    net.core.from_station(frame(102, bits=128, round_ms=2000), net.now)
    net.wait(0.4)
    allowance = net.core.gateways[int(A, 16)].allowance
    used, gateway.band = allowance.share_used(net.now), (902, 928)
    net.core.from_station(message(7, 102), net.now)
    net.wait(1)
    assert net.core.incidents == {"tx_errors": 1}
    assert allowance.share_used(net.now) == pytest.approx(used)


def flooded(round_ms, bits_by_hour):
    """A gateway at SF12 that is offered an announcement and three messages in each round."""
    net = Network(gateway := Forwarder(A), sf=12)
    net.hear(gateway, *(b"\xe0" + listening(device, 101) for device in range(3)))

    def also(round):
        return [announcement(round, 0.5), *(message(device, round) for device in range(3))]

    for bits in bits_by_hour:
        net.play(3_600_000 // round_ms, round_ms, bits, also=also)
    return gateway


@pytest.mark.parametrize(
    ("round_ms", "bits_by_hour"),
    [(28_800, [360] * 4), (60_000, [360] * 4), (60_000, [360, 8, 8, 360, 360])],
)
def test_a_flood_of_messages_delays_no_frame_and_keeps_the_duty_cycle(round_ms, bits_by_hour):
    gateway = flooded(round_ms, bits_by_hour)
    frames = sent(gateway, Kind.FRAME)
    assert len(frames) == len(bits_by_hour) * (3_600_000 // round_ms)
    # The first frames go by the gateway's clock, and later ones at once, which is as punctual.
    for n, one in enumerate(frames):
        assert one.start == pytest.approx(0.51 + LEAD + n * round_ms / 1000, abs=0.011)
    assert 360 - 2 * airtime(12, 64) < busiest_hour(gateway.sent) <= 360
    assert messages_of(gateway)


def test_listeners_are_those_of_a_devices_last_listening_uplink_and_are_bounded():
    listeners = Listeners()
    for source, datagram in enumerate([listening(7, 1), listening(7, 2), listening(7, 2)]):
        listeners.note(datagram, source)
    listeners.note(uplink(7, 0, 3), 3)
    assert listeners.sources_of(7) == [1, 2]
    other = listening(8, 3)
    for device in range(8, 8 + MOST_LISTENERS):
        listeners.note(other[:1] + device.to_bytes(4) + other[5:], 0)
    assert (listeners.sources_of(7), listeners.sources_of(8)) == ([], [0])
