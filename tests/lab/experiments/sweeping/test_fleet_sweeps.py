"""Sweeps of an experiment with fleets."""

import base64
import csv
import pickle
import re

import pandas as pd
import pytest

from commonack import InputError
from commonack_lab import simulate, sweep
from commonack_lab.experiments.sweeping import sweep as sweep_module
from commonack_lab.experiments.sweeping.grid import axes_of, options_at, points_of
from commonack_lab.experiments.sweeping.sweep import Sweep
from commonack_lab.experiments.sweeping.tasks import measure
from tests.lab.experiments.sweeping.test_grid import given, varied
from tests.support import commonack, json_lines

FLEETS = {
    "near": {"devices": 20, "uplink": "erasure:0.1"},
    "Far": {"devices": 10, "uplink": "erasure:0.5", "max_tx": 2},
}
SMALL = {"rounds": 20, "arrivals": 2}


@pytest.fixture
def in_this_process(monkeypatch):
    """Simulate the points without starting workers, and without drawing them."""

    def run(tasks, files, workers, should_stop):
        yield from enumerate(measure(task, files) for task in tasks)

    monkeypatch.setattr(sweep_module, "run_locally", run)
    monkeypatch.setattr(Sweep, "_write_plots", lambda self, folder: None)


def tables_at_each_point(**options):
    axes = axes_of(options := given(**options))
    return [options_at(options, axes, point, 1).fleets for point in points_of(axes)]


@pytest.mark.parametrize(
    "lines",
    [
        "[fleets.Far]\nmax-tx = [1, 2]",
        "[fleets.Far]\nmax_tx = 5\n[vary]\nfleets.Far.max_tx = '1:2'",
        "[fleets.Far]\n[vary.fleets.Far]\nmax_tx = [1, 2]",
        "vary = ['Fleets. Far .MAX-TX=1,2']\n[fleets.Far]",
    ],
)
def test_a_scenario_varies_a_fleets_option_and_arguments_beat_it(tmp_path, lines):
    (scenario := tmp_path / "s.toml").write_text(lines)
    assert varied(scenario) == varied(scenario, max_tx=3) == {"fleets.Far.max_tx": [1, 2]}
    assert varied(scenario, vary="fleets.Far.max_tx=7") == {"fleets.Far.max_tx": [7]}
    assert varied(scenario, vary="seed=1", fleets={"Far": {"max_tx": 7}}) == {"seed": [1]}


def test_a_parameter_is_set_in_the_fleets_own_model_or_in_a_copy_of_the_top_levels():
    vary = ["fleets.Far.downlink.snr_db=1", "fleets.Far.uplink.p=0.3", "downlink.antennas=2"]
    [tables] = tables_at_each_point(fleets=FLEETS, downlink="rayleigh:5", vary=vary)
    own = {"uplink": "erasure:p=0.3", "downlink": "rayleigh:antennas=2,snr_db=1"}
    assert tables == {"near": FLEETS["near"], "Far": FLEETS["Far"] | own}


@pytest.mark.parametrize("name", ["repair", "fleets.a.repair"])
def test_a_fleets_options_of_repair_are_left_out_where_that_is_off(name):
    tables = tables_at_each_point(fleets={"a": {"confirm": 0.01}}, vary=f"{name}=off,on")
    assert ["confirm" in one["a"] for one in tables] == [False, True]


@pytest.mark.parametrize(
    ("vary", "problem"),
    [
        ("fleets.far.max_tx=1", "there is no fleet 'far'; did you mean Far"),
        ("fleets.Far=1", "write a fleet's option like fleets.NAME.max_tx"),
        ("Far.max_tx=1", "write a fleet's option like fleets.Far.max_tx"),
        ("fleets.Far.max_txs=1", "did you mean max_tx"),
        ("fleets.Far.ack_bits=64", "ack_bits can't differ between fleets"),
        ("fleets.Far.containers=1,2", "can't vary this"),
        ("fleets.Far.max_tx=0", "fleets.Far.max_tx: must be from 1"),
        ("fleets.Far.downlink.snr_db=1", "fleets.Far.downlink: .* give the model that has it"),
        ("fleets.Far.traffic=gone.csv", "fleets.Far.traffic: cannot read gone.csv"),
        ("devices=5,6", "every fleet's table overrides it, .* such as fleets.near.devices"),
        ("uplink.p=0.1", "every fleet's table overrides it, .* such as fleets.near.uplink.p"),
        (["max_tx=1,2", "fleets.near.max_tx=1"], "max_tx: every fleet's table overrides it"),
    ],
)
def test_a_mistake_is_refused_before_anything_runs(vary, problem):
    with pytest.raises(InputError, match=problem):
        Sweep(given(fleets=FLEETS, vary=vary))


def test_a_fleets_option_needs_fleets_and_shared_slots_may_be_varied():
    with pytest.raises(InputError, match="there are no fleets"):
        varied(vary="fleets.a.max_tx=1")
    assert varied(fleets=FLEETS, uplink="aloha", vary="uplink.slots=9") == {"uplink.slots": [9]}
    assert len(varied(fleets=FLEETS, vary="uplink=none,aloha:9")["uplink"]) == 2


