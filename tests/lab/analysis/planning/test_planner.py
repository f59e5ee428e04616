import re
from dataclasses import replace

import pytest

from commonack.schemes import SCHEMES
from commonack_basestation import StationConfig
from commonack_device import DeviceConfig
from commonack_device.fleets import ExperimentFleet
from commonack_device.traffic.sources import Arrival, Poisson, RandomTraffic, Replay
from commonack_lab.analysis.planning.planner import Planner, senders_for
from commonack_lab.experiments.experiment import Experiment
from tests.support import assert_binomial, simulated_records, summaries_of

WEAK = "rayleigh:snr_db=-5"


class Case:
    def __init__(self, scheme="le", arrivals=50, downlink=WEAK, *, traffic=None, gain=0, **station):
        self.station = StationConfig(**{"scheme": scheme, "uplink": "erasure:0.1"} | station)
        traffic = traffic or Poisson(devices=10_000, arrivals=arrivals, rounds=None)
        device = DeviceConfig(downlink=downlink)
        self.planner = Planner(
            Experiment(self.station, [ExperimentFleet(device, traffic)], decoded_gain_db=gain)
        )

    def plan(self, max_tx=5, target=None, bits=None):
        station = replace(self.station, ack_bits=bits) if bits else self.station
        return self.planner.plan(station, choose_bits=not bits, max_tx=max_tx, target=target)

    def failure(self, max_tx, bits):
        return self.plan(max_tx, bits=bits).predicted_failure_rate


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    "setting",
    [
        {"arrivals": 80},
        {"arrivals": 3, "downlink": "rayleigh:snr_db=-3,antennas=1,symbols=1024"},
        {"traffic": Replay([Arrival(0, device, b"") for device in range(37)])},
    ],
    ids=["steady", "sparse", "one burst"],
)
@pytest.mark.slow
def test_the_search_finds_what_trying_every_length_would(scheme, setting):
    case = Case(scheme, **setting)
    best = min(case.failure(5, bits) for bits in range(32, 900, 8))
    assert best <= case.plan().predicted_failure_rate <= best * 1.001


def test_where_no_length_is_lost_it_stops_when_more_bits_gain_nothing():
    case = Case(downlink="erasure:0.1")
    bits, floor = case.plan().ack_bits, (1 - 0.9 * 0.9) ** 5
    assert case.failure(5, bits) <= 1.001 * floor < case.failure(5, bits - 8)


@pytest.mark.parametrize(
    ("case", "target"),
    [
        ({}, 1e-3),
        ({"downlink": "erasure:0.5"}, 3e-5),
        ({"scheme": "concat", "arrivals": 10}, 1e-9),
    ],
)
def test_a_target_gets_the_smallest_l_and_then_the_smallest_b(case, target):
    case = Case(**case)
    plan = case.plan(None, target)
    assert (plan.meets_target, plan.reason) == (True, None)
    assert plan.predicted_failure_rate <= target < case.failure(plan.max_tx, plan.ack_bits - 8)
    assert case.plan(plan.max_tx - 1).predicted_failure_rate > target


def test_what_the_user_fixes_stays_fixed():
    case = Case()
    free, fixed_l, fixed_b = case.plan(None, 1e-3), case.plan(9, 1e-3), case.plan(None, 1e-3, 600)
    assert (fixed_l.max_tx, fixed_b.ack_bits) == (9, 600)
    assert fixed_l.ack_bits < free.ack_bits
    assert fixed_b.predicted_failure_rate <= 1e-3 < case.failure(fixed_b.max_tx - 1, 600)


@pytest.mark.parametrize(
    ("case", "fixed", "reason"),
    [
        ({"arrivals": 100}, {}, "falsely acknowledged.*a longer frame is lost too often"),
        ({"downlink": "none"}, {"bits": 256}, "falsely acknowledged.*--ack-bits is fixed"),
        ({"downlink": "none", "arrivals": 2000, "mtu": 32}, {}, "B can't exceed 256 segments"),
        ({"scheme": "concat"}, {}, r"K averages \d+ and a frame acknowledges at most 1\d"),
        ({"downlink": "erasure:0.5"}, {"max_tx": 3}, "50% of their frames.*--max-tx is fixed"),
        ({"uplink": "erasure:0.99", "arrivals": 1, "downlink": "none"}, {}, "L can't exceed 255"),
        ({"uplink": "ge:p=1e-9,r=1e-9", "downlink": "none"}, {}, "more transmissions don't help"),
        ({"downlink": "erasure:1"}, {}, "hear no frame"),
    ],
)
def test_a_target_out_of_reach_gets_its_reason(case, fixed, reason):
    plan = Case(**case).plan(**{"max_tx": None, "target": 1e-6} | fixed)
    assert plan.meets_target is False
    assert plan.predicted_failure_rate > 1e-6
    assert re.search(reason, plan.reason), plan.reason


