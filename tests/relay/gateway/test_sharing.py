"""A gateway that a stand-in LoRaWAN server uses too, in virtual time."""

import math
import random
from bisect import bisect_left
from collections import Counter
from itertools import count

import pytest

from commonack import InputError
from commonack.lora.downlink import LEAD
from commonack.lora.packets import airtime
from commonack_lab import plan
from tests.relay.gateway.bridge import UNIX_TIME, Bridge, Testbed, after, item
from tests.relay.gateway.forwarder import FRAMES_HZ, Forwarder, assert_apart, busiest_hour
from tests.relay.gateway.test_semtech import A
from tests.support import frame

ACK = b"\x60" + bytes(11)
ACK_SECONDS = airtime(12, len(ACK))


@pytest.fixture(params=[False, True], ids=["Protobuf", "JSON"])
def net(request):
    return Testbed(Bridge(Forwarder(A), is_json=request.param))


def others_seconds(net):
    return 3600 * net.core.gateways[int(A, 16)].others.share_used(net.now)


def answer_an_uplink(net, id=70_000, first_window_hz=868_100_000):
    [bridge] = net.bridges
    context = bridge.context(net.now)
    net.hear(bridge, b"\x80confirmed")
    windows = (
        item(ACK, 7, after(1), first_window_hz, context),
        item(ACK, 12, after(2), FRAMES_HZ, context),
    )
    net.publish(bridge.request(id, *windows))


@pytest.mark.parametrize(("hertz", "charged"), [(868_100_000, 0), (915_000_000, ACK_SECONDS)])
def test_only_the_window_that_is_used_counts_and_only_in_our_sub_band(net, hertz, charged):
    answer_an_uplink(net, first_window_hz=hertz)
    net.wait(10)
    assert (others_seconds(net), net.core.incidents) == (pytest.approx(charged), {})
    assert net.core.gateways[int(A, 16)].problem == "it has not yet accepted a frame"


def test_a_request_with_no_ack_counts_as_sent(net):
    net.bridges[0].forwarder.tx_enable = False
    answer_an_uplink(net)
    net.wait(10)
    assert others_seconds(net) == pytest.approx(ACK_SECONDS)


@pytest.mark.parametrize("head_start", [1.9, 2.1, 2.9])
def test_a_frame_waits_for_the_servers_packet_even_once_that_has_left_the_queue(net, head_start):
    answer_an_uplink(net, first_window_hz=915_000_000)
    net.wait(head_start)
    net.play(1, 5000)
    forwarder = net.bridges[0].forwarder
    theirs, ours = forwarder.sent
    assert 0.08 < ours.start - theirs.end < 0.2
    assert (forwarder.dropped, net.core.incidents) == ([], {})


def test_a_turn_that_is_booked_gives_way_to_a_later_request(net):
    [bridge] = net.bridges
    net.core.from_station(frame(101, bits=128, round_ms=5000), net.now)
    net.publish(bridge.request(5, item(ACK, 12, {"immediately": {}})))
    net.wait(5)
    assert [sent.packet == ACK for sent in bridge.forwarder.sent] == [True, False]
    assert_apart(bridge.forwarder)


def test_a_request_by_gps_time_is_placed_by_the_wall_clock(net):
    gps_time = UNIX_TIME - 315_964_800 + 18 + 30
    timing = {"gpsEpoch": {"timeSinceGpsEpoch": f"{gps_time}s"}}
    net.take(*net.bridges[0].request(5, item(ACK, 12, timing)))
    [span] = net.core.gateways[int(A, 16)].others.busy(net.now)
    assert span == pytest.approx((30, 30 + ACK_SECONDS))


def test_a_server_that_needs_it_all_gets_it_and_health_says_so(net):
    gateway = net.core.gateways[int(A, 16)]
    for _ in range(60):
        answer_an_uplink(net, first_window_hz=915_000_000)
        net.play(1, 10_000)
    assert gateway.problem.startswith("other networks' packets leave us 0.0%")
    net.play(400, 10_000)
    assert gateway.problem is None


