"""Each fleet's results: splitting the logs, and showing the figures beside the total."""

import base64
import json
import random
import re
from contextlib import suppress

import msgspec
import pytest

from commonack import InputError
from commonack.files import log
from commonack.options.definitions import SIMULATE_OPTIONS
from commonack.options.given import Given
from commonack_cli.printing import show_results
from commonack_lab import report, simulate
from commonack_lab.experiments import simulator
from commonack_lab.experiments.experiment import Experiment
from commonack_lab.experiments.from_options import experiments_of
from commonack_lab.results.report import Details
from tests.lab.results.test_report import Page
from tests.support import as_lines, commonack, json_lines, results_of, summaries_of

FLEETS = {
    "near": {"devices": 40, "arrivals": 4, "uplink": "erasure:0.02"},
    "far": {"devices": 30, "arrivals": 3, "uplink": "erasure:0.4", "downlink": "erasure:0.3"},
    "alarms": {"devices": 9, "arrivals": 1, "uplink": "erasure:0.4", "max_tx": 6, "repair": True},
}
# The frame is so small that some ACKs are false.
SHARED = {"rounds": 60, "max_tx": 2, "ack_bits": 40, "seed": 1}
COUNTS = (
    "offered succeeded false_acked gave_up delivered silent_loss repaired uplinks empty_uplinks"
)


def records_of(fleets=FLEETS, parts=1, **options):
    """The log of a simulation in which each fleet has so many agents."""
    given = Given.from_arguments(SIMULATE_OPTIONS, SHARED | options | {"fleets": fleets})
    [whole] = experiments_of(given)
    divided = [part for fleet in whole.fleets for part in fleet.divided(parts)]
    records = []
    simulator.simulate(Experiment(whole.station, divided), records.extend, seed=given["seed"])
    return records


def edited(records, name, **changes):
    """The records, with other settings in the first one of a fleet's agents."""

    def is_chosen(record):
        return isinstance(record, log.AgentStarted) and (not name or record.fleet.name == name)

    return [msgspec.structs.replace(r, **changes) if is_chosen(r) else r for r in records]


def assert_adds_up(summary):
    for name in COUNTS.split():
        assert sum(getattr(one, name) for one in summary.fleets.values()) == getattr(summary, name)


@pytest.fixture(scope="module")
def records():
    return records_of()


@pytest.fixture(scope="module")
def summary(records):
    return summaries_of(records)[0]


def test_each_fleet_has_the_messages_of_its_own_devices(records, summary):
    assert list(summary.fleets) == ["near", "far", "alarms"]
    assert all(getattr(summary, name) for name in COUNTS.split())
    assert_adds_up(summary)
    outcomes = [record for record in records if isinstance(record, log.MessageSettled)]
    of_far = [one for one in outcomes if 41 <= int(one.message[:8], 16) <= 70]
    far = summary.fleets["far"]
    assert (far.offered, far.uplinks) == (len(of_far), sum(one.transmissions for one in of_far))
    assert [one.repair for one in summary.fleets.values()] == [False, False, True]


def test_several_agents_make_one_fleet():
    [result] = results_of(records_of(parts=3))
    assert list(result.summary.fleets) == list(FLEETS)
    assert_adds_up(result.summary)
    far = Details.of(result).fleet_settings["far"]
    assert (far["agents"], far["devices"], far["arrivals"]) == ([3], [30], [3])


def test_the_order_of_the_lines_repeats_and_the_batches_change_nothing(
    records, summary, monkeypatch
):
    mixed = records + records[::3]
    random.Random(1).shuffle(mixed)
    assert summaries_of(mixed) == [summary]
    monkeypatch.setattr("commonack_lab.results.ledger.BATCH_ENTRIES", 20)
    [spilled] = summaries_of(mixed)
    assert (spilled, list(spilled.fleets)) == (summary, list(FLEETS))


def test_each_trial_has_only_the_fleets_that_took_part_in_it(records, summary):
    other = records_of({"b": {"devices": 9}, "far": {"devices": 9}}, scheme="le", seed=2)
    plain = records_of(None, scheme="hash", seed=3, devices=9)
    together = summaries_of(records + other + plain)
    assert together == [summary, *summaries_of(other), *summaries_of(plain)]
    assert [list(one.fleets) for one in together[1:]] == [["b", "far"], []]


