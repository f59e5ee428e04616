"""Whole LoRa cells, with the real cores behind the radio model (docs/lora-model.md)."""

import shlex
from collections import Counter, defaultdict
from statistics import fmean, variance

import pytest

from commonack.files import log
from commonack.lora.air import Air
from commonack_device.traffic.sources import Arrival, Expiry, Periodic, Replay
from tests.support import commonack, json_lines, results_of, simulated_records, summaries_of

pytestmark = pytest.mark.slow

STATION = {"round_ms": 28_200, "ack_bits": 360}
DEVICE = {"radio": "lora", "send_window": 0.85, "sleep": True, "max_tx": 8}


def cell_summary(devices=200, rounds=200, station=None, **device):
    traffic = Periodic(devices=devices, seconds=600, rounds=rounds, payload_bytes=23)
    records = simulated_records(traffic, station=STATION | (station or {}), device=DEVICE | device)
    return summaries_of(records)[0]


def preset(command, *options, **more):
    return commonack(command, "--preset", "lora", *options, **more)


@pytest.mark.parametrize(("devices", "least"), [(500, 0.97), (1000, 0.88)])
def test_the_reference_cell_truly_acknowledges_nearly_all(devices, least, soak):
    options = ["--devices", devices, "--json", *([] if soak else ["--rounds", 200])]
    runs = [json_lines(preset("simulate", *options, "--seed", n).stdout)[0] for n in range(1, 6)]
    acknowledged = [1 - run["failure_rate"] for run in runs]
    print(devices, acknowledged)
    assert min(acknowledged) >= least
    for run in runs:
        assert 0.098 < run["downlink_duty_cycle"] <= 0.1
        assert (run["incidents"], run["lost_uplinks"], run["warnings"]) == ({}, 0, [])
    assert 1 - fmean(acknowledged) == pytest.approx(runs[0]["predicted_failure_rate"], rel=0.4)


@pytest.fixture
def packets(monkeypatch):
    """Each device's uplinks as they go on the air, as (start, seconds)."""
    packets, send = defaultdict(list), Air.send

    def record(self, uplink, place, size, now):
        assert size == 1 + len(uplink)
        packets[uplink[1:5]].append((now, seconds := send(self, uplink, place, size, now)))
        return seconds

    monkeypatch.setattr(Air, "send", record)
    return packets


def test_no_device_exceeds_its_duty_cycle_in_any_hour(packets):
    cell_summary(40, 600, {"uplink": "erasure:1"})
    hours = [
        sum(seconds for time, seconds in own if first <= time < first + 3600)
        for own in packets.values()
        for first, _ in own
    ]
    assert 30 < max(hours) <= 36


