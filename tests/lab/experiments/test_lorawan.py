"""`--lorawan`: the model's rules, its agreement with another model, and how it is shown."""

import csv
from collections import defaultdict
from itertools import pairwise

import msgspec
import pytest

from commonack.errors import InputError
from commonack.lora.air import Air
from commonack.options.definitions import SIMULATE_OPTIONS
from commonack.options.given import Given
from commonack_lab import report, run, simulate, sweep
from commonack_lab.experiments.from_options import experiments_of
from commonack_lab.experiments.lorawan import simulate_lorawan
from tests.lab.experiments.test_lora_tuned import busiest_hour
from tests.support import assert_binomial, commonack

SMALL = {"preset": "lora-tuned", "devices": 60, "rounds": 160, "seed": 1, "lorawan": True}


def lorawan(seed=1, **options):
    given = Given.from_arguments(SIMULATE_OPTIONS, {"preset": "lora-tuned"} | options)
    return simulate_lorawan(experiments_of(given)[0], seed=seed).total


@pytest.fixture
def air(monkeypatch):
    """The uplinks as (device, start, end, sf, bytes, channel), and the ACKs as (start, end)."""
    uplinks, acks, send, gateway_sends = [], [], Air.send, Air.gateway_sends

    def record_uplink(self, device, place, size, now, channel):
        seconds = send(self, device, place, size, now, channel)
        uplinks.append((device, now, now + seconds, place.sf, size, channel))
        return seconds

    def record_ack(self, start, end):
        acks.append((start, end))
        gateway_sends(self, start, end)

    monkeypatch.setattr(Air, "send", record_uplink)
    monkeypatch.setattr(Air, "gateway_sends", record_ack)
    return uplinks, acks


@pytest.mark.parametrize(
    ("metres", "delay", "ack_ms"),
    [(1000, 1, 41.216), (3000, 2, 41.216), (5000, 2, 72.192), (6400, 2, 144.384)],
)
def test_an_ack_of_12_bytes_comes_in_the_window_that_its_device_can_hear(
    air, metres, delay, ack_ms
):
    lorawan(devices=1, distance_m=metres)
    uplinks, acks = air
    assert {size for *_, size, _ in uplinks} == {23 + 13}
    assert len(acks) >= 30
    ends = {round(end + delay, 6) for _, _, end, *_ in uplinks}
    for start, end in acks:
        assert round(start, 6) in ends
        assert 1000 * (end - start) == pytest.approx(ack_ms)


def test_without_an_ack_a_device_sends_l_times_with_a_pause_after_its_second_window(air):
    figures = lorawan(devices=1, distance_m=1000, max_tx=3, downlink="erasure:1")
    assert (figures.succeeded, figures.delivered, figures.uplinks) == (0, 36, 3 * 36)
    uplinks, _ = air
    pauses = [b[1] - a[2] for n, (a, b) in enumerate(pairwise(uplinks)) if n % 3 < 2]
    assert 3 <= min(pauses) < 3.3
    assert 4.7 < max(pauses) <= 5


@pytest.mark.slow
def test_an_overloaded_gateway_uses_each_sub_bands_duty_cycle_and_no_more(air):
    lorawan(devices=1000, period=200, rounds=600)
    uplinks, acks = air
    assert all(earlier[1] <= later[0] for earlier, later in pairwise(acks))
    first_windows = {round(end + 1, 7): channel for _, _, end, _, _, channel in uplinks}
    by_band, by_device = defaultdict(list), defaultdict(list)
    for start, end in acks:
        channel = first_windows.get(round(start, 7))
        by_band["second" if channel is None else channel < 3].append((start, end - start))
    assert 350 < busiest_hour(by_band.pop("second")) <= 360
    assert [30 < busiest_hour(band) <= 36 for band in by_band.values()] == [True, True]
    for device, start, end, *_ in uplinks:
        by_device[device].append((start, end - start))
    assert 30 < max(map(busiest_hour, by_device.values())) <= 36


