"""Schemes and channel models from other packages."""

import re
import shutil

import pytest

import commonack_lab
from commonack import DatagramError, InputError, RunError, decode_ack, encode_ack
from commonack.schemes.plugin import identifier_of
from commonack_basestation import StationConfig
from tests.support import (
    ROOT,
    assert_binomial,
    commonack,
    json_lines,
    new_fleet,
    new_station,
    play_rounds,
)

BOTH = {"scheme": "partitioned", "ack_bits": 328, "downlink": "bit-errors:ber=0.001"}


def test_a_simulation_with_both_plug_ins_agrees_with_their_formulas():
    summary = commonack_lab.simulate(**BOTH, uplink="bit_errors:0.0005", max_tx=2, seed=1)
    assert summary.false_acked > 30
    failures = summary.offered - summary.succeeded
    assert_binomial(failures, summary.offered, summary.predicted_failure_rate)


def test_under_repair_a_plug_in_loses_nothing_silently_even_in_frames_that_vary():
    options = {"uplink": "erasure:0.3", "hold_fp": 0.1, "arrivals": 5, "max_tx": 20, "seed": 1}
    without, repaired = (
        commonack_lab.simulate(scheme="partitioned", repair=on, **options) for on in (False, True)
    )
    assert without.silent_loss > 0 == repaired.silent_loss


@pytest.mark.live
def test_the_example_works_in_run_inspect_report_plan_and_sweep(tmp_path, key_file):
    both = [word for name, value in BOTH.items() for word in (f"--{name}".replace("_", "-"), value)]
    files = ["--pcap", tmp_path / "pcap", "--log", tmp_path / "log"]
    [summary] = json_lines(commonack("run", *both, *files, "--rounds", 10, "--json").stdout)
    assert summary["succeeded"] > 0.9 * summary["offered"] > 0
    assert json_lines(commonack("report", tmp_path / "log", "--json").stdout) == [summary]
    frames = json_lines(commonack("inspect", "--json", tmp_path / "pcap").stdout)
    assert max(one["false_positive_rate"] or 0 for one in frames) > 0.001
    [plan] = json_lines(commonack("plan", *both[:2], *both[4:], "--json").stdout)
    assert plan["predicted_failure_rate"] < summary["predicted_failure_rate"]
    vary = ["--vary", "downlink.ber=0,0.004", "--rounds", 10, "--out", tmp_path / "out"]
    clean, noisy = json_lines(commonack("sweep", *both, *vary, "--json").stdout)
    assert clean["failure_rate"] == 0 < 0.2 < noisy["failure_rate"]


@pytest.mark.parametrize("named", [None, "ribbon", "twin", "twin, Partitioned"])
def test_a_device_takes_a_plug_ins_frames_only_if_its_options_name_that_one(named):
    station, fleet = new_station(scheme="partitioned"), new_fleet(scheme=named)
    fleet.submit(7, b"x", 0)
    play_rounds(station, fleet, 4)
    is_named = named == "twin, Partitioned"
    assert [outcome.acked for outcome in fleet.take_outcomes()] == [True] * is_named
    assert fleet.incidents == ({} if is_named else {"foreign": 4})


def test_the_identifier_is_the_protocols_and_counts_towards_b():
    ack = encode_ack([1, b"two"], bits=96, scheme="partitioned", round=5)
    assert (ack[0] & 7, ack[10:14], len(ack)) == (7, identifier_of("partitioned"), 22)
    assert f"`partitioned` is `{ack[10:14].hex()}`" in (ROOT / "docs/protocol.md").read_text()
    decoded = decode_ack(ack, scheme="partitioned")
    assert [item in decoded for item in (1, b"two", 3)] == [True, True, False]
    with pytest.raises(DatagramError, match="has not been named"):
        decode_ack(ack)
    with pytest.raises(InputError, match="cannot acknowledge even one device in 32 bits"):
        StationConfig(scheme="partitioned", ack_bits=32)


def test_a_link_with_its_own_rule_is_measured_and_not_predicted():
    summary = commonack_lab.simulate(uplink="stuck:rounds=1e6", arrivals=5, seed=1)
    assert_binomial(summary.gave_up, summary.offered, 0.5, slack=0.05)
    assert summary.predicted_failure_rate is None


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        (
            {"scheme": "missing"},
            "scheme: the plug-in missing of faulty-things can't be loaded: Mod",
        ),
        ({"scheme": "wrong-kind"}, "wrong-kind of faulty-things is no commonack.SchemePlugin"),
        ({"scheme": "partition"}, "choose from ribbon, .*partitioned"),
        ({"uplink": "missing"}, "uplink: the plug-in missing of faulty-things can't be loaded"),
        ({"uplink": "bit-errors"}, "uplink: ber is missing"),
        ({"uplink": "bit-errors:2"}, "uplink: the plug-in bit-errors: ber must be from 0 to 1"),
        ({"uplink": "bit-errors:snr=2"}, "no parameter 'snr'; there are ber"),
    ],
)
def test_a_broken_plug_in_or_a_bad_parameter_is_named(options, problem):
    with pytest.raises(InputError, match=problem):
        commonack_lab.simulate(**options)


def test_a_plug_in_that_fails_in_a_run_is_named_and_none_replaces_a_built_in_scheme():
    with pytest.raises(RunError, match="the plug-in crashing failed: ZeroDivisionError"):
        commonack_lab.simulate(scheme="crashing")
    assert commonack_lab.simulate(scheme="ribbon", rounds=2).succeeded


def test_two_packages_with_one_name_are_refused(installed):
    copy = shutil.copytree(next(installed.glob("faulty_*")), installed / "again-1.0.dist-info")
    (copy / "METADATA").write_text("Metadata-Version: 2.1\nName: again\nVersion: 1.0\n")
    with pytest.raises(InputError, match="again and faulty-things both have a plug-in twin"):
        StationConfig(scheme="twin")


@pytest.mark.slow
def test_broken_plug_ins_fail_only_their_own_points_of_a_sweep():
    schemes = ["fatal", "missing", "crashing", "partitioned", "ribbon"]
    rows = commonack_lab.sweep(scheme=schemes, rounds=3, workers=1)
    expected = ["its process ended with status 9", ".*missing of faulty", "the plug-in crashing fa"]
    assert all(re.match(text, row["error"]) for text, row in zip(expected, rows, strict=False))
    assert [bool(row["succeeded"]) for row in rows] == [False] * 3 + [True] * 2
