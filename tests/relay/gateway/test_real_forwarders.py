"""What real packet forwarders do beyond the protocol's description, in virtual time."""

import base64
import json
import re

import pytest

from commonack import InputError
from commonack.lora.downlink import LEAD
from commonack.wire.reception import Reception
from commonack_relay.gateway.semtech import MOST_PACKETS
from tests.relay.gateway.forwarder import Forwarder, assert_apart, busiest_hour
from tests.relay.gateway.rig import new_core
from tests.relay.gateway.test_semtech import HERE, A, B, Network, wrapped

GOOD = {"stat": 1, "tmst": 5, "data": base64.b64encode(wrapped()).decode()}
GOOD |= {"freq": 868.3, "datr": "SF9BW125", "rssi": -101, "lsnr": -2.8}


def push_data(*packets, version=2):
    body = json.dumps({"rxpk": packets}, separators=(",", ":")).encode()
    return bytes([version, 1, 2, 0]) + bytes.fromhex(A) + body


def test_health_needs_evidence_and_a_gateway_without_tx_enable_gives_none():
    net = Network(a := Forwarder(A))
    [gateway] = net.core.gateways.values()
    assert gateway.problem == "it has not yet accepted a frame"
    a.tx_enable = False
    net.play(2)
    assert "tx_enable" in gateway.problem
    a.tx_enable = True
    net.play(1)
    net.wait(2)
    assert gateway.problem is None
    # One lost answer is no fault, but two in a row are.
    problems = []
    for lost in (True, False, True, True):
        net.loses_tx_acks = lost
        net.play(1)
        net.wait(2)
        problems.append(bool(gateway.problem))
    assert problems == [False, False, False, True]


def test_after_a_restart_that_nothing_shows_frames_are_on_time_within_a_minute():
    net = Network(a := Forwarder(A, tmst=50_000_000))
    net.hear(a, wrapped())
    a.restart(restarted_at := net.now)
    net.play(20, 5000)
    on_time = [restarted_at + 5 * n + LEAD for n in range(6, 20)]
    assert [sent.start for sent in a.sent if not sent.timed] == pytest.approx(on_time, abs=0.25)
    assert (len(a.sent), a.dropped) == (20, [])


@pytest.mark.parametrize(
    ("sf", "bits", "round_ms"), [(12, 360, 28_600), (9, 872, 6900), (7, 64, 5100)]
)
def test_frames_get_past_beacons_within_the_duty_cycle(sf, bits, round_ms):
    net = Network(a := Forwarder(A), sf=sf)
    a.beacon_period, rounds = 128, 3 * 3_600_000 // round_ms
    for _ in range(rounds):
        net.hear(a, b"\x40")
        net.play(1, round_ms, bits)
    assert a.answers.count("COLLISION_BEACON") >= 2
    # A request that comes while a beacon is on the air is accepted, and nothing shows its loss.
    assert len(a.sent) + len(a.dropped) == rounds
    assert len(a.dropped) <= 0.005 * rounds
    assert busiest_hour(sorted(a.sent + a.beacons(0, net.now))) <= 360


def test_frames_that_would_take_the_whole_duty_cycle_leave_the_beacons_theirs():
    net = Network(a := Forwarder(A), sf=12)
    a.beacon_period = 128
    for _ in range(500):
        net.hear(a, b"\x40")
        net.play(1, 28_190, 360)
    assert 355 < busiest_hour(sorted(a.sent + a.beacons(0, net.now))) <= 360
    assert len(a.sent) > 485


@pytest.mark.parametrize("round_trip", [0.12, 0.3, 0.9])
def test_the_lead_follows_the_measured_round_trip(round_trip):
    net = Network(a := Forwarder(A), b := Forwarder(B), latency=round_trip / 2)
    net.wait(1)
    times = []
    for _ in range(12):
        net.hear(a, b"\x40")
        net.hear(b, b"\x40")
        times.append(net.now)
        net.play(1, 10_000)
    assert (len(a.sent), len(b.sent)) == (12, 12)
    # Only the first frame is refused, and is requested again.
    assert (a.answers[0] != "NONE", set(a.answers[1:])) == (True, {"NONE"})
    assert all(sent.timed for sent in a.sent[-4:])
    delays = [sent.start - time for sent, time in zip(a.sent, times, strict=True)]
    assert delays[1:] == pytest.approx([LEAD + round_trip / 2] * 11, abs=0.05)
    assert_apart(a, b)


