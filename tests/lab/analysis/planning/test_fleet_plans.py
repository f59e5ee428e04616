"""Plans for several fleets, which serve the one that fares worst."""

import shlex

import pytest

from commonack.errors import InputError
from commonack_lab import plan, simulate
from tests.support import ROOT, assert_binomial, commonack, json_lines

NEAR = {"devices": 2000, "arrivals": 20, "uplink": "erasure:0.02", "downlink": "erasure:0.02"}
FAR = {"devices": 500, "arrivals": 5, "uplink": "erasure:0.4", "downlink": "erasure:0.3"}
FLEETS = {"near": NEAR, "far": FAR, "alarms": FAR | {"arrivals": 2, "max_tx": 7}}


def plan_of(fleets=FLEETS, **options):
    return plan(scheme="ribbon", fleets=fleets, **options)


def failures(found):
    return {name: fleet.predicted_failure_rate for name, fleet in found.fleets.items()}


def test_each_fleet_measures_what_the_plan_says():
    found = plan_of(target_failure=0.15)
    assert [fleet.max_tx for fleet in found.fleets.values()] == [found.max_tx, found.max_tx, 7]
    run = simulate(fleets=FLEETS, ack_bits=found.ack_bits, max_tx=found.max_tx, rounds=300, seed=1)
    for name, fleet in run.fleets.items():
        failed = fleet.offered - fleet.succeeded
        assert_binomial(failed, fleet.offered, failures(found)[name], slack=0.05)
    assert run.predicted_failure_rate == pytest.approx(found.predicted_failure_rate, rel=0.05)
    assert run.uplinks / run.offered == pytest.approx(found.uplinks_per_message, rel=0.03)


def test_a_target_is_met_by_the_worst_fleet_where_a_plan_by_the_mean_would_miss_it():
    found = plan_of(target_failure=0.05)
    assert found.meets_target
    assert max(failures(found).values()) <= 0.05
    for less in ({"max_tx": found.max_tx - 1}, {"ack_bits": found.ack_bits - 8}):
        by_the_mean = plan_of(**{"max_tx": found.max_tx, "target_failure": 0.05} | less)
        assert by_the_mean.predicted_failure_rate < 0.05 < failures(by_the_mean)["far"]
        assert by_the_mean.meets_target is False
        assert by_the_mean.reason.startswith("in the fleet far, ")


def test_b_is_the_best_for_the_worst_fleet_and_not_for_the_mean():
    fleets = {
        "many": {"arrivals": 50, "uplink": "erasure:0.2"},
        "weak": {"arrivals": 1, "uplink": "erasure:0.1", "downlink": "rayleigh:snr_db=-6"},
    }
    found = plan_of(fleets)
    shorter, longer = (plan_of(fleets, ack_bits=found.ack_bits + step) for step in (-32, 32))
    worst = [max(failures(one).values()) for one in (shorter, found, longer)]
    assert worst[0] > worst[1] < worst[2]
    assert longer.predicted_failure_rate < found.predicted_failure_rate


def test_a_fleet_whose_own_l_misses_the_target_is_named_and_the_others_still_meet_it():
    found = plan_of(FLEETS | {"alarms": FAR | {"max_tx": 2}}, target_failure=0.05)
    assert found.reason.startswith("in the fleet alarms, ")
    assert found.reason.endswith("its own max_tx is fixed")
    assert failures(found)["far"] < 0.05


def test_only_the_fleet_with_repair_has_its_empty_uplinks_and_no_false_acks():
    mended = FAR | {"repair": True, "confirm_after": 0}
    plain, repair = plan_of({"plain": FAR, "repair": mended}, ack_bits=400).fleets.values()
    assert repair.false_ack_rate == 0 < plain.false_ack_rate
    assert repair.uplinks_per_message > 1.3 * plain.uplinks_per_message


def test_two_like_fleets_get_the_plan_of_one_of_twice_the_size():
    crowd = {"uplink": "aloha:slots=50", "barring": True, "downlink": "erasure:0.1"}
    half = {"devices": 1000, "arrivals": 20}
    two, one = plan_of({"a": half, "b": half}, **crowd), plan_of(None, arrivals=40, **crowd)
    assert (two.ack_bits, two.warnings, one.fleets) == (one.ack_bits, one.warnings, {})
    assert failures(two)["a"] == pytest.approx(one.predicted_failure_rate, rel=0.01)


def test_auto_plans_for_each_fleets_own_l():
    run = simulate(fleets=FLEETS, ack_bits="auto", max_tx=3, rounds=3, seed=1)
    assert run.ack_bits == plan_of(max_tx=3).ack_bits


def test_the_printed_command_repeats_the_plan(tmp_path):
    scenario = tmp_path / "fleets.toml"
    lines = ["version = 1"]
    for name, table in FLEETS.items():
        lines += [f"[fleets.{name}]", *(f"{key} = {value!r}" for key, value in table.items())]
    scenario.write_text("\n".join(lines))
    options = "--scenario", scenario, "--scheme", "ribbon", "--target-failure", 0.05
    table = commonack("plan", *options).stdout
    assert all(f"{name}: failure" in table for name in FLEETS)
    _, _, *repeated = shlex.split(table.splitlines()[-1])
    [again] = json_lines(commonack("plan", *repeated, "--json").stdout)
    found = plan_of(target_failure=0.05)
    assert again["fleets"]["far"]["predicted_failure_rate"] == failures(found)["far"]
    # No flag can say what a program gave as `fleets`.
    assert found.command == ""


@pytest.mark.parametrize(
    ("fleet", "message"),
    [
        ({"traffic": ROOT / "examples/traffic.csv"}, "a traffic file only if it has no other"),
        ({"devices": 10, "period": 0.3}, "in the fleet odd, --period leaves no time for 5"),
    ],
)
def test_what_has_no_safe_plan_is_refused(fleet, message):
    with pytest.raises(InputError, match=message):
        plan_of({"near": NEAR, "odd": fleet})


def test_a_plan_whose_devices_wait_long_for_a_frame_is_made_but_called_rough():
    weak = {"devices": 60, "arrivals": 1, "downlink": "rayleigh:snr_db=-8"}
    found = plan_of({"near": NEAR, "weak": weak}, decoded_gain_db=4, ack_bits=400, max_tx=2)
    [warning] = found.warnings
    assert warning.startswith("in the fleet weak, the figures are rough")
