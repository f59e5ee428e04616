"""The core and Semtech's back end between stand-in forwarders and a station, in virtual time."""

import base64
import heapq
import json
from itertools import count, pairwise

import pytest

from commonack import InputError
from commonack.lora.packets import airtime
from commonack_relay.gateway.core import MAX_GATEWAYS, REMEMBERED_UPLINKS
from tests.relay.gateway.forwarder import Forwarder, Sent, assert_apart, busiest_hour, codec
from tests.relay.gateway.rig import new_core
from tests.support import OTHER_KEY, announcement, frame, uplink

A, B = "aa555a0000000001", "aa555a0000000002"
HERE, THERE = "192.0.2.1", "192.0.2.2"


class Network:
    """Each forwarder is `latency` away, and sends PULL_DATA every 10 seconds."""

    def __init__(self, *forwarders, latency=0.005, **settings):
        self.core, self.now, self.round = new_core(**settings), 0.0, 100
        self.latency, self.uplinks, self.news, self.loses_tx_acks = latency, [], [], False
        self.addresses = {one: (HERE, 40_000 + n) for n, one in enumerate(forwarders)}
        self._events, self._order = [], count()
        for forwarder in forwarders:
            self._pull(forwarder)
        self.wait(0.5)

    def hear(self, forwarder, *packets, **how):
        self._up(forwarder.push_data(self.now, *packets, **how), (HERE, 1))
        self.wait(2 * self.latency)

    def play(self, rounds, round_ms=2000, bits=128, *, also=lambda round: [], **more):
        for _ in range(rounds):
            self.round += 1
            own = frame(self.round, bits=bits, round_ms=round_ms, **more)
            for datagram in (own, *also(self.round)):
                self.core.from_station(datagram, self.now)
            self.wait(round_ms / 1000)

    def wait(self, seconds):
        end = self.now + seconds
        while (time := min(self.core.deadline, self._events[0][0])) <= end:
            self.now = max(self.now, time)
            if self.core.deadline <= self.now:
                self._down(self.core.poll(self.now))
            else:
                heapq.heappop(self._events)[2]()
        self.now = end

    def _later(self, seconds, action):
        heapq.heappush(self._events, (self.now + seconds, next(self._order), action))

    def _pull(self, forwarder):
        if forwarder in self.addresses:
            self._up(forwarder.pull_data(), self.addresses[forwarder])
        self._later(10, lambda: self._pull(forwarder))

    def _up(self, datagram, source):
        def arrive():
            answers, uplinks, news, _ = self.core.from_gateway(datagram, source, self.now)
            self.uplinks += uplinks
            self.news += [news[1]] if news else []
            self._down(answers)

        self._later(self.latency, arrive)

    def _down(self, datagrams):
        def arrive(forwarder, datagram, address):
            if (answer := forwarder.receive(datagram, self.now)) and not self.loses_tx_acks:
                self._up(answer, address)

        for datagram, address in datagrams:
            for forwarder in [one for one, own in self.addresses.items() if own == address]:
                self._later(
                    self.latency, lambda f=forwarder, d=datagram, a=address: arrive(f, d, a)
                )


def wrapped(device=7, round=100):
    return b"\xe0" + uplink(device, 0, round)


def test_a_frame_goes_out_wrapped_and_as_an_independent_codec_reads_it():
    core, forwarder = new_core(sf=9, tx_power=20), Forwarder(A)
    [(answer, address)] = core.from_gateway(pull := forwarder.pull_data(), (HERE, 5), 0).answers
    assert (answer, address) == (codec.encode(codec.acknowledgment(codec.parse(pull))), (HERE, 5))
    core.from_station(own := frame(100, round_ms=5000), 0)
    [(request, address)] = core.poll(core.deadline)
    txpk = codec.parse(request).transmit
    assert (txpk.payload, txpk.frequency_hz, txpk.power_dbm) == (b"\xe0" + own, 869_525_000, 20)
    assert (txpk.immediate, txpk.invert_polarity, txpk.rf_chain) == (True, True, 0)
    link = txpk.link
    assert (link.spreading_factor, link.bandwidth_hz, link.coding_rate_denominator) == (9, 125e3, 5)


