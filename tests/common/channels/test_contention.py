import math

import pytest

from commonack import InputError
from commonack.files.channel_option import open_channel
from tests.support import assert_binomial, both_steps, new_station, uplink


def decoded(spec, senders, rounds):
    channel = open_channel("uplink", spec, "frame", seed=1)
    datagrams = [(device, 55, 32) for device in range(senders)]
    return sum(sum(channel.receive(datagrams, round).decoded) for round in range(rounds))


def test_aloha_peaks_near_one_over_e_at_a_load_of_one():
    slots, rounds = 200, 200
    throughput = {}
    for senders in (50, 100, 200, 300, 400):
        count = decoded(f"aloha:slots={slots}", senders, rounds)
        # Counted by slot, since the uplinks of a collision are lost together.
        alone = senders / slots * (1 - 1 / slots) ** (senders - 1)
        assert_binomial(count, slots * rounds, alone)
        throughput[senders] = count / slots / rounds
    assert max(throughput, key=throughput.get) == 200
    assert_binomial(throughput[200] * slots * rounds, slots * rounds, 1 / math.e)


@pytest.mark.parametrize("spec", ["irsa:slots=10000", "irsa:slots=10000,x8=0.22,x2=0.5,x3=0.28"])
@pytest.mark.slow
def test_irsa_decodes_nearly_all_below_its_threshold_and_collapses_above(spec):
    assert decoded(spec, 9000, 3) > 0.99 * 9000 * 3
    assert decoded(spec, 9700, 3) < 0.5 * 9700 * 3


def test_cancellation_beats_no_cancellation_and_one_copy_is_aloha():
    assert decoded("irsa:200,x2=1", 80, 200) > 0.9 * 80 * 200
    assert_binomial(decoded("irsa:200,x1=1", 80, 200), 200 * 200, 0.4 * (1 - 1 / 200) ** 79)


@pytest.mark.parametrize("spec", ["aloha:slots=1", "irsa:slots=2,x2=1"])
def test_a_station_decides_at_the_end_of_the_round(spec):
    station = new_station(uplink=spec)
    counts = []
    for round, senders in enumerate([1, 2, 0], 100):
        for device in range(senders):
            station.receive(uplink(device, round, round))
        closed = both_steps(station)
        counts.append((closed.received, closed.k, len(closed.messages)))
    assert counts == [(1, 1, 1), (2, 0, 0), (0, 0, 0)]


@pytest.mark.parametrize("spec", ["aloha:200", "irsa:200"])
def test_the_downlink_has_no_contention(spec):
    with pytest.raises(InputError, match=r"downlink: .* is for the uplink"):
        open_channel("downlink", spec, "frame")
