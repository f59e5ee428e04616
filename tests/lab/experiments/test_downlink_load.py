"""Downlink messages in the simulator, and in its LoRa cell (docs/lora-model.md)."""

import csv
from collections import Counter, defaultdict

import msgspec
import pytest

from commonack import InputError
from commonack.lora.air import Air
from commonack.lora.cell import energy_mj
from commonack.schemes import SCHEMES
from commonack.wire.downlink import read_downlink
from commonack.wire.kinds import Kind, kind_of
from commonack.wire.uplink import read_uplink_header
from commonack_device.emulation.lora_medium import LoraMedium
from commonack_lab import plan, report, run, simulate, sweep
from commonack_lab.results.summary_rows import tables_of
from tests.support import assert_binomial, json_lines

SMALL = {"devices": 200, "arrivals": 10, "rounds": 40, "seed": 1}
NO_PREDICTION = "no prediction: downlink messages and polls"


@pytest.mark.parametrize("scheme", SCHEMES)
def test_without_loss_each_message_is_sent_once_and_confirmed_in_the_next_round(scheme):
    summary = simulate(scheme=scheme, downlink_rate=0.25, **SMALL)
    downlinks = summary.downlinks
    assert_binomial(downlinks.offered, summary.delivered, 0.25)
    assert downlinks.offered == downlinks.transmissions == downlinks.received == downlinks.delivered
    assert downlinks.polls == downlinks.offered
    assert downlinks.delay_p50_s == downlinks.delay_p99_s == 0.1
    assert (summary.failure_rate, summary.lost_uplinks, summary.incidents) == (0, 0, {})
    [warning] = summary.warnings
    assert warning.startswith(NO_PREDICTION)
    assert summary.predicted_failure_rate is None


def test_lost_messages_are_sent_again_and_polls_fetch_them_sooner():
    lossy = SMALL | {"downlink_rate": 0.5, "downlink": "erasure:0.4", "max_tx": 1}
    alone, polling = simulate(**lossy).downlinks, simulate(**lossy, poll=0.3).downlinks
    assert alone.delivered <= alone.received < alone.offered < alone.transmissions
    assert alone.received / alone.offered < 0.9 < polling.received / polling.offered
    assert polling.delay_p95_s < alone.delay_p95_s


def test_polls_alone_are_simulated_too():
    summary = simulate(poll=1, **SMALL)
    assert (summary.downlinks.offered, summary.downlinks.delay_p50_s) == (0, None)
    assert summary.downlinks.polls > 500
    assert (summary.failure_rate, summary.predicted_failure_rate) == (0, None)


def test_the_log_gives_the_same_summary_and_the_table_shows_it(tmp_path):
    fleets = {"a": {"devices": 50}, "b": {"devices": 50, "repair": True}}
    summary = simulate(fleets=fleets, rounds=30, downlink_rate=0.2, seed=1, log=tmp_path / "log")
    assert report(tmp_path / "log") == summary
    [table] = tables_of([summary])
    assert ["  confirmed", str(summary.downlinks.delivered), "", ""] in table.sections[-1]


def test_without_the_option_neither_log_nor_summary_mentions_them(tmp_path):
    summary = simulate(log=tmp_path / "log", **SMALL)
    assert "downlinks" not in msgspec.to_builtins(summary)
    records = json_lines((tmp_path / "log").read_text())
    assert not [one for one in records if "polls" in one]


def test_a_sweep_has_their_columns_in_every_row(tmp_path):
    sweep(vary={"downlink_rate": [0, 0.5]}, workers=1, out=tmp_path, **SMALL)
    without, some = csv.DictReader((tmp_path / "results.csv").read_text().splitlines())
    assert (without["downlinks.delivered"], some["downlinks.delay_p50_s"]) == ("", "0.1")


def test_a_plan_says_that_it_leaves_them_out(caplog):
    found = plan(scheme="ribbon", downlink_rate=0.1, devices=200, arrivals=10, ack_bits=256)
    assert found.command.startswith("commonack simulate")
    assert "no room for downlink messages" in caplog.text


@pytest.mark.parametrize(
    ("call", "options", "problem"),
    [
        (simulate, {"downlink_rate": 1.5}, "downlink_rate"),
        (simulate, {"downlink_rate": 1, "downlink_bytes": -1}, "downlink_bytes"),
        (simulate, {"downlink_rate": 1, "downlink_bytes": 42, "mtu": 64}, "room for 41 bytes"),
        (simulate, {"downlink_rate": 1, "downlink_bytes": 41, "preset": "lora"}, "SF12.* 40 bytes"),
        (run, {"downlink_rate": 0.1}, "only simulate and sweep"),
        (run, {"poll": 1}, "use simulate"),
    ],
)
def test_what_cannot_work_is_refused(call, options, problem):
    with pytest.raises(InputError, match=problem):
        call(**options)


