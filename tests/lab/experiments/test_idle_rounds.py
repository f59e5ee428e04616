"""The simulator passes over idle rounds, and gets what it would by playing them."""

import math

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from commonack import InputError
from commonack.files.log import RoundClosed, RoundsSkipped
from commonack.timing import after_rounds
from commonack_device.traffic.sources import Arrival, Periodic, Poisson, Replay
from commonack_lab.experiments import simulator
from commonack_lab.results.report import Details
from commonack_lab.results.report_page import render_page
from tests.support import results_of, simulated_records, summaries_of

SPARSE = Poisson(devices=6, arrivals=0.01, rounds=3000)
# Whole seconds are the very end of a send window, where a time's last bit could decide.
ON_THE_SECOND = Replay([Arrival(t * t, 1 + t % 3, b"x") for t in range(20)])
BURSTS = Replay([Arrival(t, device, b"") for t in (0, 30, 90) for device in range(1, 60)])
WEAK = {"downlink": "erasure:0.97"}
CASES = {
    "no loss": (ON_THE_SECOND, {}, {}),
    "a device's last frame was skipped": (ON_THE_SECOND, {}, WEAK | {"max_tx": 30}),
    "bursts of loss": (SPARSE, {"uplink": "erasure:0.3"}, {"downlink": "ge:p=0.05,r=0.02"}),
    "segments": (SPARSE, {"ack_bits": 1024, "mtu": 40}, {"downlink": "rayleigh:snr_db=-9"}),
    "lists": (SPARSE, {"scheme": "concat"}, {"downlink": "erasure:0.7", "repair": True}),
    "repair": (
        SPARSE,
        {"hold_fp": 0.1, "uplink": "erasure:0.4"},
        {"repair": True, "confirm_after": 90},
    ),
    "barring": (BURSTS, {"uplink": "aloha:slots=8", "barring": True}, {"downlink": "erasure:0.5"}),
    "backoff": (SPARSE, {"uplink": "erasure:0.6"}, {"backoff": True, "wait_for_station": True}),
    "a period": (Periodic(devices=3, seconds=40, rounds=2000), {"round_ms": 70}, WEAK),
}


def without_idle_rounds(records):
    return [
        msgspec.structs.replace(record, source="", n=0)
        for record in records
        if type(record) is not RoundsSkipped
        and (type(record) is not RoundClosed or record.received)
    ]


@pytest.mark.parametrize(("traffic", "station", "device"), CASES.values(), ids=CASES)
def test_every_record_is_as_if_the_idle_rounds_were_played(monkeypatch, traffic, station, device):
    skipping = simulated_records(traffic, station=station, device=device)
    monkeypatch.setattr(simulator, "FEWEST_SKIPPED", math.inf)
    playing = simulated_records(traffic, station=station, device=device)
    assert len(skipping) < 0.8 * len(playing)
    assert without_idle_rounds(skipping) == without_idle_rounds(playing)
    [one], [other] = results_of(skipping), results_of(playing)
    assert one.summary == other.summary
    one, other = Details.of(one), Details.of(other)
    for name in ("decoded", "backlog"):
        assert vars(getattr(one, name)) == vars(getattr(other, name))


@pytest.mark.parametrize("years", [0.3, 900])
def test_years_of_silence_take_a_few_rounds(years):
    seconds = years * 365 * 86400
    records = simulated_records(Replay([Arrival(n * seconds / 3, 7, b"") for n in range(4)]))
    [summary] = summaries_of(records)
    assert (summary.succeeded, summary.incidents, len(records) < 80) == (4, {}, True)
    assert summary.delay_p99_s < 0.2
    last = max(record.time for record in records if type(record) is RoundClosed)
    assert last == pytest.approx(seconds, abs=0.3)


@pytest.mark.slow
def test_the_report_of_a_long_silence_has_all_its_rounds():
    [result] = results_of(simulated_records(Replay([Arrival(t, 7, b"") for t in (0, 10**7)])))
    assert "Rounds: 100,000,00" in render_page([Details.of(result)], "simulate", {})


def test_traffic_beyond_the_longest_time_is_refused():
    with pytest.raises(InputError, match="over 1000 years"):
        simulated_records(Replay([Arrival(t, 7, b"") for t in (0, 1e12)]))


@given(
    time=st.floats(0, 1e9),
    period=st.integers(10, 5000).map(lambda ms: ms / 1000) | st.just(1 + 2**-24),
    rounds=st.integers(0, 5000),
)
def test_many_rounds_at_once_end_on_the_same_bit_as_one_at_a_time(time, period, rounds):
    expected = time
    for _ in range(rounds):
        expected += period
    assert after_rounds(time, period, rounds) == expected
