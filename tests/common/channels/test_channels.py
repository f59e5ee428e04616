import math
import statistics
from collections import Counter

import pytest

from commonack import InputError
from commonack.files.channel_option import open_channel
from tests.support import assert_binomial

PAPER = "rayleigh:snr_db=-5,antennas=64,symbols=2048"
POINTS = [(device, round) for device in range(200) for round in range(200)]


def formula(channel, device=0):
    return channel.link(device).loss(channel.bits(105, 87))


@pytest.mark.parametrize(
    ("spec", "airtime", "loss"),
    [
        ("none", "frame", 0),
        ("erasure:1", "frame", 1),
        (" Erasure: p=0.25 ", "frame", 0.25),
        (PAPER, "payload", 0.095),
        ("rayleigh:-5", "payload", 0.095),
        ("rayleigh:snr_db=3,antennas=1,symbols=840", "frame", 1 - math.exp(-1 / 10**0.3)),
        ("rayleigh:snr_db=0,symbols=1", "frame", 1),
        ("ge:p=0.3", "frame", 0.3),
        ("ge:p=0,r=0.1,1-k=0.2", "frame", 0.2),
        ("ge:p=0.1,r=0,1-H=0.7", "frame", 0.7),
    ],
)
def test_measured_loss_matches_the_formula(spec, airtime, loss):
    channel = open_channel("downlink", spec, airtime, seed=1)
    assert formula(channel) == pytest.approx(loss, abs=5e-4)
    erased = sum(channel.erases(*point, 105, 87) for point in POINTS)
    assert_binomial(erased, len(POINTS), formula(channel))


@pytest.mark.parametrize("spec", ["erasure:0.4", "rayleigh:snr_db=-5,symbols=2200"])
@pytest.mark.parametrize(
    ("direction", "seed", "device_step", "round_step"),
    [("uplink", 1, 1, 0), ("uplink", 1, 0, 1), ("downlink", 1, 0, 0), ("uplink", 2, 0, 0)],
    ids=["device", "round", "direction", "seed"],
)
def test_losses_are_independent(spec, direction, seed, device_step, round_step):
    one = open_channel("uplink", spec, "frame", 1)
    other = open_channel(direction, spec, "frame", seed)
    both = sum(
        one.erases(2 * device, 2 * round, 105, 87)
        and other.erases(2 * device + device_step, 2 * round + round_step, 105, 87)
        for device, round in POINTS
    )
    assert_binomial(both, len(POINTS), formula(one) ** 2)


@pytest.mark.parametrize("spec", [PAPER, "ge:p=0.1,r=0.2"])
def test_a_loss_does_not_depend_on_earlier_questions(spec):
    channel = open_channel("downlink", spec, "frame", 1)
    forwards = [channel.erases(*point, 105, 87) for point in POINTS[:500]]
    backwards = [channel.erases(*point, 105, 87) for point in reversed(POINTS[:500])]
    assert forwards == backwards[::-1]


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("0.1", "no channel model '0.1'"),
        ("erasure", "p is missing"),
        ("erasure:1.5", "from 0 to 1"),
        ("erasure:nan", "from 0 to 1"),
        ("erasure:10%", "not a number"),
        ("erasure:0,1", "'1' has no name"),
        ("none:1", "no parameters"),
        ("rayleigh:antennas=4", "snr_db is missing"),
        ("rayleigh:snr=4", "no parameter 'snr'"),
        ("rayleigh:snr_db=1,snr_db=2", "twice"),
        ("rayleigh:snr_db=inf", "from -100 to 100"),
        ("rayleigh:snr_db=0,antennas=1.5", "whole number"),
        ("rayleigh:snr_db=0,symbols=0", "whole number"),
        ("rayleigh:snr_db=0,spread_db=-1", "from 0 to 30"),
        ("ge:r=0.3", "p is missing"),
        ("ge:p=1,r=30", "r must be from 0 to 1"),
        ("ge:p=0.1,h=0.5", "there are p, r, 1-h, 1-k"),
        ("ge:p=0,r=0", "never changes"),
        ("aloha", "slots is missing"),
        ("aloha:slots=0.5", "whole number"),
        ("irsa:slots=7", "8 copies don't fit"),
        ("irsa:slots=100,x2=0.5,x3=0.4", "must add up to 1"),
        ("trace", "the file is missing"),
        ("trace:none.csv", "cannot read none.csv"),
        ("per-device:/", "not a regular file"),
    ],
)
def test_a_bad_model_is_explained(spec, cause):
    with pytest.raises(InputError, match=f"uplink: .*{cause}"):
        open_channel("uplink", spec, "frame")


@pytest.mark.parametrize("first_round", [5, 2**20 - 2, 2**40 - 2])
@pytest.mark.parametrize(
    ("p", "r", "bad", "good"),
    [(0.05, 0.2, 1, 0), (0.3, 0.1, 0.8, 0.1), (0.9, 0.8, 1, 0), (1, 1, 1, 0), (2e-9, 1e-9, 1, 0)],
)
@pytest.mark.slow
def test_gilbert_elliott_patterns_are_those_of_walking_the_chain(p, r, bad, good, first_round):
    channel = open_channel("uplink", f"ge:p={p},r={r},1-h={bad},1-k={good}", "frame", 1)
    rounds = [(first_round + step) % 2**40 for step in range(4)]
    devices = 2500
    seen = Counter(tuple(channel.erases(d, n, 1, 1) for n in rounds) for d in range(devices))
    for bits in range(16):
        pattern = tuple(bool(bits >> step & 1) for step in range(4))
        in_good, in_bad = r / (p + r), p / (p + r)
        for lost in pattern:
            in_good *= good if lost else 1 - good
            in_bad *= bad if lost else 1 - bad
            in_good, in_bad = in_good * (1 - p) + in_bad * r, in_good * p + in_bad * (1 - r)
        assert_binomial(seen[pattern], devices, in_good + in_bad)


def test_a_spread_is_normal_in_db_and_the_same_in_both_directions():
    spec = "rayleigh:snr_db=3,spread_db=6"
    up, down = open_channel("uplink", spec, "frame", 1), open_channel("downlink", spec, "frame", 2)
    snrs = [up.link(device).snr_db for device in range(1000)]
    assert snrs == [down.link(device).snr_db for device in range(1000)]
    assert statistics.fmean(snrs) == pytest.approx(3, abs=0.1)
    assert statistics.stdev(snrs) == pytest.approx(6, abs=0.1)
    assert sum(snr < -3 for snr in snrs) == pytest.approx(159, abs=5)
    erased = sum(up.erases(*point, 105, 87) for point in POINTS)
    assert_binomial(erased, len(POINTS), statistics.fmean(formula(up, d) for d in range(200)))


def test_a_gain_raises_the_snr_of_the_same_fade():
    weak, strong = (
        open_channel("downlink", f"rayleigh:{snr},antennas=1", "frame") for snr in (-5, -2)
    )
    gained = [weak.erases(*point, 105, 87, gain_db=3) for point in POINTS[:500]]
    assert gained == [strong.erases(*point, 105, 87) for point in POINTS[:500]]
    assert sum(gained) < sum(weak.erases(*point, 105, 87) for point in POINTS[:500])