def test_an_uplink_that_two_gateways_hear_goes_on_once_and_a_damaged_copy_hides_nothing():
    net = Network(a := Forwarder(A), b := Forwarder(B))
    damaged = wrapped()[:-1] + b"?"
    net.hear(a, damaged, wrapped())
    net.hear(b, wrapped(), wrapped(round=101))
    assert net.uplinks == [damaged[1:], wrapped()[1:], wrapped(round=101)[1:]]
    assert net.core.ignored == {"copy": 1}


def test_other_traffic_is_counted_and_goes_nowhere():
    net = Network(a := Forwarder(A))
    net.hear(a, wrapped()[1:], b"\x80lorawan", b"", b"\xe0other", b"\xe0" + frame(100))
    net.hear(a, wrapped(), crc=codec.Crc.FAILED)
    net.hear(a)
    assert (net.uplinks, net.core.incidents) == ([], {})
    assert net.core.ignored == {"other_type": 3, "other_proprietary": 2, "bad_crc": 1}


def test_a_bad_packet_loses_no_other_in_its_datagram():
    good = {"stat": 1, "tmst": 5, "data": base64.b64encode(wrapped()).decode().rstrip("=")}
    good |= {"datr": 50_000, "modu": "FSK", "jver": 1, "rsig": [{"ant": 0}]}
    bad = [
        7,
        {},
        good | {"data": "é"},
        good | {"size": 3},
        good | {"data": "A"},
    ]
    body = json.dumps({"rxpk": [*bad, good], "stat": {"rxnb": 2}}).encode() + b"\0"
    relayed = (core := new_core()).from_gateway(b"\2ab\0" + bytes(8) + body, (HERE, 1), 0)
    assert (relayed.uplinks, relayed.answers) == ([wrapped()[1:]], [(b"\2ab\1", (HERE, 1))])
    assert core.ignored == {"malformed": len(bad)}


@pytest.mark.parametrize("delay", [0.08, 1.0], ids=["SX1302", "SX1301"])
def test_gateways_take_turns_whether_or_not_their_clocks_are_known(delay):
    net = Network(a := Forwarder(A, delay=delay), b := Forwarder(B, tmst=10**9))
    barring = {"also": lambda round: [announcement(round, 0.5)], "round_ms": 10_000}
    net.play(3, **barring)
    net.hear(a, wrapped())
    net.hear(b, wrapped())
    net.play(3, **barring)
    assert_apart(a, b)
    for forwarder in (a, b):
        assert [sent.timed for sent in forwarder.sent] == [False] * 6 + [True] * 6
        assert [sent.packet[1] == 0x70 for sent in forwarder.sent] == [False, True] * 6
    assert net.core.incidents == {}
    # A sleeping device relies on each gateway's keeping its place.
    assert [y.start - x.start for x, y in pairwise(b.sent[::2])] == pytest.approx(
        [10] * 5, abs=0.03
    )


def test_every_segment_of_a_round_goes_out():
    net = Network(a := Forwarder(A), b := Forwarder(B))
    net.hear(a, wrapped())
    later = lambda round: [frame(round, bits=128, round_ms=4000, place=(n, 3)) for n in (1, 2)]  # noqa: E731
    net.play(4, 4000, also=later, place=(0, 3))
    assert_apart(a, b)
    assert (len(a.sent), len(b.sent), net.core.incidents) == (12, 12, {})