class WatchedCell:
    """One run of the preset, with what each radio did in it.

    Attributes:
        gateway: its packets, as (start, end).
        messages: for each device, how many downlink messages the station sent towards it.
    """

    def __init__(self, **options):
        self.gateway, self.messages = [], Counter()
        self._sending, self._listening = defaultdict(float), defaultdict(float)
        self._plans = {}
        with pytest.MonkeyPatch.context() as self._patch:
            self._watch(Air, "gateway_sends", lambda _, *span: self.gateway.append(span))
            self._watch(Air, "send", self._note_uplink)
            self._watch(LoraMedium, "receive", self._note_datagram)
            self._watch(LoraMedium, "note_sleep", self._note_sleep)
            self.summary = simulate(preset="lora", **options)

    @property
    def devices(self):
        return set(self._sending)

    def energy_mj(self, devices):
        seconds = self.gateway[-1][1]
        return sum(energy_mj(self._sending[d], self._listening[d], seconds) for d in devices)

    def busiest_hour(self):
        return max(
            sum(min(end, first + 3600) - start for start, end in later if start < first + 3600)
            for n, (first, _) in enumerate(self.gateway)
            for later in [self.gateway[n : n + 300]]
        )

    def _watch(self, owner, name, note):
        method = getattr(owner, name)

        def watched(instance, *arguments):
            note(result := method(instance, *arguments), *arguments)
            return result

        self._patch.setattr(owner, name, watched)

    def _note_uplink(self, seconds, uplink, *_):
        self._sending[read_uplink_header(uplink)[1]] += seconds

    def _note_datagram(self, _, datagram, *__):
        if kind_of(datagram) is Kind.DOWNLINK_MESSAGE:
            self.messages[read_downlink(None, datagram).device] += 1

    def _note_sleep(self, _, device, now):
        spans, since = self._plans.get(device.id, ([], now))
        now = max(now, since)
        self._listening[device.id] += sum(max(min(b, now) - max(a, since), 0) for a, b in spans)
        self._plans[device.id] = device.scheduler.sleep.listening, now


@pytest.mark.slow
def test_in_the_preset_the_duty_cycle_holds_and_only_devices_with_a_message_pay(soak):
    for seed in range(1, 6 if soak else 2):
        plain, cell = WatchedCell(seed=seed), WatchedCell(seed=seed, downlink_rate=0.01)
        told = cell.messages.keys()
        others, downlinks = cell.devices - told, cell.summary.downlinks
        growth = cell.energy_mj(others) / plain.energy_mj(others) - 1
        print(seed, growth, cell.busiest_hour(), downlinks)
        assert growth < 0.02
        assert cell.busiest_hour() <= 360
        # No frame is held back, and what they leave over takes one message in each hour.
        [(incident, unsent)] = cell.summary.incidents.items()
        assert incident == "unsent_downlinks"
        assert downlinks.delivered in (6, 7)
        # A device that is told listens for half a round, if its message doesn't come.
        in_vain = energy_mj(0, unsent * 28.2 / 2, 0)
        assert cell.energy_mj(told) - plain.energy_mj(told) == pytest.approx(in_vain, rel=0.15)


@pytest.mark.slow
def test_longer_rounds_leave_room_for_them_and_the_gateway_is_deaf_meanwhile(soak):
    cell = WatchedCell(seed=1, downlink_rate=0.01, round_ms=36_000, rounds=600 if soak else 200)
    summary, downlinks = cell.summary, cell.summary.downlinks
    assert downlinks.delivered > 0.95 * downlinks.offered > 40
    assert downlinks.delay_p50_s == 36
    assert cell.busiest_hour() <= 360
    assert "duty_cycle" not in summary.incidents
    assert summary.radio_losses["gateway_sending"] > downlinks.delivered
    measured = cell.energy_mj(cell.devices) / summary.delivered
    assert summary.energy_mj_per_message == pytest.approx(measured, rel=0.01)


@pytest.mark.soak_only
@pytest.mark.parametrize(
    ("options", "most"),
    [({"round_ms": 36_000, "rounds": 600}, 0.04), ({"radio": "lora:radius_m=3400"}, 0.02)],
)
def test_where_all_are_sent_the_other_devices_pay_for_a_deaf_gateway(options, most):
    before = after = 0
    for seed in range(1, 6):
        plain = WatchedCell(seed=seed, **options)
        cell = WatchedCell(seed=seed, downlink_rate=0.01, **options)
        others = cell.devices - cell.messages.keys()
        before, after = before + plain.energy_mj(others), after + cell.energy_mj(others)
        print(seed, cell.busiest_hour(), cell.summary.downlinks)
    print(options, after / before - 1)
    assert 0 < after / before - 1 < most
