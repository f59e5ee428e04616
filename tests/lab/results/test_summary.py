import random

import msgspec
import pytest

from commonack import InputError
from commonack.files import log
from commonack_device.traffic.sources import Arrival, Replay
from commonack_lab.results.log_files import read_log
from commonack_lab.results.summary import stalled_stage
from tests.support import as_lines, results_of, simulated_records, summaries_of

LOSSY = {"ack_bits": 40, "uplink": "erasure:0.3"}

# A made-up log in format version 1. Message 0 succeeds. Message 1 arrives, but its ACK in the next
# round is false. Message 2 never arrives, and is falsely acknowledged. Message 3 arrives and is
# given up.
VERSION_1 = """\
{"commonack":"station","version":1,"listen":"127.0.0.1:17440","group":"239.255.74.40:17441",\
"scheme":"le","ack_bits":64,"tag_bytes":8,"round_ms":100,"max_fp":0.25,"uplink":"erasure:0.5",\
"airtime":"frame","source":"s","n":0}
{"commonack":"round","round":10,"time":1.0,"received":3,"decoded":3,"k":3,"source":"s","n":1}
{"commonack":"decoded","round":10,"messages":["00000000-0000000001-0","00000001-0000000001-0",\
"00000003-0000000001-0"],"source":"s","n":2}
{"commonack":"round","round":11,"time":1.1,"received":3,"decoded":0,"k":0,"source":"s","n":3}
{"commonack":"incidents","counts":{"late":1,"kernel_drops":2},"source":"s","n":4}
{"commonack":"agent","version":1,"max_tx":2,"max_fp":0.25,"downlink":"none","airtime":"frame",\
"poisson":null,"source":"a","n":0}
{"commonack":"outcome","message":"00000000-0000000001-0","outcome":"acked","reason":null,\
"transmissions":1,"payload_bytes":1,"first_round":10,"round":10,"source":"a","n":1}
{"commonack":"outcome","message":"00000001-0000000001-0","outcome":"acked","reason":null,\
"transmissions":2,"payload_bytes":1,"first_round":10,"round":11,"source":"a","n":2}
{"commonack":"outcome","message":"00000002-0000000001-0","outcome":"acked","reason":null,\
"transmissions":2,"payload_bytes":1,"first_round":10,"round":11,"source":"a","n":3}
{"commonack":"outcome","message":"00000003-0000000001-0","outcome":"gave_up","reason":"max_tx",\
"transmissions":2,"payload_bytes":1,"first_round":10,"round":11,"source":"a","n":4}
{"commonack":"stopped","source":"a","n":5}
"""


@pytest.fixture
def report(tmp_path):
    def report(text, encoding="utf-8"):
        (tmp_path / "a.log").write_text(text, encoding)
        return summaries_of(read_log(str(tmp_path)))

    return report


def test_outcomes_come_from_joining_the_two_records(report):
    [s] = report(VERSION_1)
    assert (s.offered, s.succeeded, s.false_acked, s.gave_up) == (4, 1, 2, 1)
    assert (s.delivered, s.silent_loss, s.uplinks, s.failure_rate) == (3, 1, 7, 0.75)
    assert (s.late, s.kernel_drops, s.lost_uplinks, s.frame_bytes) == (1, 2, 1, 26)
    assert len(s.warnings) == 5
    assert (s.delay_p50_s, s.barred_rounds, s.failure_ci) == (None, 0, (0, 1))
    assert "stations still running or killed, or whose log has lost its tail: 1" in s.warnings


def test_logs_may_be_shuffled_repeated_prefixed_and_mixed_with_other_output(report):
    records = simulated_records(station=LOSSY)
    lines = as_lines(records).splitlines() * 2 + ["commonack: 5 {acknowledged}", '{"data":"eA=="}']
    random.Random(1).shuffle(lines)
    text = "".join(f"\x1b[36mdevice_1  |\x1b[0m {line}\r\n" for line in lines)
    assert report(text, "utf-16") == summaries_of(records)


def test_a_log_whose_keys_were_reordered_still_reads(report):
    moved = VERSION_1.replace(
        '{"commonack":"stopped","source":"a"', '{"source": "a", "commonack": "stopped"'
    )
    assert report(moved) == report(VERSION_1)


def test_a_line_cut_short_is_skipped_with_a_warning(report, caplog):
    assert report('{"commonack":"round","rou' + VERSION_1) == report(VERSION_1)
    assert "line 1: skipped a damaged record" in caplog.text


