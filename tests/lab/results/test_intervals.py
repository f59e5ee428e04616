"""The 95% interval: it holds the truth as often as it should, and is not needlessly wide."""

from statistics import fmean, stdev

import pytest

from commonack_device.traffic.sources import Arrival, Poisson, Replay
from commonack_lab.results.intervals import binomial_interval
from commonack_lab.results.summary_rows import SECTIONS
from commonack_lab.results.trial_prediction import Prediction
from tests.support import simulated_records, summaries_of

LISTS = {"scheme": "concat", "ack_bits": 320}
# Each has about 500 messages: (devices, arrivals, rounds), and the station's and devices' settings.
CASES = {
    "bursts of loss": ((10, 5, 100), {"uplink": "ge:p=0.01,r=0.05"}, {}),
    "10 places for 9 arrivals": ((1000, 9, 56), LISTS, {}),
    "likewise with losses": (
        (1000, 9, 56),
        LISTS | {"uplink": "erasure:0.1"},
        {"downlink": "erasure:0.1"},
    ),
    "aloha near capacity": ((1000, 7, 72), {"uplink": "aloha:slots=20"}, {}),
    "independent losses": ((1000, 10, 50), {"uplink": "erasure:0.4"}, {"max_tx": 3}),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_the_interval_holds_the_truth_in_90_of_100_seeds_and_is_not_twice_too_wide(
    name, soak, monkeypatch
):
    # The prediction takes a third of the time, and the interval doesn't depend on it.
    nothing = Prediction(None, {}, [])
    monkeypatch.setattr("commonack_lab.results.summary.predict_trial", lambda trial: nothing)
    (devices, arrivals, rounds), station, device = CASES[name]
    traffic = Poisson(devices=devices, arrivals=arrivals, rounds=rounds)
    # These are not the seeds from which the interval's one constant was chosen.
    runs = [
        summaries_of(simulated_records(traffic, seed=1000 + n, station=station, device=device))[0]
        for n in range(500 if soak else 100)
    ]
    truth = 1 - sum(s.succeeded for s in runs) / sum(s.offered for s in runs)
    held = fmean(s.failure_ci[0] <= truth <= s.failure_ci[1] for s in runs)
    independent = [binomial_interval(s.offered - s.succeeded, s.offered) for s in runs]
    needed = 2 * 1.96 * stdev(s.failure_rate for s in runs)
    width = fmean(high - low for low, high in (s.failure_ci for s in runs)) / needed
    held_if_independent = fmean(low <= truth <= high for low, high in independent)
    print(
        f"{name}: {held:.1%} held, {width:.2f} times as wide; binomial: {held_if_independent:.1%}"
    )
    assert held >= 0.9
    assert width <= 2


@pytest.mark.parametrize(
    "traffic",
    [
        Poisson(devices=1000, arrivals=50, rounds=3),
        Replay([Arrival(0, n, b"") for n in range(300)] + [Arrival(t, 1, b"") for t in range(15)]),
    ],
    ids=["few rounds", "nearly all in one round"],
)
def test_a_run_that_is_too_short_says_so_and_claims_nothing(traffic):
    [summary] = summaries_of(simulated_records(traffic, station={"ack_bits": 4096}))
    assert summary.failure_ci == (0, 1)
    assert ["too short for an interval" in text for text in summary.warnings] == [True]
    assert SECTIONS[0]["  95% interval"](summary) == "too short"


def test_with_nothing_to_correlate_the_interval_is_the_binomial_one():
    [summary] = summaries_of(simulated_records())
    assert summary.failure_ci == binomial_interval(0, summary.offered)


def test_the_binomial_interval_is_clopper_pearson():
    assert binomial_interval(0, 100) == pytest.approx((0, 1 - 0.025**0.01))
    assert binomial_interval(100, 100) == pytest.approx((0.025**0.01, 1))
    assert binomial_interval(5, 10) == pytest.approx((0.1871, 0.8129), abs=1e-4)
