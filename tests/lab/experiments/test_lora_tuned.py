"""The tuned LoRa cell: fading, its capacity, its prediction, and an alarm at every device."""

from collections import defaultdict

import pytest

from benchmarks import alarm
from commonack.lora.air import Air
from commonack.lora.packets import airtime
from commonack.lora.regions import REGIONS
from commonack_lab import plan, simulate
from tests.support import assert_binomial, commonack, json_lines

pytestmark = pytest.mark.slow


def cell(**options):
    return simulate(**{"preset": "lora-tuned", "seed": 1} | options)


def busiest_hour(packets):
    """The most airtime in any hour that begins with one of these (start, seconds)."""
    most, total, last = 0, 0, 0
    for first, (start, _) in enumerate(packets):
        while last < len(packets) and packets[last][0] < start + 3600:
            total, last = total + packets[last][1], last + 1
        most, total = max(most, total), total - packets[first][1]
    return most


@pytest.fixture
def on_air(monkeypatch):
    """Each transmitter's packets, as (start, seconds). The gateway's are under None."""
    packets, send, gateway_sends = defaultdict(list), Air.send, Air.gateway_sends

    def record_uplink(self, uplink, place, size, now):
        packets[uplink[1:5]].append((now, seconds := send(self, uplink, place, size, now)))
        return seconds

    def record_frame(self, start, end):
        packets[None].append((start, end - start))
        gateway_sends(self, start, end)

    monkeypatch.setattr(Air, "send", record_uplink)
    monkeypatch.setattr(Air, "gateway_sends", record_frame)
    return packets


def test_the_tuned_cell_holds_5000_devices_within_the_duty_cycles(on_air, soak):
    for seed in range(1, 6 if soak else 2):
        on_air.clear()
        s = cell(seed=seed, **({} if soak else {"rounds": 500}))
        gateway, devices = busiest_hour(on_air.pop(None)), max(map(busiest_hour, on_air.values()))
        print(seed, s.failure_rate, s.predicted_failure_rate, s.silent_loss / s.offered)
        print(f"  the busiest hours: {gateway:.1f} s of 360, and {devices:.1f} s of 36")
        assert (len(on_air), s.incidents) == (5000, {})
        assert s.failure_rate <= 0.01
        assert s.silent_loss < 0.0005 * s.offered
        assert 320 < gateway <= 360
        assert devices <= 36
        assert s.predicted_failure_rate == pytest.approx(s.failure_rate, abs=0.002)


@pytest.mark.parametrize("sleep", [True, False])
def test_each_frame_has_a_fade_of_its_own_at_each_device(sleep):
    # At this distance SF8 has 3.2 dB to spare, and uplinks at SF12 are all but never too weak.
    options = {"radio": "lora:power_dbm=30", "distance_m": 6400, "sf": 8, "sleep": sleep}
    s = cell(devices=100, period=300, rounds=1200, max_tx=1, **options)
    assert s.delivered > 0.98 * s.offered
    assert_binomial(s.succeeded, s.delivered, 0.8554)


def test_the_presets_radio_keeps_the_parameters_that_the_user_does_not_name(tmp_path):
    def logged(**options):
        cell(devices=5, rounds=5, log=tmp_path / "log", **options)
        [start] = [r for r in json_lines((tmp_path / "log").read_text()) if "max_tx" in r]
        return start["radio"], start["sf"]

    tuned = "lora:channels=8,gateway_dbm=27,fading_db=3,margin_db="
    assert logged() == (f"{tuned}0", 9)
    assert logged(radio="lora:3000,margin-db=2") == (f"{tuned}2,radius_m=3000", 7)
    assert logged(preset="lora", radio="lora:3000") == ("lora:3000", 8)


def test_uplinks_that_do_not_reach_the_gateway_are_warned_of(caplog):
    cell(devices=5, rounds=5, radio="lora:uplink_sf=7")
    assert "uplinks at SF7 reach 4,217 m of its 6,400" in caplog.text


def test_with_the_advised_options_an_alarm_at_3000_devices_gets_through():
    result = alarm.recovery(3000, 1, 1, alarm.ADVISED)
    print(result)
    assert result.delivered >= 0.99
    assert result.nearly_all_s < 20 * 60
    assert result.normal_s <= 25 * 60
    assert not [text for text in result.warnings if "no prediction" not in text]


def test_barring_cannot_see_an_alarm_and_the_summary_says_what_helps(caplog):
    result = alarm.recovery(1500, 1, 1, {"barring": True})
    assert result.delivered < 0.6
    [warning] = [text for text in result.warnings if "crowded the air" in text]
    assert "--barring can't see collisions" in warning
    assert "--backoff" in warning
    assert "--barring can't see collisions" in caplog.text


def test_losses_that_are_no_collisions_are_not_blamed_on_them():
    s = cell(devices=2000, rounds=40, uplink="erasure:0.95")
    assert s.failure_rate > 0.5
    assert not [text for text in s.warnings if "crowded" in text]


def test_us915s_longest_uplinks_are_those_of_its_dwell_time():
    region = REGIONS["us915"]
    # LoRaMac-node's largest payloads, to which LoRaWAN adds 13 bytes.
    assert [size - 13 for size in region.longest_uplinks.values()] == [242, 125, 53, 11]
    assert [size - 13 for size in region.longest_downlinks.values()] == [*[242] * 4, 129, 53]
    for sf, size in region.longest_uplinks.items():
        assert airtime(sf, size) <= 0.4
        assert size == 255 or airtime(sf, size + 1) > 0.4


def test_a_plan_for_us915_runs_as_predicted():
    options = {"preset": "lora-tuned", "region": "us915", "radio": "lora:radius_m=5000"}
    found = plan(**options, devices=3000, scheme="ribbon")
    assert "--region us915" in found.setup.gateway
    assert "500 kHz on 923.3 MHz" in found.setup.device
    assert "duty_divisor" not in found.setup.device
    [s] = json_lines(
        commonack(*found.command.split()[1:], "--rounds", 1000, "--seed", 1, "--json").stdout
    )
    assert s["incidents"] == {}
    assert s["failure_rate"] < 3 * found.predicted_failure_rate + 5e-4
    assert s["uplinks"] / s["offered"] == pytest.approx(found.uplinks_per_message, rel=0.05)


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ("plan", "SF10, where US915's dwell time of 400 ms allows 24 bytes, and an uplink has 23"),
        ("simulate --radio lora:uplink_sf=11", "dwell time of 400 ms allows no uplink at SF11"),
        ("simulate --lorawan", "only for --region eu868"),
    ],
)
def test_what_does_not_fit_us915_is_refused_with_the_reason(options, problem):
    words = *options.split(), "--preset", "lora-tuned", "--region", "us915"
    assert problem in commonack(*words, status=1 if options == "plan" else 2).stderr