def test_each_scheme_in_one_log_gets_its_own_summary():
    runs = [simulated_records(station=LOSSY | {"scheme": scheme}) for scheme in ("le", "bloom")]
    assert summaries_of(runs[0] + runs[1]) == summaries_of(runs[0]) + summaries_of(runs[1])


def test_stations_with_the_same_settings_share_a_summary():
    runs = [simulated_records(seed=seed, station=LOSSY) for seed in (1, 2)]
    [both] = summaries_of(runs[0] + runs[1])
    assert both.succeeded == sum(summaries_of(run)[0].succeeded for run in runs)
    assert both.predicted_failure_rate > 0


def test_a_gap_in_the_stations_log_is_not_taken_for_false_acks():
    records = simulated_records()
    lost = [record for record in records if isinstance(record, log.MessagesDecoded)][5]
    [summary] = summaries_of(record for record in records if record is not lost)
    assert (summary.false_acked, summary.silent_loss) == (0, 0)
    assert f"no station's log has their round: {len(lost.messages)}" in "\n".join(summary.warnings)
    assert "records missing from the logs: 1" in summary.warnings


def test_a_missing_device_log_is_noticed():
    first, second = (simulated_records(seed=seed) for seed in (1, 2))
    station_only = [record for record in second if record.source == second[0].source]
    [summary] = summaries_of(first + station_only)
    missing = summary.delivered - summary.offered
    assert summary.warnings == [
        f"delivered messages that no device's log accounts for: {missing}",
        "no prediction: the load is unknown, since the devices' logs lack many messages",
    ]


def test_unlike_devices_get_no_prediction():
    runs = [simulated_records(seed=max_tx, device={"max_tx": max_tx}) for max_tx in (1, 2)]
    [summary] = summaries_of(runs[0] + runs[1])
    assert summary.predicted_failure_rate is None
    assert summary.warnings == [
        "no prediction: the devices don't all have the same settings; "
        "describe unlike ones as fleets"
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("hello\n", "holds no log records"),
        (VERSION_1[: VERSION_1.index('{"commonack":"agent"')], "no device's log"),
        (VERSION_1[VERSION_1.index('{"commonack":"agent"') :], "no station's log"),
        (VERSION_1.split("\n", 1)[1], "lacks its first line"),
        (VERSION_1.replace('"version":1', '"version":2'), "version 2 log"),
    ],
    ids=range(5),
)
def test_unusable_logs_are_explained(report, text, cause):
    with pytest.raises(InputError, match=cause):
        report(text)


@pytest.mark.parametrize(
    ("settings", "stage"),
    [
        ({"station": {"uplink": "erasure:1"}}, "the uplink model"),
        ({"device": {"downlink": "erasure:1"}}, "no device heard a frame"),
    ],
)
def test_a_run_that_delivers_nothing_names_the_stage(settings, stage):
    [summary] = summaries_of(simulated_records(**settings))
    assert summary.gave_up == summary.offered > 0
    assert stage in stalled_stage(summary)


def test_delay_runs_from_a_messages_arrival_to_its_true_ack():
    # One device sends one message a round, so the n-th of these waits n + 1/2 rounds of 0.1 s.
    [s] = summaries_of(simulated_records(Replay([Arrival(0, 1, b"")] * 100)))
    assert (s.delay_p50_s, s.delay_p95_s, s.delay_p99_s) == pytest.approx((5.05, 9.55, 9.95))


def test_a_false_ack_has_no_delay():
    station = {"ack_bits": 8, "uplink": "erasure:0.5"}
    [result] = results_of(simulated_records(station=station))
    assert result.summary.false_acked > 0 < result.summary.gave_up
    assert sum(count for _, count in result.trial.counts.delays) == result.summary.succeeded


def test_the_summary_says_how_late_uplinks_were_and_which_round_length_would_fit(report):
    [s] = report(VERSION_1.replace('"kernel_drops":2},', '"kernel_drops":2},"late_s":0.05,'))
    assert [text for text in s.warnings if "up to 50 ms after" in text and "-ms 300 would" in text]


def test_a_message_that_a_killed_agent_settles_again_counts_once():
    records = simulated_records()
    [whole] = summaries_of(records)
    start = next(record for record in records if isinstance(record, log.AgentStarted))
    outcome = next(record for record in records if isinstance(record, log.MessageSettled))
    again = [msgspec.structs.replace(r, source="b", n=n) for n, r in enumerate([start, outcome])]
    [summary] = summaries_of(records + again)
    assert (summary.offered, summary.succeeded) == (whole.offered, whole.succeeded)
