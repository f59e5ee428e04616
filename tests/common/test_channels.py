import math

import pytest

from commonack import InputError
from commonack.channels import Channel
from tests.support import assert_binomial

PAPER = "rayleigh:snr_db=-5,antennas=64,symbols=2048"
POINTS = [(device, round) for device in range(200) for round in range(200)]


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
    ],
)
def test_measured_loss_matches_the_formula(spec, airtime, loss):
    channel = Channel("downlink", spec, airtime, seed=1)
    assert channel.loss(105, 87) == pytest.approx(loss, abs=5e-4)
    erased = sum(channel.erases(*point, 105, 87) for point in POINTS)
    assert_binomial(erased, len(POINTS), channel.loss(105, 87))


@pytest.mark.parametrize("spec", ["erasure:0.4", "rayleigh:snr_db=-5,symbols=2200"])
@pytest.mark.parametrize(
    ("direction", "seed", "device_step", "round_step"),
    [("uplink", 1, 1, 0), ("uplink", 1, 0, 1), ("downlink", 1, 0, 0), ("uplink", 2, 0, 0)],
    ids=["device", "round", "direction", "seed"],
)
def test_losses_are_independent(spec, direction, seed, device_step, round_step):
    one, other = Channel("uplink", spec, "frame", 1), Channel(direction, spec, "frame", seed)
    both = sum(
        one.erases(2 * device, 2 * round, 105, 87)
        and other.erases(2 * device + device_step, 2 * round + round_step, 105, 87)
        for device, round in POINTS
    )
    assert_binomial(both, len(POINTS), one.loss(105, 87) ** 2)


def test_a_loss_does_not_depend_on_earlier_questions():
    channel = Channel("downlink", PAPER, "frame", 1)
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
    ],
)
def test_a_bad_model_is_explained(spec, cause):
    with pytest.raises(InputError, match=f"uplink: .*{cause}"):
        Channel("uplink", spec, "frame")
