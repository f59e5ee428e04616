"""`run`, `simulate` and `report` as users call them."""

import base64
import csv
import signal
import socket
from collections import defaultdict

import pytest

from commonack_lab.experiments.system import usable_cores
from tests.support import (
    DATA,
    ROOT,
    TIMEOUT,
    assert_binomial,
    commonack,
    json_lines,
    needs_data,
    wait_until,
)

pytestmark = pytest.mark.slow

KEYS = {
    *("scheme", "ack_bits", "frame_bytes", "offered", "succeeded", "false_acked", "gave_up"),
    *("delivered", "silent_loss", "uplinks", "failure_rate", "failure_ci"),
    *("predicted_failure_rate", "late", "kernel_drops"),
    *("lost_uplinks", "mean_k", "incidents", "warnings", "hold_fp", "mean_frame_bytes", "segments"),
    *("repair", "repaired", "empty_uplinks", "notes"),
    *("delay_p50_s", "delay_p95_s", "delay_p99_s", "barred_rounds"),
    *("downlink_duty_cycle", "energy_mj_per_message", "radio_losses", "traffic", "fleets"),
}
REAL_TRAFFIC = DATA / "saint-eynard-traffic.csv"


def by_device(output):
    messages = defaultdict(list)
    for line in json_lines(output.read_text()):
        assert line["seq"] == len(messages[int(line["device"], 16)])
        messages[int(line["device"], 16)].append(base64.b64decode(line["data"]))
    return messages


@pytest.mark.live
def test_a_live_run_compares_schemes_and_its_log_gives_the_same_summary(tmp_path):
    # These would shadow a careless import in the run's processes.
    for name in ("device.py", "common.py", "commonack.py"):
        (tmp_path / "cwd").mkdir(exist_ok=True)
        (tmp_path / "cwd" / name).write_text("raise SystemExit(99)")
    output, log = tmp_path / "out.jsonl", tmp_path / "log.jsonl"
    result = commonack(
        *("run", "--scheme", "le,concat", "--ack-bits", 2048, "--json", "--seed", 1),
        *("--devices", 300, "--arrivals", 20, "--rounds", 20, "--max-tx", 2),
        *("--uplink", "erasure:0.3", "--downlink", "erasure:0.2", "--output", output, "--log", log),
        cwd=tmp_path / "cwd",
    )
    summaries = json_lines(result.stdout)
    assert [summary["scheme"] for summary in summaries] == ["le", "concat"]
    for s in summaries:
        assert set(s) == KEYS
        assert s["offered"] == s["succeeded"] + s["false_acked"] + s["gave_up"]
        assert s["predicted_failure_rate"] == pytest.approx(0.44**2, rel=1e-3)
        delivered = json_lines((tmp_path / f"out.{s['scheme']}.jsonl").read_text())
        assert s["succeeded"] < s["delivered"] == len(delivered) < s["offered"]
    assert summaries[0]["offered"] == summaries[1]["offered"]
    assert commonack("report", "-", "--json", input=log.read_text()).stdout == result.stdout


@pytest.mark.parametrize("command", ["run", "simulate"])
@pytest.mark.live
def test_a_traffic_file_is_delivered_byte_for_byte(tmp_path, command):
    rows = [(n / 10, n % 7, bytes([n % 3]) * (n % 5)) for n in range(60)]
    text = "".join(f"{time},{device},{payload.hex()}\n" for time, device, payload in rows)
    (tmp_path / "t.csv").write_text("time,device,payload_hex\n" + text)
    (tmp_path / "out").write_text("from an earlier run\n")
    commonack(
        *(command, "--traffic", "t.csv", "--speed", 10, "--round-ms", 40, "--output", "out"),
        *("--uplink", "erasure:0.2", "--downlink", "erasure:0.2", "--max-tx", 255),
        cwd=tmp_path,
    )
    expected = {d: [payload for _, device, payload in rows if device == d] for d in range(7)}
    assert by_device(tmp_path / "out") == expected


@needs_data
@pytest.mark.live
def test_real_traffic_is_delivered_once_and_byte_for_byte(tmp_path):
    commonack(
        *("run", "--traffic", REAL_TRAFFIC, "--speed", 2000, "--round-ms", 100, "--scheme", "le"),
        *("--ack-bits", 4096, "--uplink", "erasure:0.1", "--downlink", "erasure:0.1"),
        *("--max-tx", 12, "--output", tmp_path / "out.jsonl"),
    )
    expected = defaultdict(list)
    for row in csv.DictReader(REAL_TRAFFIC.read_text().splitlines()):
        expected[int(row["device"])].append(bytes.fromhex(row["payload_hex"]))
    assert sum(map(len, expected.values())) == 23_186
    assert by_device(tmp_path / "out.jsonl") == expected


