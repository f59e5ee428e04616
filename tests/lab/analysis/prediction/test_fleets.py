"""Each fleet's measured failure, beside the paper's formula and its prediction."""

import tomllib

import pytest

from commonack_lab import run, simulate, theory
from tests.support import ROOT, assert_binomial

EXAMPLE = ROOT / "examples/three-fleets.toml"


def failures(fleet):
    return fleet.offered - fleet.succeeded


@pytest.mark.parametrize("call", [simulate, pytest.param(run, marks=pytest.mark.live)])
def test_three_unlike_fleets_fail_as_the_paper_says(call):
    scenario = tomllib.loads(EXAMPLE.read_text())
    rounds = {"rounds": 600} if call is simulate else {"rounds": 100, "round_ms": 100}
    summary = call(scenario=EXAMPLE, seed=1, **rounds)
    assert list(summary.fleets) == list(scenario["fleets"])
    for name, table in scenario["fleets"].items():
        options, fleet = scenario | table, summary.fleets[name]
        ul, dl = (float(options[way].removeprefix("erasure:")) for way in ("uplink", "downlink"))
        expected = theory.failure_probability(ul=ul, dl=dl, max_tx=options["max_tx"])
        assert fleet.predicted_failure_rate == pytest.approx(expected, rel=0.02, abs=1e-4)
        assert_binomial(failures(fleet), fleet.offered, expected)
    assert not [warning for warning in summary.warnings if "prediction" in warning]


@pytest.mark.parametrize(
    "shared", [{"ack_bits": 240}, {"uplink": "aloha:slots=150"}], ids=["frame", "slots"]
)
def test_a_noisy_fleet_raises_a_quiet_ones_failure_as_predicted(shared):
    quiet = {"devices": 500, "arrivals": 10, "uplink": "erasure:0.25", "max_tx": 4}
    noisy = {"devices": 2000, "arrivals": 50, "max_tx": 1}
    alone, beside = (
        simulate(fleets=fleets, rounds=300, seed=1, **shared).fleets["quiet"]
        for fleets in ({"quiet": quiet}, {"quiet": quiet, "noisy": noisy})
    )
    for fleet in (alone, beside):
        assert_binomial(failures(fleet), fleet.offered, fleet.predicted_failure_rate)
    assert beside.failure_ci[0] > alone.failure_ci[1]
    assert beside.predicted_failure_rate > 3 * alone.predicted_failure_rate


def test_like_fleets_are_predicted_as_one():
    options = {
        "uplink": "aloha:slots=200",
        "downlink": "erasure:0.2",
        "ack_bits": 200,
        "rounds": 20,
    }
    whole = simulate(devices=900, arrivals=30, seed=1, **options)
    parts = {"a": {"devices": 300, "arrivals": 10}, "b": {"devices": 600, "arrivals": 20}}
    split = simulate(fleets=parts, seed=1, **options)
    predicted = [one.predicted_failure_rate for one in (split, *split.fleets.values())]
    assert predicted == pytest.approx([whole.predicted_failure_rate] * 3, rel=1e-4)
