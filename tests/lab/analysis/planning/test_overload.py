"""Plans for bursts and for repair, where the least failure is not the whole cost."""

import pytest

from commonack_basestation import StationConfig
from commonack_device import DeviceConfig
from commonack_device.fleets import ExperimentFleet
from commonack_device.traffic.sources import Poisson, Replay
from commonack_lab.analysis.planning.planner import Planner
from commonack_lab.analysis.prediction.links import NoPredictionError
from commonack_lab.experiments.experiment import Experiment
from tests.lab.experiments.test_bursts import burst
from tests.support import assert_binomial, simulated_records, summaries_of

pytestmark = pytest.mark.slow

ALOHA = {"uplink": "aloha:slots=200"}


def plan_of(traffic, station, device, max_tx=5):
    fleet = ExperimentFleet(DeviceConfig(**device), traffic)
    planner = Planner(Experiment(StationConfig(**station), [fleet]))
    return planner.plan(StationConfig(**station), choose_bits=True, max_tx=max_tx)


def run_of(plan, traffic, station, device, seed=1):
    station, device = station | {"ack_bits": plan.ack_bits}, device | {"max_tx": plan.max_tx}
    return summaries_of(simulated_records(traffic, seed=seed, station=station, device=device))[0]


@pytest.mark.parametrize(
    ("station", "device"), [({}, {}), ({"barring": True}, {}), ({}, {"backoff": True})]
)
def test_a_plan_for_a_burst_never_profits_from_false_acks(station, device):
    case = Replay(burst(1000)), ALOHA | station, device
    plan = plan_of(*case)
    silent = [run_of(plan, *case, seed).silent_loss for seed in (1, 2, 3)]
    print(f"{station | device}: B = {plan.ack_bits}; silently lost in three runs: {silent}")
    assert plan.false_ack_rate < 1e-4
    assert sum(silent) < 0.001 * 3000


def test_a_file_that_would_collapse_is_warned_of_with_both_options():
    [warning] = plan_of(Replay(burst(1000)), ALOHA, {}).warnings
    assert all(word in warning for word in ("messages fail", "--barring", "--backoff"))
    assert plan_of(Replay(burst(100)), ALOHA, {}, max_tx=12).warnings == []


def test_with_barring_a_plan_has_room_for_the_rounds_in_which_a_burst_drains():
    plain, barring = (
        plan_of(Replay(burst(2000)), ALOHA | {"barring": on}, {}, max_tx=8) for on in (False, True)
    )
    assert barring.ack_bits > 4 * plain.ack_bits
    assert barring.predicted_failure_rate < 0.005 < 0.99 < plain.predicted_failure_rate
    assert ["thin out" in text for text in barring.warnings] == [True]


@pytest.mark.parametrize(
    "traffic", [Replay(burst(1000)), Poisson(devices=10_000, arrivals=80, rounds=None)]
)
def test_irsa_has_no_plan_but_still_has_the_warning(traffic):
    with pytest.raises(NoPredictionError, match="irsa has no formula") as caught:
        plan_of(traffic, {"uplink": "irsa:slots=200", "ack_bits": 2048}, {})
    assert ["--barring" in text for text in caught.value.warnings] == [True]


def test_a_plan_with_repair_counts_its_empty_uplinks_and_no_false_ack_as_a_failure():
    traffic = Poisson(devices=100_000, arrivals=14, rounds=200)
    station, device = {"uplink": "erasure:0.1"}, {"downlink": "rayleigh:snr_db=-3"}
    repair = device | {"repair": True, "confirm_after": 0}
    plain, plan = plan_of(traffic, station, device), plan_of(traffic, station, repair)
    assert plan.false_ack_rate == 0 < plain.false_ack_rate
    assert plan.uplinks_per_message > 1.5 * plain.uplinks_per_message
    # The frame also has to acknowledge the empty uplinks.
    assert plan.mean_k > 1.5 * plain.mean_k
    summary = run_of(plan, traffic, station, repair)
    print(plan, summary)
    assert summary.silent_loss == 0
    assert summary.uplinks / summary.offered == pytest.approx(plan.uplinks_per_message, rel=0.25)


def test_with_repair_a_weak_downlink_gets_a_shorter_frame_and_fewer_failures():
    traffic = Poisson(devices=1000, arrivals=90, rounds=200)
    station, device = {"uplink": "erasure:0.1"}, {"downlink": "rayleigh:snr_db=-5"}
    repair = device | {"repair": True}
    plain, plan = plan_of(traffic, station, device), plan_of(traffic, station, repair)
    assert plan.ack_bits < plain.ack_bits
    assert plan.predicted_failure_rate < plain.predicted_failure_rate / 2
    summary = run_of(plan, traffic, station, repair)
    assert_binomial(summary.gave_up, summary.offered, plan.predicted_failure_rate, slack=0.1)
