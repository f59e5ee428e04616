"""Fleets in one LoRa cell: their places, their predictions and their plans."""

import re

import pytest

from commonack.errors import InputError, RunError
from commonack.lora.cell import Ring, parse_cell
from commonack.lora.regions import REGIONS
from commonack_lab import plan, report, simulate
from tests.lab.analysis.prediction.test_hunt import is_wrong, reason_for_none
from tests.support import json_lines

CELL = parse_cell("lora", REGIONS["eu868"])
NEAR, FAR = {"devices": 200, "distance_m": "0-2500"}, {"devices": 150, "distance_m": "5000-6400"}


def cell(**options):
    return simulate(**{"preset": "lora", "rounds": 20, "seed": 1} | options)


@pytest.mark.parametrize(
    ("text", "ring"),
    [(None, (0, 6400)), ("100-2500", (100, 2500)), (" 0.5 - 9 ", (0.5, 9)), (0, (0, 0))],
)
def test_a_ring_is_two_distances_or_one(text, ring):
    assert CELL.ring(text) == ring


def test_devices_lie_evenly_over_the_area_of_a_ring():
    assert [Ring(100, 700).distance(share) for share in (0, 0.5, 1)] == pytest.approx(
        [100, 500, 700]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distance_m": "far"}, "write metres, like 2500 or 1000-3000"),
        ({"distance_m": -5}, "write metres"),
        ({"distance_m": "nan"}, "write metres"),
        ({"distance_m": "300-200"}, "the shorter distance first, like 200-300"),
        ({"distance_m": 100, "preset": None}, "applies only with --radio"),
        ({"fleets": {"a": {"distance_m": 6401}}}, "fleets.a.distance_m: 6401 m is beyond"),
    ],
)
def test_a_bad_distance_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        cell(**options)


def test_only_a_fleet_whose_ring_is_out_of_reach_is_warned_of_and_fails(caplog, tmp_path):
    fleets = {"near": NEAR | {"devices": 20}, "far": {"devices": 20, "distance_m": 6000}}
    near, far = cell(fleets=fleets, sf=11, log=tmp_path / "log").fleets.values()
    assert (near.failure_rate, far.failure_rate, far.predicted_failure_rate) == (0, 1, 1)
    [warning] = [text for text in caplog.messages if "will fail" in text]
    assert re.search(r"the fleet far .* reach 5,7\d\d m of its 6,000", warning)
    assert report(tmp_path / "log").fleets["far"].predicted_failure_rate == 1
    with pytest.raises(RunError, match="no plan for this cell: in the fleet far, frames at SF11"):
        plan(preset="lora", fleets=fleets, sf=11)


def test_a_log_has_the_distance_only_if_it_is_set(tmp_path):
    cell(fleets={"a": {"distance_m": 50}, "b": {}}, devices=5, log=tmp_path / "log")
    a, b = (one for one in json_lines((tmp_path / "log").read_text()) if "sleep" in one)
    assert (a["distance_m"], "distance_m" in b) == ("50", False)


def test_a_noisy_fleet_near_the_gateway_raises_a_far_fleets_failure_as_predicted():
    far = {"devices": 60, "distance_m": "4000-5000", "max_tx": 1}
    noisy = {"devices": 60, "distance_m": "50-200", "period": 60, "max_tx": 1, "payload_bytes": 200}
    options = {"radio": "lora:channels=1,duty=0.1", "rounds": 120}
    alone, beside = (
        cell(fleets=fleets, **options) for fleets in ({"far": far}, {"far": far, "noisy": noisy})
    )
    assert beside.fleets["far"].failure_ci[0] > 2 * alone.fleets["far"].failure_ci[1]
    for figures in (alone.fleets["far"], *beside.fleets.values()):
        assert not is_wrong(figures, 3)


def test_the_prediction_follows_a_debt_that_builds_up_over_the_run():
    # Each uplink costs 263 s of the duty cycle, and a message comes every 200 s.
    options = {"devices": 40, "distance_m": 6000, "period": 200, "max_tx": 1}
    short, long = (cell(radio="lora:channels=64", rounds=n, **options) for n in (25, 300))
    assert not is_wrong(short, 2)
    assert not is_wrong(long, 2)
    assert short.failure_ci[1] < long.failure_ci[0]


def test_a_hundred_like_fleets_have_the_prediction_of_one():
    fleets = {f"f{n}": {"devices": 3} for n in range(100)}
    ring = {"distance_m": "3000-4000", "max_tx": 1, "rounds": 22}
    many, one = cell(fleets=fleets, **ring), cell(devices=300, **ring)
    assert many.predicted_failure_rate == pytest.approx(one.predicted_failure_rate)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"devices": 900, "rounds": 30}, "too short for the cell's retransmissions to settle"),
        ({"devices": 600, "radio": "lora:uplink_sf=12,channels=1"}, "would collide"),
        ({"devices": 10, "sf": 11, "rounds": 200}, "where a few devices happen to lie"),
        ({"fleets": {"a": NEAR, "b": FAR | {"rounds": 5}}}, "fleets with the same --rounds"),
        ({"fleets": {"a": NEAR, "b": {"arrivals": 1}}}, "only for --period"),
        ({"devices": 20, "uplink": "aloha:slots=50"}, "aloha has no formula together with"),
    ],
)
def test_a_cell_has_no_prediction_if(options, reason):
    summary = cell(**options)
    assert summary.predicted_failure_rate is None
    assert reason in reason_for_none(summary)


def test_fleets_in_different_processes_have_no_prediction(tmp_path):
    log = tmp_path / "log"
    assert cell(fleets={"a": NEAR, "b": NEAR}, log=log).predicted_failure_rate is not None
    log.write_text(re.sub(r'"process":"\w+"', '"process":"other"', log.read_text(), count=1))
    assert "don't share the air" in reason_for_none(report(log))


def test_a_plan_for_a_cell_meets_its_target_for_the_worst_fleet():
    alarms = FAR | {"devices": 30, "max_tx": 6, "uplink": "erasure:0.2"}
    options = {"preset": "lora", "fleets": {"near": NEAR, "far": FAR, "alarms": alarms}}
    found = plan(scheme="ribbon", target_failure=0.06, **options)
    assert [fleet.max_tx for fleet in found.fleets.values()] == [found.max_tx, found.max_tx, 6]
    assert max(fleet.predicted_failure_rate for fleet in found.fleets.values()) <= 0.06
    fewer = plan(scheme="ribbon", target_failure=0.06, max_tx=found.max_tx - 1, **options)
    assert fewer.reason.startswith("in the fleet far, ")
    chosen = {name: getattr(found, name) for name in ("ack_bits", "max_tx", "round_ms", "sf")}
    for name, measured in cell(**options, **chosen, rounds=200).fleets.items():
        measured.predicted_failure_rate = found.fleets[name].predicted_failure_rate
        assert not is_wrong(measured, 3)


def test_a_plan_takes_the_lowest_spreading_factor_that_the_farthest_ring_hears():
    assert plan(preset="lora", scheme="ribbon", ack_bits=360, fleets={"near": NEAR}).sf == 7
