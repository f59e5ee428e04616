"""Whole runs of the real cores, measured against the prediction."""

import statistics
from pathlib import Path

import pytest

from commonack.files import log
from commonack_device.traffic.sources import Arrival, Poisson, Replay, TopUp, divide
from tests.support import HASHING, assert_binomial, simulated_records, summaries_of

pytestmark = pytest.mark.slow

STEADY = Poisson(devices=2000, arrivals=25, rounds=400)
BURSTS = Replay([Arrival(burst, device, b"x") for burst in range(100) for device in range(80)])
TWO_SIZES = Replay([Arrival(n / 200, n % 999, bytes(n % 2 * 40)) for n in range(8000)])
CROWDED = Poisson(devices=100, arrivals=20, rounds=800)
BURSTY = "ge:p=0.03,r=0.15,1-h=0.9,1-k=0.05"
SPREAD = "rayleigh:snr_db=3,spread_db=4,antennas=4,symbols=1024"
NARROW = "rayleigh:snr_db=-5,symbols=900"
FILES = {
    "trace.csv": "lost\n" + "\n".join("0" * 40 + "1" * 12 + "0010" * 10 + "11011"),
    "links.csv": "device,loss\n" + "".join(f"{n + 1},{(n / 100) ** 2}\n" for n in range(100)),
}
FADING = "rayleigh:snr_db=0,antennas=2,symbols=512"

CASES = {
    "ribbon": (STEADY, {"scheme": "ribbon", "ack_bits": 128}, {}),
    "ribbon overloaded": (STEADY, {"scheme": "ribbon", "ack_bits": 40}, {}),
    "segments": (STEADY, {"ack_bits": 200, "mtu": 32}, {"downlink": "rayleigh:-5,symbols=680"}),
    "segments overloaded": (STEADY, {"scheme": "concat", "ack_bits": 768, "mtu": 32}, {}),
    "segments with a held rate": (STEADY, {"ack_bits": 600, "mtu": 40, "hold_fp": 0.1}, {}),
    "segments, topped up": (
        TopUp(devices=2000, senders=40, rounds=500),
        {"scheme": "bloom", "ack_bits": 200, "mtu": 32},
        {},
    ),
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
    "enum overloaded": (STEADY, {"scheme": "enum", "ack_bits": 640}, {}),
    "held rate": (STEADY, {"hold_fp": 0.05, "ack_bits": 184}, {"downlink": NARROW}),
    "held rate overloaded": (STEADY, {"scheme": "bloom", "hold_fp": 0.05, "ack_bits": 160}, {}),
    "top-up": (TopUp(devices=2000, senders=40, rounds=500), {"ack_bits": 128}, {}),
    "bursty": (CROWDED, {"ack_bits": 128, "uplink": BURSTY}, {"downlink": BURSTY}),
    "bursty top-up": (
        TopUp(devices=80, senders=30, rounds=800),
        {"ack_bits": 128, "uplink": BURSTY},
        {"downlink": BURSTY},
    ),
    "bursty file": (TWO_SIZES, {"ack_bits": 256}, {"downlink": BURSTY}),
    "trace": (CROWDED, {"ack_bits": 128, "uplink": "trace:trace.csv"}, {"downlink": BURSTY}),
    "per-device": (CROWDED, {"uplink": "per-device:links.csv"}, {"downlink": "trace:trace.csv"}),
    "spread": (STEADY, {"ack_bits": 160, "uplink": SPREAD}, {"downlink": SPREAD}),
    "aloha": (STEADY, {"ack_bits": 256, "uplink": "aloha:slots=100"}, {}),
    "aloha with few slots": (
        Poisson(devices=2000, arrivals=6, rounds=2000),
        {"uplink": "aloha:slots=20"},
        {"downlink": "none"},
    ),
}


@pytest.fixture(autouse=True)
def _channel_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)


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
    assert (summary.incidents, summary.lost_uplinks) == ({}, 0)
    assert [text for text in summary.warnings if not text.startswith("overload made")] == []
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


def test_a_gain_towards_decoded_devices_beats_the_same_gain_for_all():
    def summary(snr_db, gain_db):
        records = simulated_records(
            STEADY,
            station={"ack_bits": 96, "uplink": "erasure:0.3"},
            device={"downlink": f"rayleigh:snr_db={snr_db},symbols=1000", "max_tx": 8},
            gain_db=gain_db,
        )
        [s] = summaries_of(records)
        assert_binomial(s.offered - s.succeeded, s.offered, s.predicted_failure_rate)
        return s

    assert summary(-8, 3).false_acked < 0.6 * summary(-5, 0).false_acked


@pytest.mark.parametrize("scheme", ["bloom", "concat"])
def test_topping_up_keeps_k_poisson_whatever_is_retransmitted(scheme):
    rounds = 800
    records = simulated_records(
        TopUp(devices=500, senders=50, rounds=rounds),
        station={"scheme": scheme, "ack_bits": 512, "uplink": "erasure:0.2"},
        device={"downlink": "erasure:0.2", "max_tx": 3},
    )
    ks = [r.decoded for r in records if isinstance(r, log.RoundClosed) and r.received]
    assert len(ks) == rounds + 2
    ks = ks[:rounds]
    # Four standard errors of a Poisson sample's mean, variance and correlation.
    assert statistics.fmean(ks) == pytest.approx(40, abs=4 * (40 / rounds) ** 0.5)
    assert statistics.variance(ks) == pytest.approx(40, abs=4 * 40 * (2 / rounds) ** 0.5)
    assert abs(statistics.correlation(ks[1:], ks[:-1])) < 4 / rounds**0.5