def test_the_demo_shows_the_gain_over_concatenation():
    scenario = ROOT / "examples/weak-downlink.toml"
    result = commonack("simulate", "--scenario", scenario, "--seed", 1, "--json")
    ribbon, bloom, concat = summaries = json_lines(result.stdout)
    for s in summaries:
        failures = s["offered"] - s["succeeded"]
        assert_binomial(failures, s["offered"], s["predicted_failure_rate"])
    assert ribbon["failure_rate"] < bloom["failure_rate"] < concat["failure_rate"] / 50


@needs_data
@pytest.mark.parametrize(
    ("uplink", "devices", "failure"),
    [("per-device:grenoble-links.csv", 477, 0.067), ("trace:saint-eynard-loss.csv", 5000, 0.029)],
)
def test_real_losses_are_measured_and_predicted_by_their_structure(uplink, devices, failure):
    result = commonack(
        *("simulate", "--uplink", uplink, "--scheme", "concat", "--ack-bits", 4096, "--json"),
        *("--devices", devices, "--rounds", 400, "--seed", 1),
        cwd=DATA,
    )
    [s] = json_lines(result.stdout)
    assert s["predicted_failure_rate"] == pytest.approx(failure, rel=0.05)
    assert_binomial(s["offered"] - s["succeeded"], s["offered"], failure)


def test_the_preset_gives_the_papers_lengths_load_and_failures():
    paper = {"ribbon": 0.00119, "le": 0.00157, "bloom": 0.00417, "hash": 0.0574}
    paper |= {"concat": 0.369, "enum": 0.328}
    command = ["simulate", "--preset", "paper", "--rounds", 300, "--seed", 1, "--json"]
    summaries = json_lines(commonack(*command, "--scheme", ",".join(paper)).stdout)
    assert [s["ack_bits"] for s in summaries] == [688, 696, 704, 760, 672, 664]
    for s in summaries:
        # The rounds in which the run drains lower the mean by about 1.
        assert s["mean_k"] == pytest.approx(99, abs=4 * (100 / 300) ** 0.5)
        assert s["predicted_failure_rate"] == pytest.approx(paper[s["scheme"]], rel=0.015)
        assert_binomial(s["offered"] - s["succeeded"], s["offered"], paper[s["scheme"]])


@pytest.mark.live
def test_a_live_run_takes_the_preset_a_held_rate_and_a_channel_file(tmp_path):
    (tmp_path / "l.csv").write_text("lost\n" + "0\n" * 8 + "1\n" * 2)
    result = commonack(
        *("run", "--preset", "paper", "--senders", 20, "--rounds", 20, "--hold-fp", 0.001),
        *("--uplink", "trace:l.csv", "--scheme", "le,enum", "--json", "--report", "a.html"),
        cwd=tmp_path,
    )
    le, enum = json_lines(result.stdout)
    assert le["mean_frame_bytes"] < enum["mean_frame_bytes"] < enum["frame_bytes"]
    assert all(s["succeeded"] > 100 and s["predicted_failure_rate"] > 0 for s in (le, enum))
    assert "trace:l.csv" in (tmp_path / "a.html").read_text()


@pytest.mark.live
def test_a_live_run_in_segments_delivers_every_message():
    result = commonack(
        *("run", "--ack-bits", 4000, "--mtu", 127, "--arrivals", 100, "--rounds", 10, "--json"),
        *("--uplink", "erasure:0.2", "--downlink", "erasure:0.2", "--max-tx", 50),
    )
    [s] = json_lines(result.stdout)
    assert (s["scheme"], s["segments"], s["frame_bytes"]) == ("ribbon", 5, 120)
    assert s["offered"] == s["succeeded"] == s["delivered"] > 800


@pytest.mark.alone
def test_a_heavy_load_is_divided_among_agents_and_summarized_as_one(tmp_path):
    load = ["--devices", 3001, "--arrivals", 600, "--rounds", 3, "--ack-bits", 20_000]
    result = commonack("run", *load, "--max-tx", 50, "--log", tmp_path / "log", "--json")
    records = json_lines((tmp_path / "log").read_text())
    agents = [record["poisson"] for record in records if record["commonack"] == "agent"]
    assert len(agents) == min(usable_cores(), 2)
    assert sum(agent["devices"] for agent in agents) == 3001
    [s] = json_lines(result.stdout)
    assert s["offered"] == s["succeeded"] + s["false_acked"] == pytest.approx(1800, abs=170)
    assert s["predicted_failure_rate"] is not None