@pytest.mark.parametrize(
    ("case", "plan", "warning"),
    [
        ({}, {}, None),
        ({"scheme": "concat", "arrivals": 12}, {}, None),
        ({"scheme": "concat", "arrivals": 20}, {}, "retransmissions, .* would swamp the frame"),
        ({"scheme": "concat"}, {"max_tx": 1}, "the load would swamp the frame"),
        ({"scheme": "hash", "arrivals": 100, "max_fp": 1}, {}, "false positives reach"),
        ({"uplink": "aloha:100", "downlink": "none"}, {"bits": 800}, "would swamp the uplink"),
        ({"uplink": "aloha:200"}, {"max_tx": 30}, "a burst or an outage can leave"),
        ({"uplink": "none", "downlink": "none"}, {}, "only because no uplink is lost"),
        (
            {"traffic": Poisson(devices=20, arrivals=19, rounds=None)},
            {},
            r"can start only 1\d.* of the 19",
        ),
    ],
)
def test_it_warns_of_overload_and_only_then(case, plan, warning):
    warnings = Case(**case).plan(**plan).warnings
    assert [bool(re.search(warning, text)) for text in warnings] == [True] * bool(warning), warnings


def test_the_planned_limit_keeps_a_variable_frame_from_growing_until_it_is_lost():
    case = Case(arrivals=60, hold_fp=0.01)
    unlimited, planned = case.plan(bits=9712), case.plan()
    assert "swamping the network for good" in unlimited.warnings[0]
    assert planned.warnings == []
    assert planned.mean_frame_bytes < planned.frame_bytes < 120
    assert planned.predicted_failure_rate < 1.1 * unlimited.predicted_failure_rate


@pytest.mark.parametrize("downlink", ["erasure:0.05", "rayleigh:snr_db=20"])
def test_a_load_beyond_one_datagram_is_planned_in_segments(downlink):
    plan = Case("ribbon", 5000, downlink).plan(5, 1e-4)
    assert plan.meets_target
    assert plan.segments == -(-plan.ack_bits // 9696) > 5
    assert plan.false_positive_rate == pytest.approx(2 ** (-plan.ack_bits / plan.mean_k), rel=0.2)


def test_a_gain_allows_a_longer_frame_but_not_one_that_new_devices_never_hear():
    without, gained = Case().plan(), Case(gain=10).plan()
    assert gained.ack_bits > without.ack_bits
    assert gained.predicted_failure_rate < without.predicted_failure_rate / 2
    assert Case(gain=10).failure(5, 1600) > 0.99


@pytest.mark.slow
def test_a_plan_for_a_file_is_what_its_run_measures():
    traffic = Replay([Arrival(n // 70 * 0.25, n % 3000, b"") for n in range(10_000)])
    setting = {"scheme": "bloom", "uplink": "erasure:0.3"}
    plan = Case(traffic=traffic, **setting).plan(3)
    records = simulated_records(
        traffic,
        station=setting | {"ack_bits": plan.ack_bits},
        device={"downlink": WEAK, "max_tx": 3},
    )
    [s] = summaries_of(records)
    assert s.predicted_failure_rate == pytest.approx(plan.predicted_failure_rate, rel=0.02)
    assert_binomial(s.offered - s.succeeded, s.offered, plan.predicted_failure_rate)


@pytest.mark.parametrize(
    ("uplink", "senders"),
    [("erasure:0.2", 125), ("ge:p=0.1,r=0.1", 200), ("irsa:200", 100), ("erasure:1", 2000)],
)
def test_the_senders_that_give_a_mean_k(uplink, senders):
    traffic = RandomTraffic(devices=10, rounds=1)
    assert senders_for(100, StationConfig(uplink=uplink), traffic) == senders