def test_frames_are_on_time_across_a_wrap_of_tmst():
    net = Network(a := Forwarder(A, tmst=2**32 - 5_000_000))
    net.hear(a, wrapped())
    net.play(6)
    assert a.tmst(net.now) < 10**7
    assert all(sent.timed for sent in a.sent)
    assert [y.start - x.start for x, y in pairwise(a.sent)] == pytest.approx([2] * 5, abs=1e-5)
    assert (len(a.sent), net.core.incidents) == (6, {})


@pytest.mark.parametrize(
    ("address", "errors"), [((HERE, 40_000), 1), ((HERE, 50_000), 0), ((THERE, 40_000), 0)]
)
def test_a_gateway_that_restarts_or_moves_loses_no_frame(address, errors):
    net = Network(a := Forwarder(A, tmst=10**9))
    net.hear(a, wrapped())
    net.play(4)
    a.restart(net.now)
    net.addresses[a] = address
    net.wait(2)
    net.play(4)
    assert len(a.sent) == 8
    assert net.core.incidents["tx_errors"] == errors == a.answers.count("TOO_EARLY")
    assert any("has moved" in text for text in net.news) == (address[0] == THERE)


def test_a_path_that_is_too_slow_for_a_timed_frame_loses_none():
    net = Network(a := Forwarder(A), latency=0.06)
    net.hear(a, wrapped())
    net.play(5)
    assert (len(a.sent), a.answers.count("TOO_LATE")) == (5, 1)


def test_a_refused_frame_costs_no_duty_cycle_and_is_reported_or_tried_again():
    net = Network(a := Forwarder(A, band=(902, 928)), b := Forwarder(B, tmst=0))
    net.hear(b, wrapped())
    b.sent.append(Sent(net.now + 0.7, net.now + 1.9, b"another server's", timed=True))
    net.play(3)
    first, second = net.core.gateways.values()
    assert (a.answers, b.answers) == (["TX_FREQ"] * 3, ["COLLISION_PACKET", *["NONE"] * 3])
    assert (first.refusal, second.refusal) == ("it refused a packet with TX_FREQ", None)
    assert first.allowance.share_used(net.now) == 0
    assert second.allowance.share_used(net.now) == pytest.approx(3 * airtime(7, 35) / 3600)
    assert net.core.incidents == {"tx_errors": 4}


@pytest.mark.parametrize(("asked", "used"), [(27, 14), (2, 12)])
def test_a_warning_of_power_gives_the_real_one_and_its_frame_counts_as_sent(asked, used):
    net = Network(a := Forwarder(A, dbms=(12, 14)), tx_power=asked)
    net.play(1)
    assert (len(a.sent), net.core.incidents) == (1, {})
    [news] = net.news
    assert news.startswith(f"the gateway {A} can't send with {asked} dBm")
    assert f"sends with {used} dBm" in news


def test_a_frame_with_no_tx_ack_is_charged_for_and_not_sent_again():
    net = Network(a := Forwarder(A))
    net.loses_tx_acks = True
    net.play(3)
    net.wait(2)
    [forwarder] = net.core.gateways.values()
    assert (len(a.sent), net.core.incidents) == (3, {"missing_tx_acks": 3})
    assert forwarder.allowance.share_used(net.now) == pytest.approx(3 * airtime(7, 35) / 3600)


def test_a_stranger_cannot_get_airtime_back_with_a_tx_ack():
    core, refusal = new_core(), bytes.fromhex(A) + b'{"txpk_ack":{"error":"TX_FREQ"}}'
    core.from_gateway(Forwarder(A).pull_data(), (HERE, 5), 0)
    core.from_station(frame(100, round_ms=2000), 0)
    [(request, _)] = core.poll(core.deadline)
    core.from_gateway(request[:3] + b"\5" + refusal, (THERE, 5), 0.1)
    core.from_gateway(bytes([2, request[1] ^ 1, request[2], 5]) + refusal, (HERE, 5), 0.1)
    [forwarder] = core.gateways.values()
    assert forwarder.allowance.share_used(1) > 0
    assert forwarder.refusal is None


