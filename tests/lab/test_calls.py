"""`commonack_lab`'s calls."""

import asyncio
import inspect
import subprocess
import sys

import msgspec
import numpy as np
import pandas as pd
import pytest

import commonack_lab
from commonack import InputError
from commonack_cli.main import commonack as commands
from commonack_lab import plan, run, simulate, sweep
from tests.support import ROOT, commonack, json_lines

SMALL = {"rounds": 20, "arrivals": 5, "uplink": "erasure:0.3", "seed": 4}


def as_json(result):
    return msgspec.json.decode(msgspec.json.encode(result))


@pytest.mark.parametrize("name", ["plan", "run", "simulate", "sweep"])
def test_a_call_has_its_commands_options_and_defaults(name):
    own = inspect.signature(getattr(commonack_lab, name)).parameters
    flags = ["--out=x"] if name == "sweep" else []
    command = commands.commands[name].make_context(name, flags).params["given"]
    assert own.keys() - {"scenario", "fleets", "progress"} == command.keys() - {"json", "stdin"}
    different = {n for n in own.keys() & command.keys() if own[n].default != command[n]}
    assert different <= {"scheme", "out", "vary"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["simulate", "plan"])
def test_a_call_returns_what_its_command_prints(name):
    flags = [f"--{option}={value}" for option, value in SMALL.items()]
    printed = json_lines(commonack(name, "--scheme=le,hash", *flags, "--json").stdout)
    returned = as_json(getattr(commonack_lab, name)(scheme=["le", "hash"], **SMALL))
    for one in (*printed, *returned):
        one["command"] = sorted(one.get("command", "").split())
    assert returned == printed


def test_one_scheme_gives_one_result_and_a_list_gives_a_list():
    assert simulate(**SMALL).scheme == "ribbon"
    assert [one.scheme for one in simulate(scheme=["le"], **SMALL)] == ["le"]
    assert plan(scheme="bloom", **SMALL).ack_bits > 8
    assert plan(scheme="bloom", max_tx=1, target_failure=1e-3, **SMALL).meets_target is False


def test_an_argument_beats_the_scenario_which_beats_the_preset_and_variables_are_ignored(
    tmp_path, monkeypatch
):
    (tmp_path / "s.toml").write_text("rounds = 3\nack_bits = 64\nscheme = 'hash'\nlog = 'a.log'\n")
    monkeypatch.setenv("COMMONACK_REPAIR", "1")
    summary = simulate(scenario=tmp_path / "s.toml", preset="paper", ack_bits=np.float64(512))
    assert (summary.scheme, summary.ack_bits, summary.repair) == ("hash", 512, False)
    assert 100 < summary.offered < 500
    assert '"max_fp":1' in (tmp_path / "a.log").read_text()


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"max_txs": 3}, "there is no option 'max_txs'; did you mean max_tx?"),
        ({"store": "a.db"}, "the option store doesn't apply here"),
        ({"max_tx": 0}, "max_tx: must be from 1"),
        ({"max_tx": 2.5}, "max_tx: '2.5' is not an integer"),
        ({"max_tx": True}, "max_tx: 'True' is not an integer"),
        ({"repair": "maybe"}, "repair: 'maybe' is not true or false"),
        ({"airtime": "all"}, "airtime: 'all' is not one of frame, payload"),
        ({"arrivals": 1, "senders": 2}, "arrivals and senders can't be combined"),
    ],
)
def test_a_mistake_is_an_input_error_that_names_the_argument(options, problem):
    with pytest.raises(InputError) as caught:
        simulate(**options)
    assert str(caught.value).startswith(problem)


@pytest.mark.live
async def test_every_call_works_inside_a_running_loop_and_shows_as_a_table(tmp_path):
    (tmp_path / "<b>$a$.csv").write_text("loss\n0.1\n")
    links = ["none", f"trace:{tmp_path}/<b>$a$.csv"]
    results = [run(**SMALL), simulate(scheme="le,hash", **SMALL), plan(scheme="le", **SMALL)]
    results.append(sweep(downlink=links, **SMALL))
    assert asyncio.get_running_loop().is_running()
    tables = [result._repr_html_() for result in results]
    assert all(table.startswith("<table>") and "Failure" in table for table in tables)
    assert f"<td>{results[0].offered}</td>" in tables[0]
    assert "&lt;b&gt;<span>$</span>a" in tables[3]


@pytest.mark.slow
def test_a_sweeps_rows_make_a_data_frame_and_each_can_be_repeated():
    seen = []
    vary = {"max_tx": range(1, 3), "uplink.p": np.array([0.25, 0.5])}
    rows = sweep(vary=vary, progress=lambda *counts: seen.append(counts), **SMALL)
    frame = pd.DataFrame(rows)
    assert list(frame.columns[:2]) == ["max_tx", "uplink.p"]
    assert (frame.max_tx.tolist(), frame.failure_rate.dtype) == ([1, 1, 2, 2], float)
    assert seen == [(done, 4) for done in range(5)]
    again = simulate(**SMALL | {"uplink": "erasure:0.5", "seed": rows[3]["point_seed"]}, max_tx=2)
    assert (again.offered, again.succeeded) == (rows[3]["offered"], rows[3]["succeeded"])


@pytest.mark.slow
def test_importing_the_package_loads_no_numpy_and_the_calls_no_pandas():
    program = (
        "import sys, commonack_lab; assert 'numpy' not in sys.modules; commonack_lab.sweep; "
        "assert not {'pandas', 'distributed', 'click'} & sys.modules.keys()"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.slow
def test_the_notebook_goes_from_an_export_to_a_plot(tmp_path):
    notebook = ROOT / "examples/from_export_to_plot.py"
    printed = subprocess.check_output([sys.executable, notebook], cwd=tmp_path, text=True)
    assert "120 messages from 30 devices, as ChirpStack 4; skipped events: 30 join" in printed
    assert (tmp_path / "failure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_simulation_without_a_report_loads_nothing_that_draws_and_no_dask():
    program = (
        "import sys, commonack_lab; commonack_lab.simulate(rounds=2); "
        "assert not {'matplotlib', 'jinja2', 'distributed'} & sys.modules.keys()"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
