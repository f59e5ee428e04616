"""The HTML report."""

import base64
import os
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

from commonack_device.traffic.sources import Arrival, Poisson, Replay
from commonack_lab.results.report import Details
from commonack_lab.results.report_page import render_page
from tests.browser import BROWSER, needs_browser
from tests.support import TIMEOUT, as_lines, commonack, json_lines, results_of, simulated_records

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("html")]

HOSTILE = "<img src=x onerror=document.title='x'><script>1<script>{{ 7*7 }}$a^$ &amp; é"


def details_of(records):
    return list(map(Details.of, results_of(records)))


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.images, self.rows, self.text = set(), [], {}, ""
        self._cells = []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        assert not {"href", "onerror"} & set(attributes)
        if "src" in attributes:
            kind, _, data = attributes["src"].partition(",")
            assert kind == "data:image/svg+xml;base64"
            self.images.append(ElementTree.fromstring(base64.b64decode(data)))
        if tag == "tr":
            self._cells = []

    def handle_endtag(self, tag):
        if tag == "tr":
            self.rows[self._cells[0]] = self._cells[1:]

    def handle_data(self, data):
        self.text += data
        self._cells += [data] if data.strip() else []


@pytest.fixture(scope="module")
def hostile_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    (folder / f"{HOSTILE}.csv").write_text("device,loss\n1,0.4\n")
    (folder / "t\x1b\udcff.csv").write_text("time,device,payload\n" + "0,1,<b>a</b>\n" * 30)
    result = commonack(
        *("simulate", "--scheme", "le,concat", "--uplink", f"per-device:{HOSTILE}.csv"),
        *("--traffic", "t\x1b\udcff.csv", "--max-tx", 2, "--seed", 0, "--json"),
        *("--report", "run.html", "--log", "log.jsonl"),
        cwd=folder,
    )
    return folder, json_lines(result.stdout)


def test_the_page_has_the_outcomes_the_settings_and_the_plots(hostile_run):
    folder, summaries = hostile_run
    page = Page((folder / "run.html").read_text("utf-8"))
    assert page.rows["given up"] == [str(summary["gave_up"]) for summary in summaries]
    assert page.rows["Failure, predicted"] == ["0.160", "0.160"]
    assert page.rows["scheme"] == ["le", "concat"]
    assert (page.rows["max_tx"], page.rows["seed"]) == (["2"], ["0"])
    assert len(page.images) == 1 + 2 * 4
    assert not {"script", "link", "iframe", "object"} & page.tags

    assert page.rows["uplink"] == [f"per-device:{HOSTILE}.csv"]
    assert page.rows["traffic"] == ["t\\x1b\\udcff.csv"]


def test_report_makes_the_same_page_from_the_log(hostile_run):
    folder, _ = hostile_run
    commonack("report", "log.jsonl", "--report", "log.html", cwd=folder)
    from_log, from_run = (Page((folder / f"{n}.html").read_text("utf-8")) for n in ("log", "run"))
    assert from_log.rows.pop("logs") == ["log.jsonl"]
    assert from_log.rows.items() <= from_run.rows.items()
    assert list(map(ElementTree.tostring, from_log.images)) == list(
        map(ElementTree.tostring, from_run.images)
    )


def test_text_in_a_log_stays_text(tmp_path):
    lines = as_lines(simulated_records(station={"uplink": "erasure:0.1"}))
    lines += f'{{"commonack":"incidents","counts":{{"{HOSTILE}":1}},"source":"s","n":0}}\n'
    source = json_lines(lines)[0]["source"]
    (tmp_path / "log").write_text(
        lines.replace('"source":"s","n":0', f'"source":"{source}","n":999')
    )
    commonack("report", "log", "--report", "a.html", cwd=tmp_path)
    page = Page((tmp_path / "a.html").read_text("utf-8"))
    assert f"{HOSTILE} = 1" in page.text
    assert "script" not in page.tags


@needs_browser
def test_a_browser_shows_users_text_as_text(hostile_run, tmp_path):
    folder, _ = hostile_run
    command = [BROWSER, "--headless", "--disable-gpu", "--disable-quic", "--no-first-run"]
    command += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    command += ["--no-sandbox"] if os.geteuid() == 0 else []
    command += [f"--user-data-dir={tmp_path}", "--dump-dom", (folder / "run.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT, check=True)
    page = Page(dom.stdout)
    assert "<title>commonack simulate: le, concat</title>" in dom.stdout
    assert page.rows["uplink"] == [f"per-device:{HOSTILE}.csv"]
    assert len(page.images) == 9


def test_the_plots_hold_every_round_and_every_message():
    records = simulated_records(
        station={"scheme": "concat", "ack_bits": 256, "uplink": "erasure:0.3"}
    )
    [details] = details_of(records[::-1])
    summary = details.summary
    assert render_page([details], "run", {}) == render_page(details_of(records), "run", {})
    assert max(details.acknowledged.highs) == 8 < max(details.decoded.highs)
    assert (details.acked.total(), dict(details.gave_up)) == (
        summary.succeeded,
        {5: summary.gave_up},
    )
    assert (
        sum(n * count for n, count in (details.acked + details.gave_up).items()) == summary.uplinks
    )


@pytest.mark.parametrize(
    ("run", "images"),
    [
        ({"traffic": Replay([Arrival(0, 1, b"")])}, 5),
        ({"traffic": Poisson(devices=1, arrivals=1e-6, rounds=1)}, 3),
        ({"device": {"downlink": "erasure:1"}}, 4),
        ({"station": {"uplink": "irsa:slots=8"}}, 5),
    ],
    ids=["one message", "no message", "nothing sent", "no prediction"],
)
def test_a_degenerate_run_still_has_a_page(run, images):
    page = Page(render_page(details_of(simulated_records(**run)), "run", {}))
    assert len(page.images) == images


def test_the_backlog_counts_each_message_from_its_arrival_until_it_is_settled():
    # One device sends one message a round.
    [details] = details_of(simulated_records(Replay([Arrival(0, 1, b"")] * 5)))
    assert details.backlog.means == [5, 4, 3, 2, 1]
    assert sum(details.delays[0]) == 5


def test_a_long_run_and_two_trials_of_one_scheme():
    long = simulated_records(Poisson(devices=5, arrivals=0.2, rounds=20_000))
    html = render_page(details_of(long + simulated_records(station={"ack_bits": 64})), "report", {})
    assert Page(html).rows["ribbon (1)"] == ["ribbon (2)"]
    assert len(html) < 400_000
