"""A hunt for wrong predictions: each agrees with its measurement, or there is none and a reason."""

import math
from collections import Counter
from statistics import NormalDist

import pytest

from commonack_lab import report, simulate
from tests.lab.analysis.prediction import cell_draws, draws
from tests.support import json_lines

# The chance that a whole hunt fails although every prediction is right.
FALSE_ALARM = 0.01
# A draw has at most three fleets, and their total.
MOST_FIGURES = 4


def is_wrong(figures, comparisons):
    """Whether the prediction is outside the 95% interval, widened for so many comparisons."""
    widening = NormalDist().inv_cdf(1 - FALSE_ALARM / 2 / comparisons) / NormalDist().inv_cdf(0.975)
    low, high = (
        figures.failure_rate + widening * (end - figures.failure_rate) for end in figures.failure_ci
    )
    return not low <= figures.predicted_failure_rate <= high


def reason_for_none(summary):
    [reason] = [warning for warning in summary.warnings if warning.startswith("no prediction: ")]
    return reason


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "in_ci", "in_soak"),
    [(draws.draw, 12, 300), (cell_draws.draw, 4, 60)],
    ids=["links", "cells"],
)
def test_no_random_experiment_has_a_wrong_prediction(tmp_path, soak, draw, in_ci, in_soak):
    seeds = range(in_soak if soak else in_ci)
    wrong, without = [], Counter()
    for seed in seeds:
        summary = simulate(**draw(seed, tmp_path))
        if summary.predicted_failure_rate is None:
            without[reason_for_none(summary)[:80]] += 1
            continue
        for name, figures in [("total", summary), *summary.fleets.items()]:
            if figures.offered and is_wrong(figures, MOST_FIGURES * in_soak):
                wrong.append((seed, name, figures.failure_rate, figures.predicted_failure_rate))
    print(
        f"{len(seeds) - without.total()} of {len(seeds)} have a prediction; the others: {without}"
    )
    assert wrong == []
    # Two thirds must have one. A part of the hunt may fall short of that by chance.
    by_chance = 0 if soak else 2 * math.sqrt(len(seeds) * 2 / 9)
    assert without.total() <= len(seeds) / 3 + by_chance


MENDED = {
    "devices that rarely hear a frame unless they were decoded": {
        **{"decoded_gain_db": 4, "downlink": "rayleigh:snr_db=-8", "uplink": "erasure:0.15"},
        **{"ack_bits": 400, "max_tx": 2, "devices": 60, "arrivals": 1, "rounds": 4000},
    },
    "a short run that starts in bursts of loss": {
        **{"downlink": "ge:p=0.03,r=0.03", "max_tx": 3},
        **{"devices": 1000, "arrivals": 50, "rounds": 100},
    },
    "devices that always have a message, and collide": {
        **{"uplink": "aloha:slots=10", "max_tx": 5, "devices": 8, "arrivals": 5, "rounds": 1000},
    },
}
REFUSED = {
    "wait long for their first frame": {
        **{"downlink": "ge:p=0.01,r=0.01", "max_tx": 3},
        **{"devices": 500, "arrivals": 20, "rounds": 100},
    },
    "a full frame leaves out come back together": {
        **{"scheme": "enum", "ack_bits": 64, "downlink": "erasure:0.2", "max_tx": 5},
        **{"devices": 74, "arrivals": 1.2, "rounds": 100},
    },
    "from its number of --senders": {
        **{"scheme": "concat", "ack_bits": 64, "uplink": "erasure:0.1", "max_tx": 8},
        **{"devices": 100, "senders": 3, "rounds": 100},
    },
    "collide again and again": {"uplink": "aloha:slots=9", "arrivals": 3, "max_tx": 8},
}


@pytest.mark.parametrize("case", MENDED)
def test_the_prediction_follows(case):
    summary = simulate(**MENDED[case], seed=1)
    assert not is_wrong(summary, len(MENDED))
    # The interval would exclude an error by a factor of two.
    assert summary.failure_ci[1] < 1.6 * summary.failure_rate


@pytest.mark.parametrize("reason", REFUSED)
def test_there_is_no_prediction_if(reason):
    summary = simulate(**REFUSED[reason], seed=1)
    assert summary.predicted_failure_rate is None
    assert reason in reason_for_none(summary)


def test_there_is_no_prediction_if_an_agents_log_is_left_out(tmp_path):
    fleet = {"devices": 200, "arrivals": 20}
    log, options = tmp_path / "log", {"uplink": "erasure:0.2", "ack_bits": 200, "rounds": 30}
    assert simulate(
        fleets={"a": fleet, "b": fleet}, log=log, seed=1, **options
    ).predicted_failure_rate
    lines = log.read_bytes().splitlines(keepends=True)
    [*_, last] = (record["source"] for record in json_lines(b"".join(lines)) if "fleet" in record)
    log.write_bytes(b"".join(line for line in lines if last.encode() not in line))
    summary = report(log)
    assert list(summary.fleets) == ["a"]
    assert summary.fleets["a"].predicted_failure_rate is None
    assert "the devices' logs lack many messages" in reason_for_none(summary)