def test_rows_have_each_fleets_figures_in_columns_and_can_be_repeated(in_this_process, caplog):
    def fleets(max_tx):
        return FLEETS | {"Far": FLEETS["Far"] | {"max_tx": max_tx}}

    rows = sweep(fleets=fleets([0, 1, 4]), devices=7, **SMALL)
    assert sum("devices does nothing" in text for text in caplog.messages) == 1
    assert rows[0].keys() == rows[1].keys()
    assert rows[0]["fleets.Far.failure_rate"] is None
    frame = pd.DataFrame(rows[1:])
    assert (frame.columns[0], "fleets" in frame) == ("fleets.Far.max_tx", False)
    assert (frame["fleets.near.offered"] + frame["fleets.Far.offered"]).equals(frame.offered)
    assert frame["fleets.Far.failure_low"][0] > frame["fleets.Far.failure_high"][1]
    again = simulate(fleets=fleets(4), seed=rows[2]["point_seed"], **SMALL).fleets["Far"]
    assert again.failure_rate == rows[2]["fleets.Far.failure_rate"]
    assert rows._repr_html_().count("<td>Far</td>") == 2


def test_rows_without_fleets_have_no_column_for_them(in_this_process):
    [row] = sweep(max_tx=[1], until_failures=1, uplink="erasure:0.5", **SMALL)
    assert list(row)[-7:] == [
        "warnings",
        "rounds",
        "failure_low",
        "failure_high",
        "point_seed",
        "error",
        "notes",
    ]


def test_of_many_fleets_the_varied_and_the_worst_are_shown(in_this_process):
    fleets = {f"f{n}": {"uplink": "erasure:1" if n > 3 else "none"} for n in range(8)}
    rows = sweep(fleets=fleets, vary="fleets.f1.max_tx=1", devices=2, arrivals=1, rounds=5)
    assert re.findall(r"<td>f(\d)</td>", rows._repr_html_()) == list("14567")
    assert "5 of the 8 are shown" in rows._repr_html_()


def test_until_failures_lengthens_all_fleets_alike_until_each_has_enough(in_this_process):
    fleets = FLEETS | {"Far": FLEETS["Far"] | {"rounds": 10}}
    options = {"fleets": fleets, "max_tx": [1], **SMALL}
    [row] = sweep(until_failures=20, **options)
    assert min(row[f"fleets.{n}.offered"] - row[f"fleets.{n}.succeeded"] for n in fleets) >= 20
    assert row["rounds"] == row["fleets.near.rounds"] > 20
    assert row["fleets.Far.rounds"] == pytest.approx(row["rounds"] / 2, rel=0.1)
    [row] = sweep(until_failures=20, messages=100, **options)
    assert re.match(r"(near|Far) has \d+ of 20 failures at the cap", row["warnings"][-1])


def test_a_folder_is_resumed_only_with_the_same_fleets_and_files(in_this_process, tmp_path):
    for name, loss in {"a": 0.1, "moved": 0.1, "other": 0.2}.items():
        (tmp_path / name).write_text(f"loss\n{loss}\n")

    def run(file="a", names=FLEETS, **own):
        far = FLEETS["Far"] | {"downlink": f"trace:{tmp_path / file}"} | own
        fleets = {name: far if name == "Far" else FLEETS["near"] for name in names}
        return sweep(fleets=fleets, seed=[1], out=tmp_path / "out", **SMALL)

    rows = run()
    assert run("moved", max_tx="2", containers=2) == rows
    assert (tmp_path / "out/points.jsonl").read_text().count("\n") == 1
    for changes, problem in [
        ({"file": "other"}, "fleets.Far.downlink"),
        ({"max_tx": 3}, "fleets.Far.max_tx"),
        ({"backoff": True}, "fleets.Far.backoff"),
        ({"names": ["Far", "near"]}, "fleets"),
    ]:
        with pytest.raises(InputError, match=f"differs in {problem};"):
            run(**changes)


def test_a_worker_needs_none_of_the_fleets_files(monkeypatch, tmp_path):
    files = {
        "t.csv": "time,device,payload\n0,1,x\n",
        "up.csv": "loss\n1\n",
        "down.csv": "loss\n0\n",
    }
    files["s.toml"] = "[fleets.a]\ntraffic='t.csv'\nuplink='trace:up.csv'\n"
    files["s.toml"] += "[fleets.b]\ndevices=5\nrounds=5\ndownlink=['trace:down.csv']"
    for name, text in files.items():
        (tmp_path / name).write_text(text)

    def run_elsewhere(tasks, texts, address, should_stop):
        for name in files:
            (tmp_path / name).unlink()
        yield 0, measure(*pickle.loads(pickle.dumps((tasks[0], texts))))

    monkeypatch.setattr(sweep_module, "run_on_dask", run_elsewhere)
    [row] = sweep(scenario=tmp_path / "s.toml", dask="tcp://127.0.0.1:1")
    assert (row["error"], row["fleets.a.gave_up"]) == (None, 1)


@pytest.mark.slow
def test_the_command_writes_and_plots_each_fleet(tmp_path):
    scenario = "rounds = 20\ndevices = 20\n[fleets._a]\n[fleets.far]\nuplink = 'erasure:0.5'\n"
    (tmp_path / "s.toml").write_text(scenario)
    flags = "--scenario s.toml --vary fleets.far.max_tx=1,2 --out out --workers 1 --json"
    rows = json_lines(commonack("sweep", *flags.split(), cwd=tmp_path).stdout)
    with (tmp_path / "out/results.csv").open(newline="") as file:
        in_csv = [float(row["fleets.far.failure_rate"]) for row in csv.DictReader(file)]
    assert in_csv == [row["fleets.far.failure_rate"] for row in rows]
    page = (tmp_path / "out/results.html").read_text()
    plot = base64.b64decode(re.search(r'base64,([^"]+)', page)[1]).decode()
    # The image has a comment with each text that it draws.
    for label in ("all fleets", "far", "predicted", "_a", "≈ 0"):
        assert f"{label} -->" in plot
