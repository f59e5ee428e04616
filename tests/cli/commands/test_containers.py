"""`commonack containers`."""

import os

import pytest

from tests.support import ROOT, commonack, json_lines

pytestmark = pytest.mark.slow

TWO_FLEETS = "[fleets.a]\ndevices = 20\ncontainers = 3\n[fleets.b]\ndevices = 10\n"


@pytest.fixture
def containers(tmp_path):
    (tmp_path / "t.csv").write_text("time,device,payload\n0,1,a\n")

    def run(content, status=0, **variables):
        (tmp_path / "s.toml").write_text(content)
        command = ["containers", "--scenario", tmp_path / "s.toml"]
        result = commonack(*command, status=status, env=os.environ | variables)
        return dict(line.split("=", 1) for line in result.stdout.splitlines()), result.stderr

    return run


def test_fleets_need_only_their_number_of_containers(containers):
    assert containers(TWO_FLEETS) == ({"REPLICAS": "4", "COMMONACK_SYNC_TIMEOUT": "600"}, "")


def test_without_fleets_it_spells_out_the_defaults_that_the_user_has_left(containers):
    printed, _ = containers("arrivals = 3\nsync_timeout = 9", COMMONACK_PAYLOAD_BYTES="5")
    defaults = {"COMMONACK_DEVICES": "1000", "COMMONACK_ROUNDS": "100"}
    assert printed == {"REPLICAS": "1", "COMMONACK_SYNC_TIMEOUT": "9"} | defaults


@pytest.mark.parametrize(
    "content",
    [
        'preset = "paper"\nrounds = 3',
        'preset = "lora"\nrounds = 20\ndevices = 30',
        'preset = "lora"\nrounds = 20\narrivals = 1',
        'preset = "lora"\ntraffic = "t.csv"',
        'ack_bits = "auto"\nrounds = 5\ndownlink = "rayleigh:snr_db=-5"\n' + TWO_FLEETS,
    ],
    ids=range(5),
)
def test_the_variables_stand_in_for_the_preset_and_the_planner(containers, tmp_path, content):
    def simulate(**variables):
        command = ["simulate", "--scenario", tmp_path / "s.toml", "--seed", 1, "--json"]
        return json_lines(commonack(*command, env=os.environ | variables).stdout)

    printed, _ = containers(content)
    expected = simulate()
    passed_in = (ROOT / "docker/options.env").read_text().split()
    assert printed.keys() <= {"REPLICAS", *passed_in}
    (tmp_path / "s.toml").write_text(content.partition("\n")[2])
    assert simulate(**printed) == expected


def test_one_container_runs_all_the_fleets_of_a_cell(containers):
    printed, said = containers('preset = "lora"\n' + TWO_FLEETS)
    assert printed["REPLICAS"] == "1"
    assert "can't share a LoRa cell's air, so one container runs all" in said


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('scheme = ["le", "bloom"]', "a station runs one scheme"),
        ("decoded_gain_db = 3", "use simulate or plan"),
        ("stdin = true", "no standard input"),
        ("id = 7", "doesn't apply to a scenario with fleets"),
        ('state = "s.db"\npreset = "lora"', "would run 2 fleets"),
    ],
)
def test_what_containers_cannot_do_is_refused_with_its_line(containers, line, cause):
    printed, said = containers(f"{line}\n{TWO_FLEETS}", status=2)
    assert (printed, "s.toml, line 1)" in said, cause in said) == ({}, True, True)