@pytest.mark.parametrize("order", [(A, B), (B, A)])
def test_the_command_says_which_send_window_fits_and_what_it_advises_works(order):
    def play(round_ms, **options):
        forwarders = {eui: Forwarder(eui) for eui in order}
        net = Network(*forwarders.values(), sf=9, **options)
        net.play(1, round_ms, 200)
        first, last = forwarders[A].sent[0], forwarders[B].sent[0]
        assert first.end < last.start
        return net.core.transmitter.window_problem, 1 - 1000 * (last.end - 0.5) / round_ms

    problem, left = play(3100)
    widest = float(re.search(r"at most ([0-9.]+);", problem)[1])
    assert widest == pytest.approx(left - 0.005, abs=0.01)
    advice = re.search(r"--round-ms (\d+) and this command --send-window 0.85$", problem)
    problem, left = play(int(advice[1]), send_window=0.85)
    assert (problem, round(left, 2) >= 0.85) == (None, True)


@pytest.mark.parametrize("tmst", [-1, 2**32, 1.5, "5", None, True])
def test_an_uplink_with_a_bad_tmst_is_delivered_and_times_nothing(tmst):
    core = new_core()
    reaction = core.from_gateway(push_data(GOOD | {"tmst": tmst}), (HERE, 1), 0)
    assert (reaction.uplinks, core.gateways[int(A, 16)].clock) == ([wrapped()[1:]], None)


@pytest.mark.parametrize(
    ("fields", "reception"),
    [
        ({}, (-101, -2.8, 9, 868_300_000)),
        ({"rssi": "<b>", "lsnr": [1], "datr": "SF99BW1", "freq": "868.3"}, (None,) * 4),
        ({"rssi": 10**40, "lsnr": True, "datr": 50_000, "freq": 1e308, "size": "9"}, (None,) * 4),
        (
            {"rssi": None, "lsnr": None, "rsig": [7, {"rssic": -99, "lsnr": 1}, {"lsnr": -9}]},
            (-99, 1, 9, 868_300_000),
        ),
    ],
    ids=["usual", "text", "out of range", "two antennas"],
)
def test_a_reception_has_only_plausible_numbers_and_never_costs_its_uplink(fields, reception):
    reaction = new_core().from_gateway(push_data(GOOD | fields), (HERE, 1), 0)
    assert (reaction.uplinks, reaction.receptions) == ([wrapped()[1:]], [Reception(A, *reception)])


def test_a_forwarder_of_version_1_is_named_with_the_cause():
    reaction = new_core().from_gateway(push_data(GOOD, version=1), (HERE, 1), 0)
    assert f"the gateway {A} at {HERE} speaks version 1" in reaction.news[1]


def test_a_datagram_has_a_stated_limit_of_packets():
    core = new_core()
    assert core.from_gateway(push_data(*[0] * (MOST_PACKETS - 1), GOOD), (HERE, 1), 0).uplinks
    reaction = core.from_gateway(push_data(*[0] * 32_000), (HERE, 1), 0)
    assert f"{A} sent over 255 packets" in reaction.news[1]
    assert (core.incidents, core.ignored) == ({"overflow": 1}, {"malformed": MOST_PACKETS - 1})


def test_in_us915_frames_take_500_khz_and_have_no_duty_cycle():
    net = Network(a := Forwarder(A, band=(902, 928)), region="us915", sf=12)
    net.play(2000, 2000, 376)
    assert {(sent.hertz, len(sent.packet)) for sent in a.sent} == {(923_300_000, 66)}
    assert (len(a.sent), busiest_hour(a.sent) > 1000, net.core.incidents) == (2000, True, {})


@pytest.mark.parametrize(
    ("round_ms", "bits", "problem"),
    [(5000, 384, "66 bytes are too many for SF12 in US915"), (900, 376, "no time to send")],
)
def test_frames_that_do_not_fit_us915_are_refused(round_ms, bits, problem):
    with pytest.raises(InputError, match=problem):
        Network(Forwarder(A), region="us915", sf=12).play(1, round_ms, bits)