def test_the_table_has_measured_beside_predicted_and_leaves_data_alone():
    result = commonack("simulate", "--stdin", "--output", "-", input="a\nb\n")
    assert sorted(line["data"] for line in json_lines(result.stdout)) == ["YQ==", "Yg=="]
    assert "Failure, measured" in result.stderr
    assert "Failure, predicted" in result.stderr


def test_both_solvers_give_the_same_run():
    command = ["simulate", "--json", "--seed", 1, "--ack-bits", 16, "--arrivals", 4, "--rounds", 40]
    command += ["--uplink", "erasure:0.4", "--scheme", "le"]
    builtin = commonack(*command).stdout
    assert json_lines(builtin)[0]["false_acked"] > 0
    assert commonack(*command, "--solver", "galois").stdout == builtin


@pytest.mark.live
def test_a_run_that_delivers_nothing_exits_1_and_names_the_stage():
    result = commonack("run", "--uplink", "erasure:1", "--rounds", 3, "--json", status=1)
    assert json_lines(result.stdout)[0]["delivered"] == 0
    assert "the uplink model erased every uplink" in result.stderr


@pytest.mark.alone
def test_a_run_far_beyond_the_machine_still_ends_and_says_so(spawn):
    load = ["--devices", 20_000, "--arrivals", 10_000, "--rounds", 1, "--max-tx", 1]
    process = spawn("run", *load, "--round-ms", 10, "--scheme", "bloom", "--json")
    stdout, stderr = process.communicate(timeout=TIMEOUT)
    [s] = json_lines(stdout)
    assert s["offered"] == s["succeeded"] + s["false_acked"] + s["gave_up"] > 9000
    assert "raise --round-ms or lower the load" in stderr


@pytest.mark.live
def test_a_run_that_cannot_start_keeps_the_earlier_output(tmp_path):
    (tmp_path / "out").write_text("earlier\n")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        result = commonack("run", "--listen", address, "--output", tmp_path / "out", status=2)
    assert "--listen: cannot listen" in result.stderr
    assert (tmp_path / "out").read_text() == "earlier\n"


@pytest.mark.parametrize(
    ("command", "number"),
    [("run", signal.SIGINT), ("run", signal.SIGTERM), ("simulate", signal.SIGINT)],
)
def test_a_signal_ends_a_run_with_the_summary_so_far(tmp_path, spawn, command, number):
    output = tmp_path / "out"
    process = spawn(command, "--rounds", 10**8, "--output", output, "--json")
    wait_until(lambda: output.exists() and output.stat().st_size)
    process.send_signal(number)
    stdout, stderr = process.communicate(timeout=TIMEOUT)
    [s] = json_lines(stdout)
    assert s["offered"] == s["succeeded"] + s["false_acked"] + s["gave_up"] > 0
    assert s["delivered"] == len(output.read_text().splitlines())
    assert (process.returncode, "Traceback" in stderr) == (128 + number, False)


def test_at_the_paper_point_repair_loses_nothing_silently_for_few_more_uplinks(soak):
    # 200 messages for each device; a million in all with --soak.
    devices = 5000 if soak else 250
    size = ["--devices", devices, "--rounds", round(devices * 200 / 91.5), "--ack-bits", 688]
    plain, repaired = (
        json_lines(
            commonack("simulate", "--preset", "paper", "--seed", 1, "--json", *size, *flag).stdout
        )[0]
        for flag in ([], ["--repair"])
    )
    extra = repaired["uplinks"] / repaired["offered"] / (plain["uplinks"] / plain["offered"]) - 1
    print(f"{extra:.2%} more uplinks a message\n{plain}\n{repaired}")
    assert repaired["offered"] >= 200 * devices
    assert plain["silent_loss"] > 0 == repaired["silent_loss"]
    assert extra <= 0.05


@pytest.mark.live
def test_a_live_run_with_repair_stores_every_acked_message_at_an_fp_of_a_fifth(tmp_path):
    options = "--devices 60 --arrivals 20 --rounds 100 --round-ms 30 --max-tx 12 --hold-fp 0.2"
    result = commonack(
        *("run", *options.split(), "--uplink", "erasure:0.15", "--downlink", "erasure:0.1"),
        *("--repair", "--json", "--store", tmp_path / "db", "--output", tmp_path / "out"),
    )
    [summary] = json_lines(result.stdout)
    assert summary["silent_loss"] == summary["false_acked"] == 0 < summary["repaired"]
    stored = commonack("messages", tmp_path / "db").stdout
    assert stored == (tmp_path / "out").read_text()
    assert len(json_lines(stored)) == summary["delivered"] >= summary["succeeded"] > 1500
