"""Whole runs of the real cores, measured against the prediction."""

import pytest

from commonack_device.traffic import Arrival, Poisson, Replay
from tests.support import assert_binomial, simulated_records, summaries_of

STEADY = Poisson(devices=2000, arrivals=25, rounds=400)
BURSTS = Replay([Arrival(burst, device, b"x") for burst in range(100) for device in range(80)])
TWO_SIZES = Replay([Arrival(n / 200, n % 999, bytes(n % 2 * 40)) for n in range(8000)])
FADING = "rayleigh:snr_db=0,antennas=2,symbols=512"

CASES = {
    "le": (STEADY, {"scheme": "le", "ack_bits": 128}, {}),
    "bloom": (STEADY, {"scheme": "bloom", "ack_bits": 192}, {}),
    "hash": (STEADY, {"scheme": "hash", "ack_bits": 256}, {}),
    "concat": (STEADY, {"scheme": "concat", "ack_bits": 2048}, {}),
    "concat overloaded": (STEADY, {"scheme": "concat", "ack_bits": 640}, {}),
    "le overloaded": (STEADY, {"scheme": "le", "ack_bits": 40}, {}),
    "bloom overloaded": (STEADY, {"scheme": "bloom", "ack_bits": 64}, {}),
    "no cap": (STEADY, {"scheme": "hash", "ack_bits": 128, "max_fp": 1}, {"max_fp": 1}),
    "fading": (STEADY, {"ack_bits": 160, "uplink": FADING}, {"downlink": FADING}),
    "wide identifiers": (
        Poisson(first_device=2**32, devices=2000, arrivals=25, rounds=400),
        {"scheme": "concat", "ack_bits": 1280},
        {},
    ),
    "saturated": (Poisson(devices=20, arrivals=100, rounds=100), {"ack_bits": 48}, {}),
    "bursts": (BURSTS, {"ack_bits": 160}, {}),
    "two sizes on a fading uplink": (TWO_SIZES, {"ack_bits": 256, "uplink": FADING}, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_measured_failure_matches_the_prediction(case):
    traffic, station, device = CASES[case]
    records = simulated_records(
        traffic,
        station={"uplink": "erasure:0.25"} | station,
        device={"downlink": "erasure:0.15", "max_tx": 4} | device,
    )
    [summary] = summaries_of(records)
    assert summary.offered == summary.succeeded + summary.false_acked + summary.gave_up > 7000
    assert summary.silent_loss <= summary.false_acked
    assert (summary.warnings, summary.incidents, summary.lost_uplinks) == ([], {}, 0)
    # The prediction treats rounds as independent, which they are not quite in overload.
    failures = summary.offered - summary.succeeded
    assert_binomial(failures, summary.offered, summary.predicted_failure_rate, slack=0.03)


def test_a_seed_gives_the_same_result_and_another_seed_another():
    def result(seed):
        station = {"ack_bits": 40, "uplink": "erasure:0.3"}
        return summaries_of(simulated_records(seed=seed, station=station))

    assert result(1) == result(1) != result(2)


def test_r_rounds_of_arrivals_fill_exactly_r_rounds():
    records = simulated_records(Poisson(devices=10**5, arrivals=100, rounds=3))
    received = [record.received for record in records if hasattr(record, "received")]
    assert [count > 50 for count in received if count > 2] == [True] * 3