def test_devices_that_the_duty_cycle_holds_back_do_not_fall_into_step(packets):
    cell_summary(200, 800, radio="lora:uplink_sf=12")
    by_round = Counter(time // 28.2 for own in packets.values() for time, _ in own)
    late = [by_round[round] for round in range(500, 800)]
    # With a fixed pause after each uplink, they come to send in three rounds of nine, and the
    # variance is over 20 times the mean.
    assert variance(late) < 2 * fmean(late)


def test_energy_is_that_of_one_uplink_and_one_frame_and_of_sleep():
    traffic = Periodic(devices=1, seconds=600, rounds=10_000, payload_bytes=23)
    device = DEVICE | {"radio": "lora:uplink_sf=12"}
    [s] = summaries_of(simulated_records(traffic, station=STATION, device=device))
    # The uplink, the frame with its margin and the clock's drift, and sleep.
    expected = 3.3 * (28 * 2.302 + 11.2 * (2.793 + 0.15 + 0.06) + 0.0015 * 595)
    assert s.energy_mj_per_message == pytest.approx(expected, rel=0.01)


def test_sleep_saves_energy_and_a_wide_window_saves_messages():
    usual, awake, narrow = (
        cell_summary(700, **change) for change in ({}, {"sleep": False}, {"send_window": 0.5})
    )
    # An awake device listens for its whole period, and while the run drains.
    assert 1 < awake.energy_mj_per_message / (3.3 * 11.2 * 600) < 1.3
    assert usual.energy_mj_per_message < awake.energy_mj_per_message / 40
    assert narrow.failure_rate > 2 * max(usual.failure_rate, awake.failure_rate)


def test_devices_that_cannot_hear_the_frames_never_send():
    s = cell_summary(400, 100, sf=11)
    # SF11 reaches 5,730 m, and so 80% of the devices.
    assert s.failure_rate == pytest.approx(0.2, abs=4 * (0.2 * 0.8 / 400) ** 0.5)
    assert s.predicted_failure_rate == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize(
    ("station", "device"),
    [
        ({}, {"repair": True}),
        ({"scheme": "concat"}, {"repair": True}),
        ({"hold_fp": 0.001}, {}),
        ({"mtu": 63, "ack_bits": 600, "round_ms": 56_400}, {"send_window": 0.8}),
        ({"uplink": "erasure:0.2"}, {"downlink": "erasure:0.2", "backoff": True}),
    ],
)
def test_other_options_work_in_a_cell(station, device):
    s = cell_summary(100, 100, station, **{"radio": "lora:radius_m=4000", "sf": 12} | device)
    assert s.delivered >= 0.97 * s.offered > 400
    assert (s.incidents, s.lost_uplinks) == ({}, 0)
    assert s.downlink_duty_cycle <= 0.1


def test_barring_spreads_a_burst_that_would_overfill_the_frame():
    burst = Replay([Arrival(0, device, b"x") for device in range(600)])
    station = {"ack_bits": 64, "round_ms": 20_000, "barring": True}
    device = DEVICE | {"radio": "lora:radius_m=2000,channels=8", "max_tx": 30}
    plain, barred = (
        summaries_of(simulated_records(burst, station=station | {"barring": on}, device=device))[0]
        for on in (False, True)
    )
    assert (barred.barred_rounds > 20, barred.incidents) == (True, {})
    assert barred.uplinks < 0.85 * plain.uplinks


def test_with_a_period_an_unacknowledged_message_gives_way_to_the_next():
    traffic = Periodic(devices=20, seconds=0.35, rounds=70)
    records = simulated_records(traffic, station={"uplink": "erasure:0.6"}, device={"max_tx": 50})
    [(summary, trial)] = results_of(records)
    assert (summary.offered, set(trial.counts.reasons)) == (400, {None, "superseded"})
    assert max(delay for delay, _ in trial.counts.delays) <= 0.35
    assert summary.predicted_failure_rate is None
    assert (summary.downlink_duty_cycle, summary.energy_mj_per_message) == (None, None)
    assert not any(isinstance(record, log.RadioMeasured) for record in records)


@pytest.mark.parametrize("repair", [False, True])
def test_a_run_does_not_wait_out_a_long_period_once_all_is_settled(repair):
    traffic = Periodic(devices=1000, seconds=100, rounds=10)
    [(summary, trial)] = results_of(simulated_records(traffic, device={"repair": repair}))
    assert summary.succeeded == summary.offered > 0
    assert len(list(trial.rounds)) < 20


def test_each_device_has_one_message_in_each_period_at_its_own_phase():
    events = list(Periodic(devices=50, seconds=7, rounds=210).generate(0.1, 1))
    assert events == sorted(events)
    arrivals = [event for event in events if not isinstance(event, Expiry)]
    phases = {(device, round(time % 7, 6)) for time, device, _ in arrivals}
    assert (len(arrivals), len(phases), len({phase for _, phase in phases})) == (150, 50, 50)


def test_the_report_and_the_log_hold_the_radios_figures(tmp_path):
    files = "--log", tmp_path / "log", "--report", tmp_path / "a.html"
    result = preset("simulate", "--rounds", 30, "--json", *files)
    assert commonack("report", tmp_path / "log", "--json").stdout == result.stdout
    [summary], page = json_lines(result.stdout), (tmp_path / "a.html").read_text()
    assert f"{summary['energy_mj_per_message']:,.1f} mJ" in page
    assert f"{summary['downlink_duty_cycle']:.2%}" in page


@pytest.mark.live
def test_a_live_run_passes_through_the_radio():
    options = "--radio lora:radius_m=2000,duty=0.1 --round-ms 1200 --ack-bits 256 --send-window 0.7"
    load = "--devices", 30, "--period", 6, "--rounds", 10, "--json"
    [s] = json_lines(preset("run", *options.split(), *load).stdout)
    assert s["offered"] == 60
    assert s["delivered"] >= 50, s
    assert s["radio_losses"]["interference"] > 0
    assert s["downlink_duty_cycle"] == pytest.approx(0.1027 / 1.2, rel=0.02)
    assert 10 < s["energy_mj_per_message"] < 100


@pytest.mark.parametrize(
    ("cell", "sf"), [("--devices 500", 12), ("--devices 4000 --radio lora:radius_m=3400", 8)]
)
def test_a_plan_for_a_cell_runs_within_the_duty_cycle_and_near_its_prediction(cell, sf):
    [plan] = json_lines(preset("plan", *cell.split(), "--scheme", "ribbon", "--json").stdout)
    assert (plan["sf"], plan["segments"]) == (sf, 1)
    rounds = round(3_600_000 / plan["round_ms"])
    command = [*shlex.split(plan["command"])[1:], "--rounds", rounds, "--seed", 2, "--json"]
    [s] = json_lines(commonack(*command).stdout)
    print(plan, s)
    assert s["incidents"] == {}
    assert s["downlink_duty_cycle"] == pytest.approx(plan["downlink_duty_cycle"], rel=0.001)
    assert s["uplinks"] / s["offered"] == pytest.approx(plan["uplinks_per_message"], rel=0.05)
    assert s["failure_rate"] < 3 * plan["predicted_failure_rate"] + 3e-4


def test_a_plan_keeps_what_is_fixed_and_takes_the_shortest_round_for_a_target():
    def plan(*options):
        return json_lines(preset("plan", "--scheme", "ribbon", "--json", *options).stdout)[0]

    best, enough, barring = plan(), plan("--target-failure", 0.05), plan("--barring")
    assert enough["round_ms"] < best["round_ms"] < barring["round_ms"]
    assert enough["predicted_failure_rate"] <= 0.05
    assert plan("--ack-bits", 360)["round_ms"] == 28_200
    fixed = plan("--round-ms", 20_000)
    assert (fixed["round_ms"], fixed["downlink_duty_cycle"] <= 0.1) == (20_000, True)


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("plan --radio lora:radius_m=8000", 1, "no plan for this cell: frames at SF12 reach 6,47"),
        ("plan --payload-bytes 50", 1, "allows 64 bytes, and an uplink has 10 more"),
        ("plan --devices 20000", 1, "there is no plan for this cell: "),
        ("plan --period 5", 1, "messages come faster than rounds"),
        ("plan --round-ms 5000", 2, "--round-ms 13300 would fit"),
        ("plan --arrivals 20", 2, "only for the traffic of --period"),
        ("simulate --round-ms 10000", 2, "--round-ms 28200 would fit"),
        ("simulate --ack-bits 1024", 2, "--mtu 63 with --ack-bits 360"),
        ("simulate --send-window 0.95", 2, "--send-window: the frames take 2.94 s"),
        ("simulate --sf 13", 2, "--sf: must be from 7 to 12"),
        ("simulate --period 60 --arrivals 5", 2, "can't be combined"),
        ("simulate --rounds 20 --payload-bytes 50", 0, "some devices of the cell will fail"),
    ],
)
def test_a_cell_that_cannot_work_is_explained(options, status, message):
    assert message in preset(*options.split(), status=status).stderr