def test_a_fleet_with_no_message_or_too_few_has_no_figure_that_it_cannot_know():
    quiet = {"mute": {"arrivals": 1e-6}, "brief": {"arrivals": 5, "rounds": 2}, "busy": {}}
    [summary] = summaries_of(records_of(quiet, devices=20))
    mute = summary.fleets["mute"]
    assert (mute.offered, mute.failure_rate, mute.failure_ci) == (0, None, None)
    assert mute.predicted_failure_rate is None
    assert any(text.startswith("for brief, the run is too short") for text in summary.warnings)
    assert_adds_up(summary)


def test_agents_that_name_no_fleet_come_last_as_one_of_their_own(records, summary):
    [mixed] = summaries_of(edited(records, "near", fleet=msgspec.UNSET))
    assert list(mixed.fleets) == ["far", "alarms", "(unnamed)"]
    assert mixed.fleets["(unnamed)"].succeeded == summary.fleets["near"].succeeded
    assert_adds_up(mixed)


def test_fleets_with_different_traffic_files_each_say_how_theirs_was_read(tmp_path):
    for device in (1, 2):
        (tmp_path / f"{device}.csv").write_text(
            "time,device,payload\n" + f"0,{device},x\n" * device
        )
    summary = simulate(fleets={f"f{n}": {"traffic": tmp_path / f"{n}.csv"} for n in (1, 2)})
    assert [one.traffic.messages for one in summary.fleets.values()] == [1, 2]
    assert summary.traffic is None


LINK = {"uplink": "erasure:0.1", "file_digest": None, "devices": ["00000001", "00000004"]}
PART = {"name": "a", "order": 0, "process": "p"}
ODD = [None, 3, -1, "", "<b>\x1b", "aloha:slots=2", "trace:gone.csv", [], {}, ["zz", ""], ["1"]]


@pytest.mark.parametrize(
    ("key", "values"),
    [
        ("fleets", ODD),
        ("fleets", [{name: LINK} for name in ("", "b", "other", "(unnamed)")]),
        *(("fleets", [{"a": LINK | {name: odd}} for odd in ODD]) for name in LINK),
        ("fleet", ODD),
        *(("fleet", [PART | {name: odd} for odd in [*ODD, "b", 2**53]]) for name in PART),
    ],
)
def test_damaged_fields_about_fleets_give_a_summary_or_an_input_error(tmp_path, key, values):
    fleets = {"a": {"uplink": "erasure:0.1"}, "b": {}}
    lines = json_lines(as_lines(records_of(fleets, devices=4, arrivals=1, rounds=3)))
    for value in values:
        next(line for line in lines if key in line)[key] = value
        (tmp_path / "log").write_text("".join(json.dumps(line) + "\n" for line in lines))
        with suppress(InputError):
            assert_adds_up(report(tmp_path / "log"))


def disagreements(records):
    [summary] = summaries_of(records)
    assert summary.predicted_failure_rate is not None
    return [text.partition(" was ")[0] for text in summary.warnings if "chance" in text]


def test_a_prediction_from_wrong_settings_is_said_to_disagree():
    pair = {name: FLEETS[name] for name in ("near", "far")}
    for seed in range(5):
        records = records_of(pair, ack_bits=256, seed=seed)
        assert disagreements(records) == []
    wrong = edited(records, "far", downlink="erasure:0.8")
    assert disagreements(wrong) == ["the failure", "the failure of far"]
    for lone in (None, {"only": {}}):
        records = records_of(lone, ack_bits=256, devices=50, downlink="erasure:0.5")
        assert disagreements(records) == []
        assert disagreements(edited(records, None, downlink="none")) == ["the failure"]


def printed(summaries, capsys, monkeypatch):
    """The words of each line that a terminal of 80 columns shows."""
    for name, value in {"COLUMNS": "80", "TTY_COMPATIBLE": "1", "TERM": "dumb"}.items():
        monkeypatch.setenv(name, value)
    show_results(summaries, as_json=False)
    lines = capsys.readouterr().out.splitlines()
    assert max(map(len, lines)) <= 80
    return [line.split() for line in lines]


def test_a_few_fleets_have_a_column_each(summary, capsys, monkeypatch):
    lines = printed([summary], capsys, monkeypatch)
    assert lines[0] == ["ribbon", "all", "fleets", *FLEETS]
    offered = [str(one.offered) for one in (summary, *summary.fleets.values())]
    assert ["Messages", "offered", *offered] in lines
    assert ["ACK", "bits,", "B", "40"] in lines


@pytest.mark.parametrize(
    ("schemes", "name", "count"), [(1, "f", 100), (3, "f", 2), (1, "n" * 39, 1)]
)
def test_other_fleets_have_a_row_each(summary, capsys, monkeypatch, schemes, name, count):
    far = summary.fleets["far"]
    many = msgspec.structs.replace(summary, fleets={f"{name}{n}": far for n in range(count)})
    lines = printed([many] * schemes, capsys, monkeypatch)
    rows = [line for line in lines if {f"{far.failure_rate:#.3g}", str(far.offered)} <= set(line)]
    assert len(rows) == schemes * count


