"""Whole bursts in the simulator, with and without barring and backoff (docs/bursts.md).

`pytest --soak -rP tests/lab/experiments/test_bursts.py` prints the figures of that page.
"""

import itertools
import math

import pytest

from commonack.files import log
from commonack.options import paper
from commonack_device.traffic.sources import Arrival, Poisson, Replay, TopUp
from tests.support import results_of, rounds_to_drain, simulated_records

pytestmark = pytest.mark.slow


def burst(size, time=0):
    return [Arrival(time, device, b"x") for device in range(10**6, 10**6 + size)]


class Run:
    def __init__(self, arrivals, uplink, seed=1, *, barring=False, backoff=False, ack_bits=2048):
        records = simulated_records(
            Replay(sorted(arrivals)),
            seed=seed,
            station={"uplink": uplink, "ack_bits": ack_bits, "barring": barring},
            device={"downlink": "erasure:0.1", "max_tx": 8, "backoff": backoff},
        )
        [(self.summary, _)] = results_of(records)
        outcomes = [record for record in records if isinstance(record, log.MessageSettled)]
        self.rounds = [record for record in records if isinstance(record, log.RoundClosed)]
        self.undelivered = 1 - self.summary.delivered / self.summary.offered
        self.drain = rounds_to_drain([o for o in outcomes if o.message >= f"{10**6:08x}"])
        self.advice = " ".join(text for text in self.summary.warnings if "--ba" in text)
        print(
            f"{uplink}, {self.summary.offered} messages, {barring=}, {backoff=}: "
            f"{self.undelivered:.3%} undelivered, {self.summary.silent_loss} silently; drained in "
            f"{self.drain} rounds, {self.summary.barred_rounds} barred"
        )


@pytest.fixture
def seeds(soak):
    return range(1, 6 if soak else 2)


@pytest.fixture
def bursts(soak, seeds):
    """Sizes and seeds. A burst of 20,000 takes minutes, since each device acts in each round."""
    return list(itertools.product([2000, 20_000] if soak else [2000], seeds))


def test_barring_drains_a_burst_within_twice_the_fewest_rounds(bursts):
    for size, seed in bursts:
        run = Run(burst(size), "aloha:slots=200", seed, barring=True)
        assert run.undelivered < 0.005
        assert run.drain <= 2 * math.e * size / 200
        assert (run.advice, run.summary.predicted_failure_rate) == ("", None)


def test_backoff_alone_delivers_a_burst(bursts):
    for size, seed in bursts:
        run = Run(burst(size), "aloha:slots=200", seed, backoff=True)
        assert run.undelivered < 0.01
        assert run.summary.barred_rounds == 0


def test_without_either_a_burst_is_lost_and_the_summary_names_both():
    run = Run(burst(2000), "aloha:slots=200")
    assert run.undelivered > 0.99
    assert "--barring" in run.advice
    assert "--backoff" in run.advice


def steady_with_a_burst(seed):
    """80 arrivals a round for 150 rounds, and 1000 more in the 31st."""
    steady = Poisson(devices=100_000, arrivals=80, rounds=150, payload_bytes=1)
    return [*steady.generate(0.1, seed), *burst(1000, 3)]


def test_barring_brings_irsa_back_to_normal_under_steady_arrivals(seeds):
    for seed in seeds:
        run = Run(steady_with_a_burst(seed), "irsa:slots=200", seed, barring=True)
        barred = [index for index, closed in enumerate(run.rounds) if closed.send_probability < 1]
        assert 30 <= barred[0] <= barred[-1] < barred[0] + 60
        assert run.drain <= 60
        assert run.undelivered < 0.005
        after = run.rounds[barred[0] + 60 : 150]
        assert sum(r.decoded for r in after) > 0.98 * sum(r.received for r in after)


def test_without_barring_irsa_collapses_and_the_summary_names_it():
    run = Run(steady_with_a_burst(1), "irsa:slots=200")
    late = run.rounds[130:150]
    assert sum(r.decoded for r in late) < 0.5 * sum(r.received for r in late)
    assert "--barring" in run.advice


def test_an_overload_that_backoff_only_turns_into_delay_is_warned_of():
    steady = Poisson(devices=10_000, arrivals=3, rounds=150, payload_bytes=1).generate(0.1, 1)
    run = Run([*steady, *burst(30, 1)], "aloha:slots=5", backoff=True)
    assert "despite backoff; --barring" in run.advice


def test_barring_leaves_a_frame_overfull_for_two_rounds_at_most(seeds):
    plain = Run(burst(2000), "erasure:0.1", ack_bits=1024)
    assert plain.summary.silent_loss > 0.01 * 2000
    assert "--barring" in plain.advice
    for seed in seeds:
        run = Run(burst(2000), "erasure:0.1", seed, ack_bits=1024, barring=True)
        assert sum(closed.k < closed.decoded for closed in run.rounds) <= 2
        assert run.summary.silent_loss < 0.005 * 2000


def test_a_random_load_that_a_burst_would_collapse_is_warned_of_unless_it_has_barring():
    traffic = Poisson(devices=5000, arrivals=80, rounds=12)
    for barring in (False, True):
        station = {"uplink": "irsa:slots=200", "ack_bits": 2048, "barring": barring}
        [(summary, *_)] = results_of(simulated_records(traffic, station=station))
        assert summary.failure_rate == 0
        assert any("--barring" in text for text in summary.warnings) != barring


def test_at_the_paper_point_barring_changes_nothing(soak):
    traffic = TopUp(devices=10_000, senders=100 / 0.9, rounds=5000 if soak else 200)
    shared = {"max_fp": paper.MAX_FP, "airtime": paper.AIRTIME}
    station = shared | {"uplink": paper.UPLINK, "ack_bits": 688}
    device = shared | {"downlink": paper.downlink()}
    plain, barring = (
        results_of(simulated_records(traffic, station=station | {"barring": on}, device=device))[0]
        for on in (False, True)
    )
    print(plain.summary)
    assert plain.summary.false_acked > 0
    assert plain.summary == barring.summary
    assert list(plain.trial.counts.delays) == list(barring.trial.counts.delays)