def test_frames_that_hold_a_rate_are_measured_as_they_were_sent():
    station = {"scheme": "le", "hold_fp": 0.04, "uplink": "erasure:0.5"}
    records = simulated_records(STEADY, station=station, device={"max_tx": 1})
    [s] = summaries_of(records)
    rounds = [r for r in records if isinstance(r, log.RoundClosed) and r.received]
    assert all(r.bits == max(-(-5 * r.k // 8), 1) * 8 for r in rounds)
    assert s.mean_frame_bytes == pytest.approx(
        18 + statistics.fmean(r.bits for r in rounds) / 8, 1e-3
    )
    assert 0.02 < s.false_acked / (s.offered - s.delivered) < 0.04


@pytest.mark.parametrize(
    ("traffic", "uplink", "cause"),
    [
        (None, "irsa:slots=30", "irsa has no formula"),
        (Replay([Arrival(0, 1, b"")] * 50), BURSTY, "98% of the messages follow straight on"),
    ],
)
def test_without_a_formula_the_summary_says_so(traffic, uplink, cause):
    [summary] = summaries_of(simulated_records(traffic, station={"uplink": uplink}))
    assert summary.predicted_failure_rate is None
    assert summary.failure_rate is not None
    assert cause in summary.warnings[-1]


@pytest.mark.parametrize("content", [None, "lost\n1\n", "private text"])
def test_a_log_is_not_predicted_from_a_file_that_has_gone_or_changed(content):
    records = simulated_records(device={"downlink": "trace:trace.csv"})
    assert summaries_of(records)[0].predicted_failure_rate > 0
    Path("trace.csv").write_text(content) if content else Path("trace.csv").unlink()
    [summary] = summaries_of(records)
    assert summary.predicted_failure_rate is None
    assert summary.warnings == [
        "no prediction: the downlink's file trace.csv is not here, or has changed since the run"
    ]


def test_frames_that_grow_until_they_are_lost_are_warned_of():
    station = {"scheme": "le", "hold_fp": 0.05, "uplink": "erasure:0.25"}
    records = simulated_records(STEADY, station=station, device={"downlink": NARROW, "max_tx": 4})
    [summary] = summaries_of(records)
    collapse, no_prediction = summary.warnings
    assert "swamping the network for good" in collapse
    assert "may tip the network into congestion" in no_prediction
    assert summary.predicted_failure_rate is None


def test_agents_of_unequal_size_are_predicted_as_one_load():
    runs = [
        simulated_records(part, seed=seed, station={"uplink": BURSTY})
        for seed, part in enumerate(divide(Poisson(devices=101, arrivals=30, rounds=200), 2))
    ]
    [s] = summaries_of(runs[0] + runs[1])
    assert_binomial(s.offered - s.succeeded, s.offered, s.predicted_failure_rate)


def test_devices_that_a_file_lacks_are_counted():
    traffic = Replay([Arrival(0, device, b"") for device in range(98, 104)])
    [summary] = summaries_of(simulated_records(traffic, station={"uplink": "per-device:links.csv"}))
    assert summary.warnings[-1] == "devices that the uplink's file lacks, which borrow a row: 3"


def test_devices_that_never_hear_a_frame_count_as_failed():
    Path("deaf.csv").write_text("device,loss\n1,1\n2,0\n3,0.5\n4,0.5\n")
    traffic = Poisson(devices=400, arrivals=10, rounds=300)
    [s] = summaries_of(simulated_records(traffic, device={"downlink": "per-device:deaf.csv"}))
    assert s.predicted_failure_rate == pytest.approx(0.25 + 0.5**6, abs=0.03)
    assert_binomial(s.offered - s.succeeded, s.offered, s.predicted_failure_rate)


@pytest.mark.parametrize("scheme", HASHING)
def test_with_repair_nothing_is_lost_silently_even_at_an_fp_of_a_fifth(scheme):
    traffic = Poisson(devices=40, arrivals=15, rounds=200)
    station = {"scheme": scheme, "hold_fp": 0.2, "uplink": "erasure:0.1"}
    [plain], [repaired] = (
        summaries_of(simulated_records(traffic, station=station, device=device))
        for device in ({"downlink": "erasure:0.1"}, {"downlink": "erasure:0.1", "repair": True})
    )
    assert plain.silent_loss > 20
    assert (repaired.silent_loss, repaired.false_acked) == (0, 0)
    assert repaired.repaired > 20
    assert repaired.gave_up < plain.silent_loss / 2
    assert repaired.offered == repaired.succeeded + repaired.gave_up == plain.offered
    assert repaired.lost_uplinks == 0 < repaired.empty_uplinks
    assert repaired.predicted_failure_rate is None


def test_with_repair_failure_is_predicted_while_false_positives_are_rare():
    traffic = Poisson(devices=200, arrivals=40, rounds=400)
    station = {"ack_bits": 400, "uplink": "erasure:0.25"}
    device = {"downlink": "erasure:0.2", "max_tx": 4, "repair": True}
    [summary] = summaries_of(simulated_records(traffic, station=station, device=device))
    assert summary.predicted_failure_rate == pytest.approx(0.4**4)
    assert_binomial(summary.gave_up, summary.offered, 0.4**4, slack=0.03)