def test_a_notebook_shows_the_fleets_too():
    both = simulate(scheme="le,hash", fleets=FLEETS, **SHARED | {"rounds": 5})
    assert "<th>all fleets</th><th>near</th>" in both[0]._repr_html_()
    assert both._repr_html_().count("  far</td>") == 2


@pytest.mark.slow
@pytest.mark.xdist_group("html")
def test_the_page_has_each_fleets_figures_and_settings(tmp_path):
    (tmp_path / "<b>.csv").write_text("loss\n0.1\n")
    fleets = {
        "_é表": {"downlink": f"trace:{tmp_path}/<b>.csv", "payload_bytes": 7},
        "far": {"uplink": "erasure:0.4", "devices": 12},
    }
    shared = {"uplink": "aloha:slots=40", "devices": 20, "arrivals": 2, "rounds": 20}
    summary = simulate(fleets=fleets, report=tmp_path / "a.html", seed=1, **shared)
    page = Page((tmp_path / "a.html").read_text("utf-8"))
    assert page.rows["given up"] == [
        str(one.gave_up) for one in (summary, *summary.fleets.values())
    ]
    assert page.rows["uplink"] == ["downlink", "devices", "arrivals", "agents", "payload_bytes"]
    assert page.rows["_é表"] == ["aloha:slots=40", fleets["_é表"]["downlink"], "20", "2", "1", "7"]
    assert page.rows["far"][:3] == ["aloha:slots=40, then erasure:0.4", "none", "12"]
    assert page.rows["rounds"] == ["20"]


@pytest.mark.slow
@pytest.mark.xdist_group("html")
def test_the_page_of_many_fleets_draws_the_worst_and_lists_all(tmp_path):
    fleets = {f"f{n}": {"uplink": "erasure:1" if n > 7 else "none"} for n in range(20)}
    records = records_of(fleets, devices=2, arrivals=2, rounds=4, ack_bits=512)
    (tmp_path / "log").write_text(as_lines(records))
    report(tmp_path / "log", report=tmp_path / "a.html")
    html = (tmp_path / "a.html").read_text("utf-8")
    # The image has a comment with each text that it draws.
    plot = base64.b64decode(re.search(r'base64,([^"]+)', html)[1]).decode()
    assert re.findall(r"<!-- (f\d+) -->", plot) == list(fleets)[8:]
    assert "Only the 12 fleets that fail most" in html
    assert Page(html).rows.keys() >= fleets.keys()


@pytest.mark.slow
def test_the_call_report_returns_what_simulate_did_and_the_command_prints(tmp_path):
    options = SHARED | {"rounds": 5, "fleets": FLEETS}
    one = simulate(log=tmp_path / "a.jsonl", **options)
    assert report(tmp_path / "a.jsonl") == report(tmp_path.glob("*.jsonl")) == one
    other = simulate(log=tmp_path / "b.jsonl", **options | {"scheme": "le", "seed": 2})
    both = report(str(tmp_path))
    assert both == [one, other]
    lines = commonack("report", tmp_path, "--json").stdout
    assert json_lines(lines) == json.loads(msgspec.json.encode(both))
    with pytest.raises(InputError, match=r"report: .* is also the --log file"):
        report(tmp_path, report=tmp_path / "a.jsonl")


@pytest.mark.parametrize(
    ("logs", "problem"),
    [
        ((), "give the files"),
        ((3,), "3 is not the path"),
        (("-",), "is not the path"),
        (("gone.jsonl",), "cannot read gone.jsonl"),
    ],
)
def test_the_call_report_refuses_what_is_no_log(logs, problem):
    with pytest.raises(InputError, match=problem):
        report(*logs)


@pytest.mark.parametrize(
    ("options", "useless"),
    [
        ({"devices": 5, "max_tx": 3, "downlink": "erasure:0.1"}, ["devices"]),
        ({"period": 5, "uplink": "erasure:0.1"}, ["uplink", "period"]),
        ({"uplink": "aloha:slots=50"}, []),
    ],
)
def test_an_option_that_every_fleet_overrides_is_warned_of_once(caplog, options, useless):
    simulate(scheme="le,hash", fleets=FLEETS, rounds=1, seed=1, **options)
    assert [text.split()[0] for text in caplog.messages if "does nothing" in text] == useless
