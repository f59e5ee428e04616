"""An agent that is too slow for its traffic."""

import pytest

from commonack_device.traffic.sources import Poisson, TopUp, divide
from tests.support import both_steps, new_fleet, new_station


def play(traffic, most_a_round):
    """The uplinks in each round, if the agent's time runs out after about this many."""
    station, fleet = new_station(scheme="bloom", ack_bits=9600), new_fleet(traffic)
    received, most_pending = [], 0
    while not fleet.finished:
        end, sent = station.deadline, 0
        while (now := fleet.deadline) < end:
            for datagram in fleet.poll(now if sent < most_a_round(len(received)) else end - 1e-3):
                station.receive(datagram)
                sent += 1
            if sent >= most_a_round(len(received)) and fleet.deadline > end - 1e-3:
                break
        closed = both_steps(station, end)
        station.frame_sent(end)
        fleet.receive(closed.frames[0], end)
        received.append(closed.received)
        most_pending = max(most_pending, fleet.pending)
    assert all(outcome.acked for outcome in fleet.take_outcomes())
    return received, most_pending, station.incidents


@pytest.mark.slow
def test_it_sends_what_it_can_and_holds_the_rest_of_the_traffic_back():
    traffic = Poisson(devices=10**5, arrivals=1000, rounds=12)
    received, most_pending, incidents = play(traffic, lambda round: 300)
    assert sum(received) == len(list(traffic.generate(1, seed=1)))
    assert min(received[2:-2]) >= 200
    assert most_pending < 2500
    assert incidents == {}


@pytest.mark.slow
def test_after_a_stall_the_traffic_goes_on_at_its_own_rate():
    traffic = Poisson(devices=10**5, arrivals=500, rounds=20)
    received, _, _ = play(traffic, lambda round: 0 if 4 <= round < 8 else 10**6)
    assert received[4:8] == [0] * 4
    assert len(received) > 22
    # Five standard deviations above the mean.
    assert 0 < max(received[14:]) < 500 + 5 * 500**0.5


@pytest.mark.parametrize(
    "traffic",
    [
        Poisson(first_device=7, devices=100, arrivals=30, rounds=5),
        TopUp(first_device=7, devices=100, senders=50, rounds=5),
    ],
)
def test_a_divided_load_is_the_same_load(traffic):
    parts = divide(traffic, 3)
    devices = [d for p in parts for d in range(p.first_device, p.first_device + p.devices)]
    assert devices == list(range(7, 107))
    load = "arrivals" if isinstance(traffic, Poisson) else "senders"
    assert [getattr(p, load) / p.devices for p in parts] == pytest.approx(
        [getattr(traffic, load) / 100] * 3
    )