def test_frames_that_exceed_the_cap_are_refused_and_plan_keeps_within_it():
    net = Testbed(Bridge(Forwarder(A)), sf=9, max_duty=0.05)
    with pytest.raises(InputError, match=r"--max-duty allows 5%; --round-ms 13600 would fit"):
        net.play(1, 7500, 872)
    found = plan(preset="lora-tuned", scheme="ribbon", devices=2000, max_duty=0.05)
    assert 0.048 < found.downlink_duty_cycle <= 0.05
    assert "--max-duty 0.05" in found.setup.gateway
    net = Testbed(bridge := Bridge(Forwarder(A)), sf=found.sf, max_duty=0.05)
    times = net.play(4_000_000 // found.round_ms, found.round_ms, found.ack_bits)
    assert len(bridge.forwarder.sent) == len(times)
    assert busiest_hour(bridge.forwarder.sent) <= 180
    with pytest.raises(InputError, match=r"max_duty: must be from 0\.001 to 0\.1"):
        plan(preset="lora-tuned", max_duty=5)


def shared_day(round_ms, uplinks_an_hour, **options):
    """Frames of 128 bytes at SF9, beside a server whose load is half as high again at noon.

    Each of its uplinks takes 0.2 s and is confirmed. A tenth can be answered only in the second
    window, which is at SF12.
    """
    net = Testbed(bridge := Bridge(Forwarder(A)), sf=9, **options)
    rng, ids, counts = random.Random(1), count(100_000), Counter()
    forwarder = bridge.forwarder

    def uplink():
        rate = uplinks_an_hour / 3600 * (1 - 0.5 * math.cos(2 * math.pi * net.now / 86_400))
        net.later(rng.expovariate(rate), uplink)
        counts["uplinks"] += 1
        deafening = [s for s in forwarder.sent[-40:] if s.start < net.now and s.end > net.now - 0.2]
        counts["uplinks lost to frames"] += any(sent.packet != ACK for sent in deafening)
        if not deafening:
            net.publish(bridge.up(b"\x80confirmed", net.now))
            context, is_far = bridge.context(net.now), rng.random() < 0.1
            windows = [
                item(ACK, 9, after(1), 868_100_000, context),
                item(ACK, 12, after(2), FRAMES_HZ, context),
            ]
            net.later(0.25, lambda: net.publish(bridge.request(next(ids), *windows[is_far:])))
            counts["downlinks"] += 1

    net.later(1, uplink)
    times = net.play(86_400_000 // round_ms, round_ms, 872) if round_ms else []
    net.wait(86_400 - net.now)
    sent = sorted(forwarder.sent)
    ours, theirs = ([one for one in sent if (one.packet == ACK) == kind] for kind in (False, True))
    delays = [one.start - LEAD - times[bisect_left(times, one.start) - 1] for one in ours]
    # Our devices send in the 85% of a round that follows its frame.
    own_uplinks = [one.end + rng.random() * 0.85 * round_ms / 1000 for one in ours]
    starts = [one.start for one in theirs]
    deaf = sum(
        theirs[bisect_left(starts, end) - 1].end > end - 0.3
        for end in own_uplinks
        if end > starts[0]
    )
    assert_apart(forwarder)
    return {
        "busiest hour": busiest_hour([one for one in sent if one.hertz == FRAMES_HZ]),
        "frames lost": 1 - len(ours) / len(times) if times else 0,
        "frames delayed": sum(delay > 0.05 for delay in delays) / max(len(times), 1),
        "our uplinks lost": deaf / max(len(own_uplinks), 1),
        "its uplinks lost": counts["uplinks lost to frames"] / counts["uplinks"],
        "its downlinks lost": 1 - len(theirs) / counts["downlinks"],
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("round_ms", "uplinks", "options", "most_lost"),
    [(13_600, 200, {"max_duty": 0.05}, 0.001), (6800, 200, {}, 0.3), (13_600, 700, {}, 0.3)],
    ids=["half of the duty cycle", "all of it", "a busy server"],
)
def test_in_a_shared_day_no_sliding_hour_exceeds_the_duty_cycle(
    round_ms, uplinks, options, most_lost
):
    alone, shared = shared_day(0, uplinks), shared_day(round_ms, uplinks, **options)
    print({name: f"{value:.4f} ({alone[name]:.4f} alone)" for name, value in shared.items()})
    assert 180 < shared["busiest hour"] <= 360
    assert shared["frames lost"] <= most_lost
    assert shared["its downlinks lost"] - alone["its downlinks lost"] < 0.1