def test_only_what_is_authentic_and_fresh_is_sent():
    net = Network(a := Forwarder(A))

    def also(round):
        frames = [frame(round + step, bits=128, round_ms=2000) for step in (0, -1, 500)]
        announcements = [announcement(round + step, 0.5) for step in (0, 0, -1)]
        forged = [frame(round + 1, key=OTHER_KEY), announcement(round, 0.1, OTHER_KEY)]
        return [*frames, *announcements, *forged, b"", wrapped()[1:]]

    net.play(3, also=also)
    assert [len(sent.packet) for sent in a.sent] == [35, 17] * 3
    expected = {"repeated": 6, "stale": 9, "bad_tag": 6, "malformed": 3, "foreign": 3}
    assert net.core.incidents == expected


@pytest.mark.parametrize(
    ("sf", "bits", "round_ms", "advice"),
    [
        (
            12,
            360,
            10_000,
            "27.9% of a round of 10000 ms, and EU868 allows 10%; --round-ms 28200 would",
        ),
        (12, 1024, 100, "--mtu 63 with --ack-bits 360 and --round-ms 28200 would fit"),
        (7, 1896, 10_000, "255 bytes are too many for SF7 in EU868; --mtu 254"),
        (7, 1024, 100, "--round-ms 2420 would fit"),
    ],
)
def test_a_station_whose_frames_cannot_be_sent_is_refused_with_what_fits(
    sf, bits, round_ms, advice
):
    with pytest.raises(InputError, match=advice):
        new_core(sf).from_station(frame(100, bits=bits, round_ms=round_ms), 0)


def test_the_suggested_round_length_holds_no_frame_back():
    net = Network(a := Forwarder(A), sf=12)
    net.play(400, 28_200, 360)
    assert (len(a.sent), net.core.incidents) == (400, {})
    assert 355 < busiest_hour(a.sent) <= 360


def test_a_frame_that_has_grown_too_long_is_never_requested():
    net = Network(a := Forwarder(A))
    net.play(1)
    net.play(2, 10_000, 1896)
    assert (len(a.answers), net.core.incidents) == (1, {"oversize": 2})
    assert "--mtu 254" in net.core.frames_problem