@pytest.mark.slow
@pytest.mark.parametrize(("devices", "other_model"), [(250, 0.998), (500, 0.993), (1000, 0.891)])
def test_it_agrees_with_a_separate_model_of_the_tuned_cell(devices, other_model):
    figures = lorawan(devices=devices, rounds=960)
    assert 1 - figures.failure_rate == pytest.approx(other_model, abs=0.03)


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_a_channel_model_adds_its_losses(link):
    figures = lorawan(devices=20, distance_m=500, period=120, max_tx=1, **{link: "erasure:0.3"})
    # About one uplink in fifty is lost to an ACK or to another uplink.
    assert_binomial(figures.succeeded, figures.offered, 0.7, slack=0.02)
    assert (figures.delivered == figures.succeeded) == (link == "uplink")


def test_a_files_messages_wait_in_a_queue(tmp_path):
    (tmp_path / "a.csv").write_text("time,device,payload\n" + "0,1,x\n" * 5)
    figures = lorawan(traffic=tmp_path / "a.csv", distance_m=500)
    assert (figures.succeeded, figures.uplinks) == (5, 5)
    # Each takes an uplink of 46 ms, a second, and an ACK of 41 ms.
    assert figures.delay_p99_s == pytest.approx(5 * 1.0876, abs=0.01)


def test_energy_is_that_of_one_uplink_and_one_ack_and_of_sleep():
    figures = lorawan(devices=1, distance_m=500, rounds=80_000)
    expected = 3.3 * (28 * 0.07706 + 11.2 * 0.04122 + 0.0015 * 600)
    assert figures.energy_mj_per_message == pytest.approx(expected, rel=0.01)


def test_it_has_the_same_messages_and_changes_nothing_else(tmp_path):
    both = simulate(**SMALL, log=tmp_path / "log", report=tmp_path / "a.html")
    alone = msgspec.to_builtins(simulate(**SMALL | {"lorawan": False}))
    assert both.lorawan.offered == both.offered == 120
    assert msgspec.to_builtins(both) == alone | {"lorawan": msgspec.to_builtins(both.lorawan)}
    assert "lorawan" not in alone
    assert report(tmp_path / "log").lorawan == both.lorawan
    for page in ((tmp_path / "a.html").read_text(), both._repr_html_()):
        assert f"{both.lorawan.energy_mj_per_message:,.1f} mJ" in page


def test_each_fleet_has_its_own_figures():
    fleets = {"near": {"distance_m": 500}, "far": {"distance_m": 6400, "max_tx": 1}}
    summary = simulate(**SMALL, fleets=fleets)
    near, far = (fleet.lorawan for fleet in summary.fleets.values())
    assert near.failure_rate == 0
    assert far.failure_rate > 0.25
    assert near.succeeded + far.succeeded == summary.lorawan.succeeded
    assert "Failure of far" in summary._repr_html_()


@pytest.mark.slow
def test_the_command_prints_one_table_for_all_schemes():
    options = "--preset lora-tuned --devices 60 --rounds 160 --lorawan --scheme ribbon,concat"
    lines = commonack("simulate", *options.split()).stdout.splitlines()
    assert [line.split() for line in lines if "LoRaWAN" in line] == [
        ["ribbon", "concat", "LoRaWAN"]
    ]


@pytest.mark.slow
def test_a_sweep_has_its_columns_and_a_series(tmp_path):
    options = {name: value for name, value in SMALL.items() if name != "devices"}
    rows = sweep(vary={"devices": [60, 1500]}, workers=1, out=tmp_path, **options)
    few, many = csv.DictReader((tmp_path / "results.csv").read_text().splitlines())
    assert float(few["lorawan.failure_rate"]) < 0.05 < 0.15 < float(many["lorawan.failure_rate"])
    assert "LoRaWAN&#x27;s failure" in rows._repr_html_()


@pytest.mark.parametrize(
    ("call", "options", "problem"),
    [
        (simulate, {"preset": None}, "applies only with --radio"),
        (simulate, {"senders": 5}, "no rounds to fill with --senders"),
        (simulate, {"downlink_rate": 0.1}, "no downlink messages"),
        (simulate, {"downlink": "ge:p=0.1,r=0.5"}, "the channel model ge:p=0.1,r=0.5"),
        (simulate, {"fleets": {"a": {"uplink": "ge:p=0.1,r=0.5"}}}, "the channel model ge"),
        (simulate, {"uplink": "aloha:slots=9"}, "the channel model aloha"),
        (run, {}, "use simulate"),
    ],
)
def test_what_has_no_counterpart_in_lorawan_is_refused(call, options, problem):
    with pytest.raises(InputError, match=f"lorawan: .*{problem}"):
        call(**SMALL | options)
