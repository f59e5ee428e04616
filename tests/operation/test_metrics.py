"""/metrics and /health of real daemons."""

import json
import re
import shutil
import socket
import sqlite3
import subprocess
from contextlib import closing
from http.client import HTTPConnection
from types import SimpleNamespace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support import ROOT, TIMEOUT, commonack, free_port, json_lines, wait_until

needs_promtool = pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool")


def get(address, path, method="GET"):
    with closing(HTTPConnection(address, timeout=TIMEOUT)) as connection:
        connection.request(method, path)
        response = connection.getresponse()
        return response.status, response.read().decode()


def samples(text):
    families = text_string_to_metric_families(text)
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def rounds_of(station):
    return samples(get(station.http, "/metrics")[1])["commonack_station_rounds_total",]


def await_health(daemon, status):
    wait_until(lambda: get(daemon.http, "/health")[0] == status)
    return json.loads(get(daemon.http, "/health")[1])


@pytest.fixture
def start(tmp_path, spawn, key_file, group):
    address = f"127.0.0.1:{free_port()}"
    own = {
        "basestation": ["--listen", address, "--round-ms", 40, "--output", "/dev/null"],
        "device": ["--station", address, "--stdin"],
    }

    def start(command, *options):
        process = spawn(
            *(command, "--key-file", key_file, "--group", group, "--metrics", "127.0.0.1:0"),
            *("--log", tmp_path / f"{command}.log", *own[command], *options),
        )
        found = next(filter(None, (re.search("http://(.*)/metrics", s) for s in process.stderr)))
        return SimpleNamespace(process=process, http=found[1], address=address)

    return start


@pytest.fixture
def scraped(tmp_path, start):
    """Both daemons' metrics when a lossy run has settled, and that run's summary."""
    station = start("basestation", "--uplink", "erasure:0.3", "--hold-fp", 0.02)
    options = ["--devices", 30, "--max-tx", 3, "--downlink", "erasure:0.2", "--repair"]
    device = start("device", *options)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.sendto(b"junk", ("127.0.0.1", int(station.address.partition(":")[2])))
    print("x\n" * 300, end="", file=device.process.stdin, flush=True)
    for _ in range(300):
        device.process.stdout.readline()
    # The last uplinks' round may still be open.
    closed = rounds_of(station)
    wait_until(lambda: rounds_of(station) > closed + 2)
    texts = []
    for daemon in (device, station):
        texts.append(get(daemon.http, "/metrics")[1])
        daemon.process.terminate()
        daemon.process.wait(TIMEOUT)
    return texts, json_lines(commonack("report", "--json", tmp_path).stdout)[0]


def test_the_metrics_counts_equal_the_summarys(scraped):
    texts, summary = scraped
    found = samples("".join(texts))

    def total(name):
        return sum(v for key, v in found.items() if key[0] == f"commonack_{name}_total")

    assert total("agent_messages_offered") == summary["offered"] == 300
    assert total("agent_messages_acked") == summary["succeeded"] + summary["false_acked"]
    assert total("agent_messages_given_up") == summary["gave_up"] > 0
    assert total("agent_uplinks_sent") == summary["uplinks"]
    assert total("station_uplinks_received") == summary["uplinks"] - summary["lost_uplinks"]
    assert total("station_messages_delivered") == summary["delivered"]
    for name in ("foreign", "late", "kernel_drops"):
        counted = sum(found[f"commonack_{s}_incidents_total", name] for s in ("station", "agent"))
        assert counted == summary["incidents"].get(name, 0)
    assert summary["incidents"]["foreign"] == 1

    stages = [total(f"station_uplinks_{name}") for name in ("erased", "empty", "duplicate")]
    assert sum(stages) + summary["delivered"] == total("station_uplinks_received")
    assert min(stages) > 0 < total("agent_frames_erased")
    assert found["commonack_station_round_k_sum",] == total("station_uplinks_acknowledged")
    for name in ("k", "false_positive_rate", "encoding_seconds"):
        assert found[f"commonack_station_round_{name}_count",] == total("station_rounds")
        assert found[f"commonack_station_round_{name}_sum",] > 0

    assert found["commonack_agent_delay_seconds_count",] == total("agent_messages_acked")
    median = summary["delay_p50_s"]
    buckets = {float(k[1]): v for k, v in found.items() if k[0].endswith("delay_seconds_bucket")}
    assert all(
        (count >= summary["succeeded"] / 2) == (edge >= median) for edge, count in buckets.items()
    )
    assert total("station_rounds_barred") == summary["barred_rounds"] == 0

    assert set(re.findall(r'[{,](\w+)="', "".join(texts))) == {"reason", "delivery", "le", "state"}
    manual = (ROOT / "docs/monitoring.md").read_text()
    names = re.findall(r"# TYPE commonack_(?:station|agent)_(\w+)", "".join(texts))
    assert [name for name in names if f"`{name}`" not in manual] == []


@needs_promtool
def test_promtool_accepts_the_metrics_and_the_compose_profiles_settings(scraped):
    checks = [(["metrics"], text) for text in scraped[0]]
    for arguments, text in [*checks, (["config", ROOT / "docker/prometheus.yml"], "")]:
        command = ["promtool", "check", *arguments]
        result = subprocess.run(command, input=text, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr


def test_an_agent_is_healthy_while_it_hears_frames(start):
    device = start("device", "--sync-timeout", 0)
    assert await_health(device, 503) == {"healthy": False, "problems": ["no frames are heard"]}
    station = start("basestation")
    assert await_health(device, 200) == {"healthy": True, "problems": []}
    station.process.terminate()
    await_health(device, 503)


def test_a_station_is_unhealthy_while_its_store_fails(tmp_path, start):
    station, device = (
        start("basestation", "--store", tmp_path / "db"),
        start("device", "--max-tx", 255),
    )
    await_health(station, 200)
    with closing(sqlite3.connect(tmp_path / "db")) as other:
        other.execute("BEGIN IMMEDIATE")
        print("x", file=device.process.stdin, flush=True)
        assert "database is locked" in await_health(station, 503)["problems"][0]
    await_health(station, 200)


def test_odd_and_idle_clients_stop_nothing(start):
    station = start("basestation")
    host, port = station.http.split(":")
    with socket.create_connection((host, port)):
        for junk in (b"", b"\r\n\r\n", b"\x16\3\1" * 20_000, b"GET /health HTTP/1.1\r\n"):
            with socket.create_connection((host, port)) as client:
                client.sendall(junk)
        assert get(station.http, "/health?x=1", "HEAD") == (200, "")
        assert (get(station.http, "/x")[0], get(station.http, "/metrics", "POST")[0]) == (404, 405)
        station.process.terminate()
        assert station.process.wait(TIMEOUT) == 0
    assert len(station.process.stderr.readlines()) == 1
