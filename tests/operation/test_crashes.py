"""Real processes, killed at random moments or starved of disk and readers."""

import json
import random
import resource
import signal
import threading
import time
from collections import Counter

import pytest

from commonack_basestation.delivery.store.store_file import read_store
from tests.operation.rig import text_of
from tests.support import TIMEOUT, commonack, free_port, json_lines, wait_until


@pytest.fixture
def sides(key_file, group):
    """The arguments of a station that can come back at one address, and of its devices."""
    shared, address = ["--key-file", key_file, "--group", group], f"127.0.0.1:{free_port()}"
    station = ["basestation", *shared, "--listen", address, "--round-ms", 30]
    return station, ["device", *shared, "--station", address]


def name_of(line):
    return f"{line['device']}-{line['boot']}-{line['seq']}"


def count(store):
    return sum(map(len, read_store(store)))


def test_across_20_kills_of_the_station_every_acked_message_is_stored_once(tmp_path, spawn, sides):
    store, output, log = tmp_path / "store.db", tmp_path / "out.jsonl", tmp_path / "device.log"
    # Frames this short have false positives of about 2%.
    station = [*sides[0], "--store", store, "--output", output, "--repair", "--hold-fp", 0.02]
    load = ["--devices", 200, "--arrivals", 20, "--max-tx", 60, "--downlink", "erasure:0.1"]
    device, rng = spawn(*sides[1], *load, "--repair", "--log", log), random.Random(1)
    for kills in range(21):
        process = spawn(*station, "--uplink", "erasure:0.2")
        assert "listening" in process.stderr.readline()
        before = count(store)
        wait_until(lambda before=before: count(store) > before + 100)
        if kills < 20:
            time.sleep(rng.uniform(0, 0.06))
            process.kill()
            process.wait()
    for side in (device, process):
        side.terminate()
        assert side.wait(TIMEOUT) == 0

    acked = [r["message"] for r in json_lines(log.read_text()) if r.get("outcome") == "acked"]
    stored = Counter(map(name_of, json_lines(commonack("messages", store).stdout)))
    assert len(acked) > 1000
    assert {stored[name] for name in acked} == set(stored.values()) == {1}
    whole_lines = [line for line in output.read_text().splitlines() if line.endswith("}")]
    assert {name_of(json.loads(line)) for line in whole_lines} == set(stored)
    print(f"{len(acked)} acked, {len(stored)} stored, {len(whole_lines)} lines of output")


def test_a_killed_device_loses_no_message_that_it_had_accepted(tmp_path, spawn, sides):
    store, lines, answers = tmp_path / "store.db", [], []
    options = ["--store", store, "--output", "/dev/null", "--hold-fp", 0.05]
    spawn(*sides[0], *options, "--uplink", "erasure:0.3").stderr.readline()
    agent = [*sides[1], "--stdin", "--devices", 3, "--repair", "--max-tx", 255]
    agent += ["--state", tmp_path / "state.db"]
    for start in range(5):
        device, batch = spawn(*agent), [f"{start}.{n}" for n in range(30)]
        # One write is read as a whole, so an answer to its first line shows that all are accepted.
        device.stdin.write("".join(line + "\n" for line in batch))
        device.stdin.flush()
        while (answer := json.loads(device.stdout.readline()))["line"] != 1:
            answers.append(answer)
        device.kill()
        answers += [answer, *json_lines(device.stdout.read())]
        device.wait()
        lines += batch
    answers += json_lines(commonack(*agent).stdout)

    messages = json_lines(commonack("messages", store).stdout)
    assert sorted(map(text_of, messages)) == sorted(lines)
    assert {name_of(a) for a in answers if a["outcome"] == "acked"} == set(map(name_of, messages))
    resumed = {name_of(answer): text_of(answer) for answer in answers if answer["line"] is None}
    assert {}.items() < resumed.items() <= {name_of(m): text_of(m) for m in messages}.items()
    assert commonack(*agent).stdout == ""


def test_a_device_that_hears_no_station_keeps_its_lines_for_the_next_start(tmp_path, spawn, sides):
    agent = [*sides[1], "--stdin", "--state", tmp_path / "state.db", "--max-tx", 255]
    assert commonack(*agent, "--sync-timeout", 0.5, input="a\nb\n", status=1).stdout == ""
    spawn(*sides[0]).stderr.readline()
    answers = json_lines(commonack(*agent, input="c\n").stdout)
    assert [(a["line"], a["outcome"]) for a in answers] == [(None, "acked")] * 2 + [(1, "acked")]


def limit_files(process, size):
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def test_a_station_with_no_room_says_why_acknowledges_nothing_and_recovers(tmp_path, spawn, sides):
    station = spawn(*sides[0], "--store", tmp_path / "store.db")
    station.stderr.readline()
    limit_files(station, 1)
    refused = commonack(*sides[1], "--stdin", input="a\n", status=1)
    limit_files(station, resource.RLIM_INFINITY)
    commonack(*sides[1], "--stdin", "--max-tx", 255, input="b\n")
    messages = ""
    while "the store works again" not in messages:
        messages += next(station.stderr)
    station.terminate()
    output, _ = station.communicate(timeout=TIMEOUT)
    assert json_lines(refused.stdout)[0]["outcome"] == "gave_up"
    assert "store.db: disk I/O error; nothing new is acknowledged" in messages
    assert list(map(text_of, json_lines(output))) == ["b"]
    assert commonack("messages", tmp_path / "store.db").stdout == output


def test_a_device_that_cannot_save_a_line_stops_without_sending_it(tmp_path, spawn, sides):
    station = spawn(*sides[0])
    station.stderr.readline()
    device = spawn(*sides[1], "--stdin", "--state", tmp_path / "state.db")
    device.stderr.readline()
    limit_files(device, 1)
    answers, messages = device.communicate("a\n", timeout=TIMEOUT)
    station.terminate()
    assert (device.returncode, answers, station.communicate(timeout=TIMEOUT)[0]) == (1, "", "")
    assert "cannot write the state file" in messages


def test_a_station_whose_output_is_not_read_says_so_keeps_its_rounds_and_stops(spawn, sides):
    station = spawn(*sides[0])
    station.stderr.readline()
    lines = "".join(f"{n:01000}\n" for n in range(200))
    answers = json_lines(commonack(*sides[1], "--stdin", "--devices", 20, input=lines).stdout)
    station.send_signal(signal.SIGTERM)
    assert station.wait(TIMEOUT) == 0
    output, messages = station.communicate()
    acked = {name_of(answer) for answer in answers if answer["outcome"] == "acked"}
    assert set() < acked <= set(map(name_of, json_lines(output)))
    assert len(acked) < 200
    assert "warning: output_stalls = " in messages


def test_a_device_whose_log_is_not_read_says_so(spawn, sides):
    spawn(*sides[0], "--output", "/dev/null").stderr.readline()
    device = spawn(*sides[1], "--devices", 500, "--log", "-")
    watchdog = threading.Timer(TIMEOUT, device.kill)
    watchdog.start()
    warned = any("standard output is read too slowly" in line for line in device.stderr)
    watchdog.cancel()
    assert warned
