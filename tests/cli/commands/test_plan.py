"""`plan` and `--ack-bits auto` as users call them."""

import os
import shlex

import pytest

from tests.support import ROOT, commonack, json_lines

pytestmark = pytest.mark.slow

KEYS = {
    *("scheme", "ack_bits", "max_tx", "predicted_failure_rate", "false_ack_rate", "frame_bytes"),
    *(
        "mean_frame_bytes",
        "segments",
        "mean_k",
        "false_positive_rate",
        "false_negative_rate",
        "downlink_loss",
    ),
    *("uplinks_per_message", "meets_target", "reason", "warnings", "command"),
    *("round_ms", "sf", "downlink_duty_cycle", "fleets"),
    *("margin_db", "devices", "capacity", "capacity_failure", "setup"),
}


def plans(*arguments, **options):
    lines = json_lines(commonack("plan", "--json", *arguments, **options).stdout)
    return {plan["scheme"]: plan for plan in lines}


def test_the_preset_plans_the_papers_table():
    table = {"le": (696, 0.00157), "bloom": (704, 0.00417), "hash": (760, 0.0574)}
    table |= {"ribbon": (688, 0.00119), "concat": (672, 0.373), "enum": (664, 0.332)}
    found = plans("--preset", "paper")
    assert all(set(plan) == KEYS for plan in found.values())
    assert {
        scheme: (plan["ack_bits"], float(f"{plan['predicted_failure_rate']:.3g}"))
        for scheme, plan in found.items()
    } == table


def test_every_other_source_of_options_overrides_the_preset(tmp_path):
    (tmp_path / "s.toml").write_text('preset = "paper"\nscheme = "le"\nuplink = "erasure:0.5"\n')
    scenario = ["--scenario", tmp_path / "s.toml"]
    plan = plans(*scenario, env=os.environ | {"COMMONACK_MAX_TX": "1"})["le"]
    assert (plan["mean_k"], plan["max_tx"]) == (100, 1)
    assert plan["predicted_failure_rate"] == pytest.approx(0.5, rel=0.001)

    closed = plans(*scenario, "--uplink", "erasure:0.1", "--arrivals", 100, "--ack-bits", 696)
    assert closed["le"]["predicted_failure_rate"] == pytest.approx(0.0023, abs=5e-5)
    at_0_db = plans("--preset", "paper", "--downlink", "rayleigh:snr_db=0", "--scheme", "hash")
    assert at_0_db["hash"]["predicted_failure_rate"] == pytest.approx(2.31e-4, rel=0.005)


@pytest.mark.parametrize(("gain", "command"), [(0, "run"), (2, "simulate")])
@pytest.mark.live
def test_the_printed_command_runs_the_plan(tmp_path, gain, command):
    (tmp_path / "my $links.csv").write_text("device,loss\n1,0.1\n")
    options = ["--uplink", "per-device:my $links.csv", "--downlink", "rayleigh:snr_db=-8"]
    options += ["--arrivals", 20, "--rounds", 15, "--decoded-gain-db", gain, "--log", "log"]
    options += ["--target-failure", 0.01]
    plan = plans(*options, cwd=tmp_path)["ribbon"]
    assert not (tmp_path / "log").exists()
    printed = commonack("plan", *options, cwd=tmp_path).stdout.splitlines()[-1]
    assert printed == plan["command"]
    assert printed.startswith(f"commonack {command} ")

    [summary] = json_lines(commonack(*shlex.split(printed)[1:], "--json", cwd=tmp_path).stdout)
    assert (summary["scheme"], summary["ack_bits"]) == ("ribbon", plan["ack_bits"])
    assert summary["predicted_failure_rate"] == pytest.approx(plan["predicted_failure_rate"], 0.1)
    assert (tmp_path / "log").exists()


def test_auto_gives_each_scheme_its_planned_length():
    scenario = ["--scenario", ROOT / "examples/weak-downlink.toml", "--rounds", 3]
    fixed = commonack("plan", *scenario)
    assert "weak-downlink.toml, line 6) fixes B; --ack-bits auto frees it" in fixed.stderr
    assert "concat: retransmissions" in fixed.stderr

    planned = [plan["ack_bits"] for plan in plans(*scenario, "--ack-bits", "auto").values()]
    result = commonack("simulate", *scenario, "--ack-bits", "Auto", "--json")
    assert [summary["ack_bits"] for summary in json_lines(result.stdout)] == planned
    assert len(set(planned)) > 1


def test_a_target_that_no_scheme_meets_exits_1_and_says_why():
    options = ["--preset", "paper", "--max-tx", 5, "--target-failure", 1e-4]
    result = commonack("plan", *options, "--json", status=1)
    assert [plan["meets_target"] for plan in json_lines(result.stdout)] == [False] * 6
    assert "le can't meet the target: 0.00136 of the messages are falsely" in result.stderr
    assert "commonack run" not in commonack("plan", *options, status=1).stdout


def test_where_there_is_no_plan_the_message_still_warns_of_a_collapse():
    result = commonack("plan", "--uplink", "irsa:slots=200", "--arrivals", 80, status=2)
    assert "Even so, a burst or an outage can leave" in result.stderr
    assert "--barring" in result.stderr