@pytest.mark.parametrize(("sf", "bits", "round_ms"), [(12, 360, 14_000), (9, 512, 2400)])
@pytest.mark.slow
def test_offered_twice_its_allowance_for_a_day_it_uses_nearly_all_and_no_more(sf, bits, round_ms):
    assert 1000 * airtime(sf, 19 + bits // 8) / round_ms == pytest.approx(0.2, abs=0.006)
    net = Network(a := Forwarder(A), sf=sf)
    net.play(1, 30_000, bits)
    for hour in range(24):
        net.hear(a, wrapped(round=hour))
        barring = {"also": lambda round: [announcement(round, 0.5)]} if hour % 2 else {}
        net.play(3_600_000 // round_ms, round_ms, bits, **barring)
        if hour % 5 == 0:
            a.restart(net.now)
            net.addresses[a] = (HERE, 50_000 + hour)
    used = sum(sent.end - sent.start for sent in a.sent) / net.now
    longest_silence = max(y.start - x.end for x, y in pairwise(a.sent))
    print(f"SF{sf}: busiest hour {busiest_hour(a.sent):.1f} s, {used:.3%}, {longest_silence=:.0f}")
    assert busiest_hour(a.sent) <= 360
    assert used >= 0.09
    assert longest_silence < 15 * round_ms / 1000


def test_announcements_get_only_the_airtime_that_frames_leave():
    net = Network(a := Forwarder(A), sf=12)
    net.play(300, 32_000, 360, also=lambda round: [announcement(round, 0.5)])
    frames = sum(len(sent.packet) == 64 for sent in a.sent)
    assert (frames, net.core.incidents) == (300, {"duty_cycle": 600 - len(a.sent)})
    assert 50 < len(a.sent) - frames < 120
    assert busiest_hour(a.sent) <= 360


def test_gateways_whose_turn_would_come_too_late_are_left_out_and_reported():
    forwarders = [Forwarder(f"{n:016x}") for n in range(9)]
    net = Network(*forwarders, sf=12)
    net.play(2, 28_200, 360)
    assert [len(one.sent) for one in forwarders] == [2] * 7 + [0] * 2
    assert [bool(one.held_back) for one in net.core.gateways.values()] == [False] * 7 + [True] * 2
    assert_apart(*forwarders)


def test_two_gateways_fit_the_shortest_round_that_one_may_have():
    net = Network(a := Forwarder(A), b := Forwarder(B))
    net.play(10, 570, 8)
    assert (len(a.sent), len(b.sent), net.core.incidents) == (10, 10, {})
    assert_apart(a, b)


def test_a_silent_gateway_gets_no_more_frames():
    net = Network(a := Forwarder(A))
    del net.addresses[a]
    net.play(40)
    assert 20 <= net.core.transmitter.requests <= 23


@pytest.mark.parametrize(
    ("gateways", "host", "served"),
    [
        (A, THERE, True),
        (B, HERE, False),
        (f"{A}@{HERE}", HERE, True),
        (f"{A}@{HERE}", f"::ffff:{HERE}", True),
        (f"{A}@{HERE}", THERE, False),
        (f"{B} , AA:55:5A:00:00:00:00:01 @ 192.0.2.0/24,", THERE, True),
        (f"eui-{A}@{HERE};0x{A}@[fe80::1]", "fe80::1%eth0", True),
        (f"{A}@fd00::/8", HERE, False),
    ],
)
def test_the_list_of_gateways_decides_who_is_served(gateways, host, served):
    core, forwarder = new_core(gateways=gateways), Forwarder(A)
    for datagram in (forwarder.pull_data(), forwarder.push_data(0, wrapped())):
        assert bool(core.from_gateway(datagram, (host, 5), 0).answers) == served
    assert (core.uplinks, len(core.gateways)) == (served, served)
    assert core.incidents["unlisted_gateways"] == 2 * (not served)


def test_a_spoofed_pull_data_does_not_redirect_a_pinned_gateways_frames():
    net = Network(a := Forwarder(A), gateways=f"{A}@{HERE}")
    net.core.from_gateway(a.pull_data(), (THERE, 666), net.now)
    net.play(2)
    assert len(a.sent) == 2


@pytest.mark.parametrize(
    ("gateways", "problem"),
    [
        ("", "'' is not a gateway's EUI"),
        ("aa555a01", "16 hex digits"),
        (f"{A}@gateway.local", "not an IP address"),
        (f"{A}@{HERE}:1700", "without a port"),
        (f"{A}@", "not an IP address"),
        (f"{A},{A}@{HERE}", "both with an address and without"),
        (f"{A}@{HERE},{A}", "both with an address and without"),
        (",".join(f"{n:016x}" for n in range(65)), "the most is 64"),
    ],
)
def test_a_wrong_list_of_gateways_is_refused(gateways, problem):
    with pytest.raises(InputError, match=problem):
        new_core(gateways=gateways)


def test_strangers_fill_only_bounded_tables_and_displace_no_gateway():
    net = Network(a := Forwarder(A))
    for n in range(REMEMBERED_UPLINKS + 500):
        stranger, source = Forwarder(f"{n % 500:016x}"), (THERE, n)
        net.core.from_gateway(stranger.pull_data(), source, net.now)
        net.core.from_gateway(a.push_data(net.now, wrapped(n)), source, net.now)
    net.play(3)
    assert len(net.core.gateways) == MAX_GATEWAYS
    assert (len(net.core._relayed), len(a.sent)) == (REMEMBERED_UPLINKS, 3)
    net.wait(60)
    assert net.core.from_gateway(Forwarder(B).pull_data(), (HERE, 9), net.now).answers
