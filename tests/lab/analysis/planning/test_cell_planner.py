"""Plans for a LoRa cell with fading: their choices, the capacity, and the settings for radios."""

import shlex
import subprocess

import pytest

from commonack.errors import InputError
from commonack_cli.main import commonack as group
from commonack_lab import plan, simulate
from commonack_lab.analysis.planning.cell_capacity import cliff_warning, most_devices
from tests.c.building import C_ROOT, require
from tests.support import commonack, json_lines

pytestmark = pytest.mark.slow


def tuned(**options):
    return plan(**{"preset": "lora-tuned", "scheme": "ribbon"} | options)


@pytest.mark.parametrize("guess", [1, 700, 10**7])
@pytest.mark.parametrize("truth", [0, 1, 2, 150, 6300, 10**6])
def test_the_search_finds_the_most_devices_from_any_guess(guess, truth):
    assert truth / 1.005 <= most_devices(lambda devices: devices <= truth, guess) <= truth


@pytest.mark.parametrize(("devices", "words"), [(700, None), (900, "near"), (2000, "beyond")])
def test_the_cliff_is_where_most_messages_get_through(devices, words):
    warning = cliff_warning(lambda count: 1 - 2.718 ** (-count / 1000), devices)
    assert (warning and warning.split()[3]) == words
    assert not warning or any(f"at about {n} devices" in warning for n in ("990", "1,000"))


def test_it_finds_the_frames_and_the_margin_that_no_neighbour_beats():
    best = tuned()
    assert (best.sf, best.margin_db, best.warnings) == (9, 0, [])
    neighbours = [{"sf": 8}, {"sf": 10}, {"radio": "lora:margin_db=2"}, {"ack_bits": 400}]
    for options in neighbours:
        assert tuned(**options).predicted_failure_rate > best.predicted_failure_rate, options


def test_a_light_load_affords_a_margin_unless_the_target_needs_none():
    light = tuned(devices=500)
    assert light.margin_db >= 1
    assert (
        light.predicted_failure_rate
        < tuned(devices=500, radio="lora:margin_db=0").predicted_failure_rate / 2
    )
    assert f"--radio lora:margin_db={light.margin_db:g}" in light.command
    assert tuned(devices=500, max_tx=8, target_failure=0.01).margin_db == 0


def test_a_cell_without_fading_keeps_its_own_rule_for_the_uplinks():
    found = plan(preset="lora", scheme="ribbon")
    assert (found.ack_bits, found.round_ms, found.sf, found.margin_db) == (248, 23_100, 12, None)
    assert "--radio" not in found.command


def test_no_margin_is_chosen_that_would_make_a_message_too_long():
    # 60 bytes fit SF9, which the edge of this cell takes up to a margin of 0.8 dB.
    assert tuned(devices=200, payload_bytes=60, radio="lora:radius_m=5450").margin_db <= 0.8


def test_the_capacity_is_within_15_percent_of_the_simulated_one():
    found = tuned(capacity=True)
    assert found.devices == found.capacity
    assert 0.009 < found.predicted_failure_rate <= 0.01
    assert [text.split(" at ")[0] for text in found.warnings] == ["the cell is near its cliff"]
    command = [*shlex.split(found.command)[1:], "--rounds", 150, "--seed", 1, "--json"]
    assert f"--devices {found.devices}" in found.command
    fewer, more = (
        json_lines(commonack(*command, "--devices", round(share * found.devices)).stdout)[0]
        for share in (1 / 1.15, 1 / 0.85)
    )
    assert fewer["failure_rate"] < 0.01 < more["failure_rate"]


def test_a_capacity_keeps_the_fleets_in_proportion_and_serves_the_worst():
    fleets = {
        "near": {"devices": 30, "distance_m": "0-3000"},
        "far": {"devices": 10, "distance_m": "5000-6400"},
    }
    found = tuned(fleets=fleets, capacity=True, target_failure=0.02)
    near, far = found.fleets.values()
    assert near.devices == pytest.approx(3 * far.devices, abs=3)
    assert near.predicted_failure_rate < 0.017 < far.predicted_failure_rate <= 0.02
    assert "/* The fleet far: */" in found.setup.device


def test_a_target_that_even_one_device_misses_has_no_capacity():
    options = "--preset lora-tuned --scheme ribbon --capacity --max-tx 1 --uplink erasure:0.5"
    result = commonack("plan", *options.split(), status=1)
    assert "no plan has a failure of at most 0.01" in result.stderr
    assert tuned(max_tx=1, uplink="erasure:0.5", capacity=True).capacity == 0
    with pytest.raises(InputError, match="capacity: applies only with --radio"):
        plan(capacity=True)


def test_the_round_leaves_airtime_for_downlink_messages():
    found = plan(preset="lora", scheme="ribbon", downlink_rate=0.01)
    settings = {"ack_bits": found.ack_bits, "round_ms": found.round_ms, "downlink_rate": 0.01}
    downlinks = simulate(preset="lora", rounds=400, seed=1, **settings).downlinks
    assert downlinks.delivered >= 0.95 * downlinks.offered > 50
    with pytest.raises(InputError, match="would leave the frames no airtime"):
        plan(preset="lora", scheme="ribbon", downlink_rate=0.5)


def test_the_station_and_the_gateway_take_the_printed_commands(tmp_path):
    found = tuned(devices=1000, max_fp=0.001, tag_bytes=4, uplink="erasure:0.1", seed=3)
    frames = f"--ack-bits {found.ack_bits} --round-ms {found.round_ms}"
    assert found.setup.station.endswith(f"ribbon {frames} --max-fp 0.001 --tag-bytes 4")
    assert found.setup.gateway.endswith(f"--sf {found.sf} --tx-power 27 --send-window 0.85")
    for line in (found.setup.station, found.setup.gateway):
        _, name, *words = shlex.split(line)
        group.get_command(None, name).make_context(name, words)


def test_the_printed_settings_compile_for_a_c_device(tmp_path):
    require("cc")
    found = tuned(devices=1000, sf=9, ack_bits=872, repair=True, max_fp=0.0001, tag_bytes=4)
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "commonack.h"\n'
        "static commonack_config config;\nstatic commonack_radio radio;\n"
        f"int main(void) {{\n{found.setup.device}\n"
        'printf("%d %d %d %d %d %d", config.max_tx, config.confirm_bits, config.max_fp_bits,\n'
        "(int)radio.listen_ms, radio.duty_divisor, radio.send_window_percent);\n}\n"
    )
    flags = ["-Wall", "-Wconversion", "-Werror", "-I", C_ROOT / "include"]
    subprocess.run(["cc", *flags, "main.c"], cwd=tmp_path, check=True)
    assert subprocess.check_output([tmp_path / "a.out"]) == b"8 30 13 807 100 85"


def test_a_capacity_with_downlink_messages_does_not_depend_on_the_first_guess():
    few, many = (tuned(capacity=True, downlink_rate=0.02, devices=n) for n in (1000, 50_000))
    assert few.capacity == pytest.approx(many.capacity, rel=0.02)
    assert 0.009 < few.predicted_failure_rate <= 0.01


def test_an_overloaded_cell_is_not_thinned_out_by_false_acks():
    found = tuned(devices=9000)
    assert found.false_ack_rate < 0.02
    assert "beyond its cliff" in found.warnings[0]
