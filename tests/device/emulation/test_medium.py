"""Two unlike fleets that share one medium and one station."""

import random

import pytest

from commonack.options.device import downlink_channel
from commonack.wire.uplink import read_uplink_header
from commonack_device import DeviceConfig
from commonack_device.emulation.fleet import Fleet, new_medium
from commonack_device.traffic.sources import Poisson
from tests.support import KEY, assert_binomial, both_steps, new_station

PLAIN = {}, {"ack_bits": 128}
LORA = {"radio": "lora", "send_window": 0.85}, {"ack_bits": 360, "round_ms": 28_200}
each_medium = pytest.mark.parametrize("kind", [PLAIN, LORA], ids=["plain", "lora"])


class SharedNetwork:
    """A station and a medium. The fleets' devices are numbered from 1000, 2000 and so on."""

    def __init__(self, kind, **station):
        self.shared, settings = kind
        self.station = new_station(**settings | station)
        self.medium = new_medium(KEY, DeviceConfig(**self.shared), seed=1)
        self.fleets, self.rounds, self.delivered = [], [], set()

    def add(self, arrivals, *, rounds=40, devices=200, **settings):
        seed = len(self.fleets) + 1
        config, rng = DeviceConfig(**self.shared | settings), random.Random(seed)
        load = Poisson(first_device=1000 * seed, devices=devices, arrivals=arrivals, rounds=rounds)
        parts = self.medium, KEY, config, downlink_channel(config, seed), load
        fleet = Fleet(*parts, seed=seed, new_boot=lambda: rng.getrandbits(40))
        fleet.set_draining(on=True)
        self.fleets.append(fleet)

    def play(self, poll_until=None):
        """Each fleet's outcomes. `rounds` then has each round's senders, in order."""
        poll_until, now = poll_until or self.medium.poll_until, 0
        while not all(fleet.finished for fleet in self.fleets):
            uplinks = poll_until(now, self.station.deadline)
            self.rounds.append([read_uplink_header(uplink)[1] for uplink in uplinks])
            for uplink in uplinks:
                self.station.receive(uplink)
            now = self.station.deadline
            closed = both_steps(self.station, now)
            self.station.frame_sent(now)
            self.delivered |= {(message.device, message.seq) for message in closed.messages}
            for datagram in closed.datagrams:
                self.medium.receive(datagram, now)
        return [fleet.messages.take_outcomes() for fleet in self.fleets]


def share_acked(outcomes):
    return sum(outcome.acked for outcome in outcomes) / len(outcomes)


@each_medium
def test_each_fleet_keeps_its_own_devices_and_settings(kind):
    network = SharedNetwork(kind)
    network.add(3, max_tx=10, repair=True)
    network.add(3, max_tx=1, downlink="erasure:0.5")
    near, far = network.play()
    assert {outcome.device // 1000 for outcome in near} == {1}
    assert {outcome.device // 1000 for outcome in far} == {2}
    assert share_acked(near) == 1
    assert any(outcome.empty_uplinks for outcome in near)
    assert {outcome.transmissions for outcome in far} == {1}
    arrived = [outcome for outcome in far if (outcome.device, outcome.seq) in network.delivered]
    assert_binomial(sum(outcome.acked for outcome in arrived), len(arrived), 0.5)
    assert {(outcome.device, outcome.seq) for outcome in near} <= network.delivered


@each_medium
def test_a_bad_datagram_is_counted_once(kind):
    network = SharedNetwork(kind)
    network.add(1)
    network.add(1)
    assert network.medium.receive(b"junk", 0) is None
    assert network.medium.incidents == {"malformed": 1}


@each_medium
def test_polling_at_each_deadline_gives_the_uplinks_of_poll_until_in_the_same_order(kind):
    at_once, stepwise = SharedNetwork(kind), SharedNetwork(kind)
    for network in (at_once, stepwise):
        network.add(4, rounds=10)
        network.add(4, rounds=10, backoff=True, downlink="erasure:0.3")

    def poll_in_steps(now, end):
        uplinks = []
        while (deadline := stepwise.medium.deadline) < end:
            now = max(now, deadline)
            uplinks += stepwise.medium.poll(now)
        return uplinks

    assert at_once.play() == stepwise.play(poll_in_steps)
    assert at_once.rounds == stepwise.rounds


@pytest.mark.parametrize(
    ("kind", "station"),
    [(PLAIN, {"uplink": "aloha:slots=60"}), (LORA, {})],
    ids=["slots", "air"],
)
def test_a_noisy_fleet_costs_a_quiet_one_its_uplinks(kind, station):
    delivered = []
    for noise in (0.01, 100):
        network = SharedNetwork(kind, **station)
        network.add(4, max_tx=1, rounds=25)
        network.add(noise, max_tx=1, rounds=25, devices=900)
        network.play()
        delivered.append(sum(device < 2000 for device, _ in network.delivered))
    assert delivered[1] < 0.8 * delivered[0]


def test_rounds_may_be_skipped_only_until_either_fleet_has_a_message():
    network = SharedNetwork(PLAIN)
    network.add(0.001, rounds=10**6)
    network.add(0.01, rounds=10**6)
    network.medium.receive(both_steps(network.station).frames[0], 0)
    first, second = (fleet.idle_until for fleet in network.fleets)
    assert 0 < network.medium.idle_until == min(first, second) < max(first, second)


def test_a_cell_charges_its_gateway_once_and_meters_each_fleets_receivers():
    totals = []
    for sleepers in ([True, True], [True, False]):
        network = SharedNetwork(LORA)
        for sleep in sleepers:
            network.add(2, rounds=20, sleep=sleep)
        network.play()
        totals.append(network.medium.totals())
        # A frame takes a tenth of a round, which is all that the duty cycle allows.
        assert totals[-1].downlink_s / totals[-1].seconds == pytest.approx(0.1, abs=0.005)
        assert "duty_cycle" not in network.medium.incidents
    asleep, mixed = totals
    assert asleep.devices == mixed.devices == 400
    assert asleep.listening_s < 0.02 * 400 * asleep.seconds
    assert mixed.listening_s == pytest.approx(200 * mixed.seconds, rel=0.02)
