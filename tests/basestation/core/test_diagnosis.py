"""The verdict on the network, for each trouble and for networks that have none."""

import math

import pytest

from commonack_basestation.core.diagnosis import REASONS, Diagnosis
from commonack_basestation.core.station import Station
from commonack_lab import simulate
from commonack_lab.experiments import simulator
from tests.basestation.page.watched import TROUBLES, Watched
from tests.support import ROOT

LOSSY = {"uplink": "erasure:0.2", "downlink": "erasure:0.2"}
HEALTHY = {
    "the defaults": {},
    "the paper point": {"preset": "paper", "scheme": "le", "rounds": 150},
    "the demo's ribbon": {"scenario": ROOT / "examples/weak-downlink.toml", "scheme": "ribbon"},
    "a sparse LoRa cell": {"preset": "lora", "devices": 5, "rounds": 3000},
    "a tuned LoRa cell": {"preset": "lora-tuned", "devices": 2000, "rounds": 200},
    "the tutorial's losses": {"arrivals": 20, "max_tx": 3, "rounds": 300, **LOSSY},
    "three fleets": {"scenario": ROOT / "examples/three-fleets.toml"},
    "repair of a short frame": {"scenario": ROOT / "examples/repair.toml"},
    "ALOHA below its peak": {"uplink": "aloha:slots=50", "arrivals": 10, "rounds": 300},
    "IRSA with barring": {"uplink": "irsa:slots=100", "arrivals": 50, "barring": True},
    "a list with room": {"scheme": "concat", "arrivals": 15, "repair": True, **LOSSY},
    "rare messages": {"devices": 20, "arrivals": 0.02, "round_ms": 1000, "rounds": 10_000, **LOSSY},
    "polls and downlink messages": {"devices": 50, "arrivals": 2, "poll": 1, "downlink_rate": 0.3},
}


@pytest.fixture
def troubles_in(monkeypatch):
    """Simulates with real devices, and returns the reasons of each round's troubles."""
    monkeypatch.setattr(simulator, "FEWEST_SKIPPED", math.inf)
    build_frames, diagnoses, rounds = Station.build_frames, {}, []

    def diagnosing(core, *arguments, **keywords):
        closed = build_frames(core, *arguments, **keywords)
        diagnosis = diagnoses.setdefault(core, Diagnosis(core.settings))
        diagnosis.observe(closed, core.incidents, None)
        rounds.append(list(diagnosis.troubles))
        return closed

    monkeypatch.setattr(Station, "build_frames", diagnosing)

    def run(**options):
        assert simulate(seed=1, **options).offered > 100
        return rounds

    return run


@pytest.mark.parametrize("name", HEALTHY)
def test_a_healthy_network_raises_no_alarm_in_any_round(troubles_in, name):
    rounds = troubles_in(**HEALTHY[name])
    assert len(rounds) >= 100
    assert [(index, reasons) for index, reasons in enumerate(rounds) if reasons] == []


@pytest.mark.parametrize(
    ("options", "reasons"),
    [
        ({"uplink": "irsa:slots=20", "arrivals": 40}, ["collisions"]),
        ({"uplink": "irsa:slots=20", "senders": 18, "max_tx": 1}, ["collisions"]),
        ({"uplink": "aloha:slots=20", "arrivals": 12}, ["collisions"]),
        ({"scenario": ROOT / "examples/weak-downlink.toml", "scheme": "concat"}, ["frame"]),
        ({"ack_bits": 64, "arrivals": 40}, ["frame"]),
        ({"uplink": "irsa:slots=20", "arrivals": 40, "barring": True}, ["barring"]),
        ({"downlink": "erasure:0.8", "max_tx": 10, "devices": 200}, ["missed_acks"]),
    ],
)
def test_real_devices_in_trouble_get_its_name_for_as_long_as_it_lasts(
    troubles_in, options, reasons
):
    rounds = troubles_in(rounds=40, **options)
    assert all(set(reasons) <= set(found) for found in rounds[10:40]), rounds
    assert rounds[39] == reasons


def rounds_until(station, is_done, **each_round):
    for rounds in range(1, 100):
        station.play(1, **each_round)
        if is_done():
            return rounds
    return math.inf


@pytest.mark.parametrize(("reason", "settings", "troubled"), TROUBLES, ids=REASONS)
def test_a_trouble_shows_in_ten_rounds_and_clears_in_thirty(reason, settings, troubled):
    station, verdicts = Watched(**settings), []
    station.view.on_new_verdict = lambda: verdicts.append(list(station.diagnosis.troubles))
    station.play(30, new=3)
    shown = rounds_until(station, lambda: reason in station.diagnosis.troubles, **troubled)
    station.play(20, **troubled)
    assert reason in station.diagnosis.troubles
    cleared = rounds_until(station, lambda: not station.diagnosis.troubles, new=3)
    print(reason, shown, cleared)
    assert (shown <= 10, cleared <= 30) == (True, True)
    # The page hears of each change at once, and the verdict doesn't flicker.
    assert (verdicts[-1], verdicts.count([])) == ([], 1)


def test_uplinks_that_only_a_model_knows_of_are_no_evidence():
    station = Watched(uplink="erasure:1")
    station.play(30, new=50)
    assert (station.diagnosis.troubles, station.diagnosis.quiet_rounds) == ({}, None)


def test_a_strangers_datagrams_neither_hide_a_silence_nor_raise_an_undoubted_alarm():
    station = Watched()
    station.play(30, new=3)
    station.play(10, new=3, forged=100)
    assert [bool(trouble.doubt) for trouble in station.diagnosis.troubles.values()] == [True]
    station.play(10, forged=100)
    assert list(station.diagnosis.troubles) == ["wrong_key", "silence"]


def test_a_pause_that_the_traffic_has_had_before_is_no_silence():
    station, alarms = Watched(), []
    for _ in range(3):
        station.play(25, new=3)
        station.play(60)
        alarms.append(list(station.diagnosis.troubles))
    assert alarms == [["silence"], [], []]
