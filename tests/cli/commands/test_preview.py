"""`commonack preview`, and the size of messages from a file without payloads."""

import base64
import json

import pytest

from tests.support import commonack, json_lines

pytestmark = pytest.mark.slow

TRAFFIC = (
    "ts,node,fcnt,payload\n1748772000000,7,1,on\n1748772000040,7,1,on\n"
    "1748772002500,8,1,\x1b[2J\nlost\n"
)


@pytest.fixture
def saved(tmp_path):
    def saved(content):
        (tmp_path / "file").write_text(content)
        return tmp_path / "file"

    return saved


def test_it_shows_the_columns_units_counts_span_and_first_rows(saved):
    result = commonack("preview", saved(TRAFFIC))
    printed = " ".join(result.stdout.split())
    assert "Columns time: ts payload: payload frame_counter: fcnt device: node " in printed
    assert "Time unit milliseconds since 1970 Messages 2 Devices 2 Span, seconds 2.5 " in printed
    assert "Skipped unreadable: 1 repeated: 1 " in printed
    assert printed.endswith("0.0 7 2 'on' 2.5 8 4 1b5b324a")
    assert "warning: unreadable rows are skipped, such as line 5" in result.stderr


def test_it_takes_the_options_that_a_run_reads_the_file_with(saved):
    options = "--keep-repeats", "--columns", "payload=none", "--payload-bytes", 3, "--json"
    facts = json.loads(commonack("preview", saved(TRAFFIC), *options).stdout)
    assert (facts["messages"], facts["first_rows"][1]["time_s"]) == (3, 0.04)
    assert {row["bytes"] for row in facts["first_rows"]} == {3}


@pytest.mark.parametrize(
    ("model", "content", "row"),
    [
        (
            "trace",
            "lost\n0\n1\n",
            {"device": "any", "rounds": 2, "mean_loss": 0.5, "first_losses": "0 1"},
        ),
        ("per-device", "node,loss\n4,0.25\n", {"device": "4", "loss": 0.25}),
        ("per-device", "node,snr\n4,-7.5\n", {"device": "4", "snr_db": -7.5}),
    ],
)
def test_it_shows_a_file_of_losses(saved, model, content, row):
    facts = json.loads(commonack("preview", f"{model}:{saved(content)}", "--json").stdout)
    assert facts["first_rows"] == [row]


def test_a_file_that_is_refused_exits_2_with_its_cause(saved):
    result = commonack("preview", saved("time,who\n0,a\n1,b\n"), status=2)
    assert "--columns device=who" in result.stderr
    result = commonack("preview", f"trace:{saved('ok')}", "--columns", "lost=ok", status=2)
    assert "write them after the path" in result.stderr


def test_payload_bytes_sizes_the_messages_only_of_a_file_without_payloads(saved):
    options = "--payload-bytes", 3, "--output", "-"
    result = commonack("simulate", "--traffic", saved("time,device\n0,1\n"), *options)
    assert [base64.b64decode(line["data"]) for line in json_lines(result.stdout)] == [bytes(3)]
    result = commonack("simulate", "--traffic", saved(TRAFFIC), *options, status=2)
    assert "--traffic and --payload-bytes can't be combined" in result.stderr
