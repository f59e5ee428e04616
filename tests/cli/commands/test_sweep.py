"""`commonack sweep`, on processes and on Dask."""

import csv
import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support import (
    COMMAND,
    ROOT,
    TIMEOUT,
    assert_binomial,
    commonack,
    free_port,
    json_lines,
    wait_until,
)

pytestmark = pytest.mark.slow

# Forty points, which need a traffic file and a channel's file.
FORTY = "--traffic t.csv --downlink per-device:links.csv --scheme le,concat --ack-bits 128 "
FORTY += "--uplink erasure --vary uplink.p=0:0.4:0.1 --vary max_tx=1:4:1 --seed 5"
QUICK = ["--rounds", 10, "--arrivals", 5]


def rows_in(folder):
    with (folder / "results.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def saved(folder):
    points = folder / "points.jsonl"
    return points.read_text().count("}\n") if points.exists() else 0


def children_of(process):
    files = Path(f"/proc/{process.pid}/task").glob("*/children")
    return [int(pid) for file in files for pid in file.read_text().split()]


def has_ended(pid):
    stat = Path(f"/proc/{pid}/stat")
    return not stat.exists() or ") Z " in stat.read_text()


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with the inputs of FORTY, and its results on one worker in `one`."""
    home = tmp_path_factory.mktemp("sweep")
    rows = "".join(f"{n / 50},{n % 40},x\n" for n in range(400))
    (home / "t.csv").write_text("time,device,payload\n" + rows)
    (home / "links.csv").write_text("device,loss\n" + "".join(f"{n},{n / 99}\n" for n in range(40)))
    commonack("sweep", *FORTY.split(), "--workers", 1, "--out", "one", cwd=home)
    return home


@pytest.fixture
def start(home):
    """Starts a command in `home`, and kills it after the test."""
    with ExitStack() as stack:

        def start(*command, **options):
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": home}
            process = subprocess.Popen(list(map(str, command)), **quiet | options)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


def assert_same_rows(home, folder):
    assert (folder / "results.csv").read_bytes() == (home / "one/results.csv").read_bytes()


forty = pytest.mark.xdist_group("forty points")


@forty
def test_the_table_has_the_options_and_the_summary_and_agrees_with_the_prediction(home):
    rows = rows_in(home / "one")
    assert (len(rows), list(rows[0])[:3]) == (40, ["scheme", "uplink.p", "max_tx"])
    [summary] = json_lines(commonack("simulate", *QUICK, "--json").stdout)
    assert summary.pop("fleets") == {}
    assert summary.keys() < rows[0].keys()
    for row in (row for row in rows if row["scheme"] == "le"):
        failures = int(row["offered"]) - int(row["succeeded"])
        assert_binomial(failures, 400, float(row["predicted_failure_rate"]), slack=0.1)
    assert (home / "one/results.pdf").read_bytes().startswith(b"%PDF")
    assert (home / "one/results.html").read_text().count("<img") == 3 * 4


@forty
def test_two_workers_give_the_same_rows_although_one_is_killed(home, start, tmp_path):
    sweep = start(*COMMAND, "sweep", *FORTY.split(), "--workers", 2, "--out", tmp_path)
    wait_until(lambda: saved(tmp_path) >= 3)
    os.kill(children_of(sweep)[0], signal.SIGKILL)
    assert sweep.wait(TIMEOUT) == 0
    assert_same_rows(home, tmp_path)


@forty
def test_a_sweep_that_is_killed_or_stopped_resumes_to_the_same_rows(home, start, tmp_path):
    command = [*FORTY.split(), "--out", tmp_path]
    for number, status in ((signal.SIGKILL, -9), (signal.SIGTERM, 143)):
        sweep, before = start(*COMMAND, "sweep", *command), saved(tmp_path)
        wait_until(lambda before=before: saved(tmp_path) >= before + 4)
        workers = children_of(sweep)
        sweep.send_signal(number)
        assert sweep.wait(TIMEOUT) == status
        wait_until(lambda workers=workers: all(map(has_ended, workers)))
        with (tmp_path / "points.jsonl").open("a") as file:
            file.write('{"point": {"max_tx": "4", "sch')
    done = len(rows_in(tmp_path))
    assert 8 <= done < 40
    assert f"has {done} of the 40 points" in commonack("sweep", *command, cwd=home).stderr
    assert (tmp_path / "points.jsonl").read_text().count('"summary"') == 40
    assert_same_rows(home, tmp_path)


@forty
@pytest.mark.live
def test_dask_gives_the_same_rows_without_our_files_although_a_worker_is_killed(
    home, start, tmp_path
):
    address = f"tcp://127.0.0.1:{free_port(socket.SOCK_STREAM)}"
    quiet = {name: value for name, value in os.environ.items() if name != "PYTHONWARNINGS"}
    elsewhere = {"cwd": tmp_path, "env": quiet}
    dask, local = (
        [sys.executable, "-m", "dask"],
        ["--dashboard-address", "127.0.0.1:0", "--no-dashboard"],
    )
    start(*dask, "scheduler", "--host", address, *local, **elsewhere)
    worker = [
        *dask,
        "worker",
        address,
        "--host",
        "127.0.0.1",
        *local,
        "--no-nanny",
        "--nthreads",
        1,
    ]
    workers = [start(*worker, **elsewhere) for _ in range(2)]
    out = tmp_path / "out"
    sweep = start(*COMMAND, "sweep", *FORTY.split(), "--dask", address, "--out", out, env=quiet)
    wait_until(lambda: saved(out) >= 8 or sweep.poll())
    workers[0].kill()
    assert (saved(out) < 40, children_of(sweep), sweep.wait(TIMEOUT)) == (True, [], 0)
    assert_same_rows(home, out)


@forty
def test_a_folder_with_anything_else_is_refused_and_left_as_it_is(home, tmp_path):
    before = {file.name: file.read_bytes() for file in (home / "one").iterdir()}
    (tmp_path / "t.csv").write_text("time,device,payload\n0,1,x\n")
    changes = {
        "--seed=6": "differs in seed",
        "--vary=max_tx=5": "differs in the varied max_tx",
        f"--traffic={tmp_path}/t.csv": "differs in traffic",
    }
    for change, problem in changes.items():
        result = commonack("sweep", *FORTY.split(), change, "--out", "one", cwd=home, status=2)
        assert problem in result.stderr
    assert {file.name: file.read_bytes() for file in (home / "one").iterdir()} == before
    (tmp_path / "results.csv").write_text("mine")
    result = commonack("sweep", *FORTY.split(), "--out", tmp_path, cwd=home, status=2)
    assert ("is not a sweep's" in result.stderr, (tmp_path / "results.csv").read_text()) == (
        True,
        "mine",
    )


def test_a_second_sweep_in_one_folder_is_refused(tmp_path, start):
    command = [
        "sweep",
        "--vary",
        "max_tx=1,2",
        "--rounds",
        10**6,
        "--workers",
        1,
        "--out",
        tmp_path,
    ]
    start(*COMMAND, *command)
    wait_until((tmp_path / "sweep.json").exists)
    assert "another sweep is running" in commonack(*command, status=2).stderr


def test_a_failed_point_has_its_error_and_users_text_stays_text(tmp_path):
    names = ["=cmd|' x'!A1.csv", "@<i>$x^$é.csv", "-bad.csv"]
    for name, device in zip(names, ("1", "1", ""), strict=True):
        (tmp_path / name).write_text(f"time,device,payload\n0,{device},x\n")
    (tmp_path / "s.toml").write_text(f"traffic = {names}".replace("\\", ""), "utf-8")
    options = [
        "--scenario",
        "s.toml",
        "--downlink=rayleigh",
        "--vary=downlink.snr_db=-1",
        "--out=out",
    ]
    result = commonack("sweep", *options, cwd=tmp_path, status=1)
    assert "1 of the 3 points failed" in result.stderr
    rows = rows_in(tmp_path / "out")
    assert rows[2]["error"].removeprefix("'") in result.stderr
    assert [row["traffic"] for row in rows] == ["'" + name for name in names]
    assert [(row["downlink.snr_db"], row["offered"]) for row in rows] == [("-1", "1")] * 2 + [
        ("-1", "")
    ]
    assert rows[2]["error"] == "'-bad.csv, line 2: the device is missing"
    page = (tmp_path / "out/results.html").read_text("utf-8")
    assert ("@&lt;i&gt;$x^$é.csv" in page, "<i>" in page) == (True, False)


def test_until_failures_lengthens_each_point_within_the_cap(tmp_path):
    options = [
        "--uplink=erasure:0.2",
        "--vary=max_tx=1,2,9",
        "--until-failures=30",
        "--messages=4000",
    ]
    result = commonack("sweep", *QUICK, *options, "--out", tmp_path, "--json")
    one, two, nine = json_lines(result.stdout)
    assert min(row["offered"] - row["succeeded"] for row in (one, two)) >= 30
    assert 10 < one["rounds"] < two["rounds"] < nine["rounds"]
    assert 3500 < nine["offered"] < 4500
    assert "max_tx=9: it has 0 of 30 failures at the cap of 4,000" in result.stderr


def test_the_manuals_command_redraws_figure_6(tmp_path):
    page = (ROOT / "docs/sweeps.md").read_text()
    command = re.search(r"commonack (sweep --out figure-6.*?)\n```", page, re.DOTALL)[1]
    shorter = ["--messages", 4000, "--rounds", 50, "--json"]
    rows = json_lines(commonack(*command.replace("\\", "").split(), *shorter, cwd=tmp_path).stdout)
    assert {row["scheme"] for row in rows} == {"le", "concat"}
    for row in rows:
        # Failures share their rounds, so they vary more than independent ones would.
        failures = row["offered"] - row["succeeded"]
        assert_binomial(failures, row["offered"], row["predicted_failure_rate"], slack=0.1)
