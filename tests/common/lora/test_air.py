"""The radio model by itself, against published airtimes and two other simulators."""

import math
import random
from statistics import fmean

import pytest

from commonack import InputError
from commonack.lora.air import Air
from commonack.lora.cell import Place, parse_cell
from commonack.lora.packets import airtime
from commonack.lora.regions import REGIONS
from tests.support import assert_binomial


def cell_of(spec="lora"):
    return parse_cell(spec, REGIONS["eu868"])


def share_received(cell, packets, size, rng):
    """`packets` are (time, place) pairs."""
    air, received = Air(cell, rng), 0
    for time, place in sorted(packets):
        received += len(air.take_decoded(time))
        air.send(None, place, size, time)
    received += len(air.take_decoded(1e12))
    assert received + air.losses.total() == len(packets)
    return received / len(packets)


@pytest.mark.parametrize(
    ("sf", "size", "ms"), [(7, 10, 41.216), (8, 10, 72.192), (12, 50, 2301.952), (7, 255, 399.616)]
)
def test_airtime(sf, size, ms):
    assert 1000 * airtime(sf, size) == pytest.approx(ms, abs=1e-9)


@pytest.mark.parametrize(
    ("devices", "ns3"), [(100, 0.994), (200, 0.981), (500, 0.961), (1000, 0.906), (2000, 0.830)]
)
def test_unconfirmed_packets_fare_as_in_ns3s_reference_cell(devices, ns3):
    cell, rng, shares = cell_of(), random.Random(1), []
    # Each cell is a new draw. 20,000 packets give a standard error of 0.003.
    for _ in range(20_000 // devices):
        packets = [(rng.uniform(0, 600), cell.place(rng.random())) for _ in range(devices)]
        shares.append(share_received(cell, packets, 32, rng))
    print(f"{devices} devices: {fmean(shares):.3f}")
    assert fmean(shares) == pytest.approx(ns3, abs=0.03)


@pytest.mark.parametrize(
    ("devices", "lorasim"), [(50, 0.842), (120, 0.669), (200, 0.507), (500, 0.181)]
)
def test_with_no_capture_packets_fare_as_in_lorasim(devices, lorasim):
    cell = cell_of("lora:radius_m=100,channels=1,uplink_sf=12,code_rate=8,capture_db=300")
    rng, packets, seconds = random.Random(1), [], airtime(12, 20, 8)
    for _ in range(devices):
        place, time = cell.place(rng.random()), 0
        while (time := time + rng.expovariate(1 / 1000) + seconds) < 2e7 / devices:
            packets.append((time, place))
    share = share_received(cell, packets, 20, rng)
    print(f"{devices} devices: {share:.3f}")
    assert share == pytest.approx(lorasim, abs=0.03)


@pytest.mark.parametrize(
    ("packets", "decoded", "losses"),
    [
        ([(0, 7, -100), (0, 7, -106.1)], [0], {"interference": 1}),
        ([(0, 7, -100), (0, 7, -105.9)], [], {"interference": 2}),
        ([(0, 7, -100), (0, 7, -108), (0, 7, -108)], [], {"interference": 3}),
        ([(0, 7, -100), (0.76, 7, -100)], [0, 1], {}),
        ([(0, 7, -100), (0.74, 7, -100)], [], {"interference": 2}),
        ([(0, 7, -115.9), (0, 8, -100)], [0, 1], {}),
        ([(0, 7, -116.1), (0, 8, -100)], [1], {"interference": 1}),
        ([(0, 7, -130.1), (2, 8, -130.1)], [1], {"too_weak": 1}),
    ],
    ids=[
        *("capture", "no capture", "interference adds up", "short overlap", "longer overlap"),
        *("isolated factors", "not isolated enough", "sensitivity"),
    ],
)
def test_packets_on_one_channel(packets, decoded, losses):
    """A packet is its start in airtimes of SF7, its spreading factor, and its power."""
    air = Air(cell_of("lora:channels=1"), random.Random(1))
    for number, (start, sf, dbm) in enumerate(packets):
        air.send(number, Place(sf, dbm), 20, start * airtime(7, 20))
    assert (sorted(air.take_decoded(10)), air.losses) == (decoded, losses)


def test_the_ninth_packet_at_once_finds_no_demodulator():
    air = Air(cell_of("lora:channels=128"), random.Random(2))
    for number in range(10):
        air.send(number, Place(12, -100), 20, number / 100)
    assert (air.take_decoded(10), air.losses) == (list(range(8)), {"no_demodulator": 2})


def test_a_gateway_is_deaf_while_it_sends():
    air, decoded = Air(cell_of(), random.Random(1)), []
    air.gateway_sends(1, 2)
    for start in (0.9, 0.97, 1.5, 1.98, 2.1):
        decoded += air.take_decoded(start)
        air.send(start, Place(7, -100), 20, start)
    assert (decoded + air.take_decoded(10), air.losses) == ([0.9, 2.1], {"gateway_sending": 3})


def test_a_packet_that_the_region_forbids_is_not_sent():
    air = Air(cell_of(), random.Random(1))
    assert [air.send(size, Place(12, -100), size, 0) > 0 for size in (64, 65)] == [True, False]
    assert (air.take_decoded(10), air.deadline, air.losses) == ([64], math.inf, {"too_long": 1})


def test_a_device_takes_the_lowest_spreading_factor_that_it_could_hear():
    cell = cell_of()
    assert cell.place(1).dbm == pytest.approx(14 - 7.7 - 37.6 * math.log10(6400))
    metres = (1000, 3000, 4000, 5000, 5500, 6400)
    assert [cell.place((one / 6400) ** 2).sf for one in metres] == [7, 8, 9, 10, 11, 12]
    assert (cell.frame_sf, cell_of(" LoRa:2000").frame_sf) == (12, 7)


TUNED = "lora:channels=8,gateway_dbm=27,fading_db=3,margin_db=0"


@pytest.mark.parametrize(
    ("margin", "factors"), [(0, [7, 7, 8, 9, 10]), (3, [7, 8, 9, 10, 11]), (9, [8, 10, 12, 12, 12])]
)
def test_with_a_margin_a_device_takes_the_lowest_factor_that_the_gateway_hears(margin, factors):
    # The levels are -123.5, -128.2, -131.8, -134.3 and -136.8 dBm.
    cell, metres = cell_of(f"lora:margin_db={margin}"), (2830, 3780, 4700, 5500, 6400)
    assert [cell.place_at(one).sf for one in metres] == factors


@pytest.mark.parametrize(
    ("spec", "sf"),
    [
        ("lora:gateway_dbm=27", 7),
        (TUNED, 9),
        ("lora:power_dbm=27", 7),
        ("lora:power_dbm=27,gateway_dbm=14", 12),
        ("lora:fading_db=3", 12),
    ],
)
def test_frames_go_by_the_gateways_power_and_leave_room_for_fading(spec, sf):
    assert cell_of(spec).frame_sf == sf


@pytest.mark.parametrize(("spare_db", "share"), [(0, 0.5), (3, 0.8413), (-6, 0.0228)])
def test_each_uplink_has_a_fade_of_its_own(spare_db, share):
    air, decoded, place = Air(cell_of(TUNED), random.Random(1)), 0, Place(7, -130 + spare_db)
    for second in range(10_000):
        air.send(second, place, 20, second)
        decoded += len(air.take_decoded(second + 1))
    assert_binomial(decoded, 10_000, share)
    assert air.losses == {"too_weak": 10_000 - decoded}
    assert cell_of(TUNED).chance_of(spare_db) == pytest.approx(share, abs=1e-4)


def test_fading_lets_one_of_two_equal_uplinks_capture_the_other():
    air, decoded = Air(cell_of("lora:channels=1,fading_db=3"), random.Random(1)), 0
    for second in range(5000):
        for _ in range(2):
            air.send(second, Place(7, -100), 20, second)
        decoded += len(air.take_decoded(second + 1))
    # The difference of two fades must exceed 6 dB, which is √2 of its standard deviations.
    assert_binomial(decoded, 5000, math.erfc(1))


@pytest.mark.parametrize(
    ("spec", "problem"),
    [
        ("wifi", "no radio 'wifi'"),
        ("lora:range=3", "no parameter 'range'; there are radius_m"),
        ("lora:radius_m=nan", "radius_m must be from"),
        ("lora:channels=2.5", "channels must be a whole number"),
        ("lora:uplink_sf=6", "uplink_sf must be from 7 to 12"),
        ("lora:fading_db=-1", "fading_db must be from 0 to 20"),
        ("lora:duty=10", "duty must be from 0.001 to 1"),
    ],
)
def test_a_wrong_option_is_explained(spec, problem):
    with pytest.raises(InputError, match=problem):
        cell_of(spec)
