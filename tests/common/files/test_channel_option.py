"""The models that come from a file: trace and per-device."""

import gzip
from collections import Counter

import pytest

from commonack import InputError
from commonack.channels.erasure import Erasure
from commonack.channels.rayleigh import Rayleigh
from commonack.files.channel_option import file_in, open_channel, with_file
from commonack_device.traffic.sources import Poisson
from tests.support import assert_binomial, simulated_records, summaries_of


@pytest.fixture
def load(tmp_path):
    def load(model, content, parameters=""):
        path = tmp_path / "a, b=c" / "file.csv"
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_channel("uplink", f"{model}:{path}{parameters}", "frame", seed=1)

    return load


def test_each_device_plays_the_trace_in_order_from_its_own_offset(load):
    channel = load("trace", "received\n1\n0\n0\n1\n1\n")
    played = Counter(
        "".join("0" if channel.erases(device, round, 1, 1) else "1" for round in range(7, 17))
        for device in range(2000)
    )
    assert set(played) == {("10011" * 3)[offset : offset + 10] for offset in range(5)}
    for count in played.values():
        assert_binomial(count, 2000, 1 / 5)


@pytest.mark.parametrize(
    "content",
    [
        "lost\n0\n1\n1\n",
        "loss\n0.0\n1.0\n1",
        "Received\r\nTRUE\r\nfalse\r\n\r\n No \r\n",
        "Indoor sensor\n\nfcnt;received;rssi\n7;1,0;-80\n8;0;\n9;0;\n".encode("utf-16"),
    ],
    ids=range(4),
)
def test_a_trace_reads_the_same_however_it_was_saved(load, content):
    clean = load("trace", "received\n1\n0\n0\n")
    saved = load("trace", content)
    assert saved.model.losses == [0, 1, 1]
    assert saved.file_digest == clean.file_digest


def test_a_file_that_changes_is_read_anew(load):
    first, second = load("trace", "lost\n0\n1\n"), load("trace", "lost\n1\n1\n")
    assert (first.link(0).loss(8), second.link(0).loss(8)) == (0.5, 1)
    assert first.file_digest != second.file_digest


def test_each_device_has_its_own_loss_and_others_borrow_the_rows_in_turn(load):
    channel = load("per-device", "Loss;device\n0,5;0x2a\n1;7\n0;9\n1;7\n")
    assert [channel.link(device) for device in (7, 9, 42)] == [Erasure(p) for p in (1, 0, 0.5)]
    assert [channel.link(device).p for device in range(300, 306)] == [1, 0, 0.5] * 2
    assert_binomial(sum(channel.erases(42, round, 1, 1) for round in range(4000)), 4000, 0.5)


def test_each_device_has_its_own_snr(load):
    content = "device,SNR dB\n1,\N{MINUS SIGN}5\n2,3.5\n"
    assert load("per-device", content).link(1) == Rayleigh(-5, 64, 2048)
    assert load("per_device", content, ", antennas=2,symbols=99").link(2) == Rayleigh(3.5, 2, 99)


@pytest.mark.parametrize(
    ("model", "content", "parameters", "cause"),
    [
        ("trace", "", "", "is empty"),
        ("trace", "1\n0\n", "", "lacks received or lost or loss"),
        ("trace", "received\n", "", "a header but no rows"),
        ("trace", "received\n1\n2\n", "", "line 3: received must be from 0 to 1, not 2"),
        ("trace", "received\n1\nmaybe\n", "", "line 3: received 'maybe' is not a number"),
        ("trace", "received,lost\n1,0\n", "", "line 1: there are columns received and lost"),
        ("per-device", "device,pdr\n1,0.5\n", "", "lacks loss or snr_db"),
        ("per-device", "device,loss\n1,12\n", "", "line 2: loss must be from 0 to 1, not 12"),
        ("per-device", "device,loss\n1,12%\n", "", "line 2: loss '12%' is not a number"),
        ("per-device", "device,loss\n,0.1\n", "", "line 2: the device is missing"),
        ("per-device", "device,loss\n1 300,0.1\n", "", "line 2: '1 300' is not a device"),
        ("per-device", "device,loss\na,0.1\nMean,0.1\n", "", "line 3: the row 'Mean' is no device"),
        ("per-device", "device,loss\n1,0\n0x1,1\n", "", "line 3: device 0x1 already has another"),
        ("per-device", "device,snr_db\n1,-120\n", "", "line 2: snr_db must be from -100 to 100"),
        ("per-device", "device,loss\n1,0\n", ",antennas=2", "only SNRs take antennas=2"),
        ("per-device", "device,snr_db\n1,0\n", ",antenna=2", "no parameter 'antenna'"),
    ],
)
def test_a_bad_file_is_refused_with_its_line_and_cause(load, model, content, parameters, cause):
    with pytest.raises(InputError, match=f"uplink: .*{cause}"):
        load(model, content, parameters)


@pytest.mark.parametrize(
    ("spec", "path", "moved"),
    [
        ("erasure:0.1", None, "erasure:0.1"),
        ("trace:", None, "trace:"),
        ("Trace: a:b.csv", "a:b.csv", "trace:dir/a:b.csv"),
        ("per-device:a.csv,antennas=1", "a.csv", "per-device:dir/a.csv,antennas=1"),
    ],
)
def test_the_path_in_an_option(spec, path, moved):
    assert file_in(spec) == path
    assert with_file(spec, lambda path: f"dir/{path}") == moved


K7 = """{"location": "attic", "node_count": 3, "channels": [11, 26]}
datetime,src,dst,channel,mean_rssi,pdr,tx_count
2025-06-01 08:00:00,5,0,11,-70.5,1.0,300
2025-06-01 08:00:01,5,0,26,-72.0,0.6,100
2025-06-01 08:00:02,9,0,,,0.25,100
2025-06-01 08:00:03,,,11,-80.0,0.5,100
"""


@pytest.mark.parametrize(
    ("content", "losses"),
    [
        (K7.encode(), {5: 0.1, 9: 0.75}),
        (gzip.compress(K7.encode()), {5: 0.1, 9: 0.75}),
        (K7.replace(",100\n", "\n").encode(), {5: 0.2, 9: 0.75}),
        (b"src,dst,pdr,x\n5,0,1,1\nsrc,dst,pdr,tx_count\n5,0,0.5,9\n", {5: 0.25}),
        (K7.replace(",9,0,", ",5,9,").encode(), {1: 0.1, 2: 0.75}),
    ],
    ids=["plain", "packed", "without counts", "some counts", "two links from one node"],
)
def test_each_link_of_a_k7_file_has_its_mean_loss(tmp_path, content, losses):
    (tmp_path / "links.k7").write_bytes(content)
    links = open_channel("uplink", f"per-device:{tmp_path}/links.k7", "frame").model.links
    assert {device: link.loss(0) for device, link in links.items()} == losses


def test_a_trace_with_several_devices_gives_each_its_own_rows_in_order_of_round(tmp_path):
    (tmp_path / "t.csv").write_text("round,node,lost\n2,1,0\n1,2,1\n1,1,1\n3,1,0\n2,2,1\n")
    spec = f"trace:{tmp_path}/t.csv"
    channel = open_channel("uplink", spec, "frame")
    assert [channel.link(device).losses for device in (1, 2)] == [[1, 0, 0], [1, 1]]
    traffic = Poisson(devices=2, arrivals=0.1, rounds=4000)
    [summary] = summaries_of(simulated_records(traffic, station={"uplink": spec}))
    assert_binomial(summary.gave_up, summary.offered, 0.5)
    assert summary.predicted_failure_rate is None


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("round,src,received\n0,1,1\n0,2,0\n1,1,1\n1,2,0\n", ""),
        ("round,who,ok\n0,1,1\n0,2,0\n1,1,1\n1,2,0\n", ",device=who,received=ok"),
        ("1 no\n2 yes\n1 no\n2 yes\n", ",device=1,lost=2"),
        ("node;lost\n1;0\n2;1\nnode;lost\n1;0\nlink down\n2;1\n", ""),
    ],
)
def test_a_traces_devices_are_kept_apart(load, content, columns):
    channel = load("trace", content, columns)
    assert [channel.link(device).losses for device in (1, 2)] == [[0, 0], [1, 1]]


@pytest.mark.parametrize(
    ("content", "advice", "way_out"),
    [
        ("round,who,lost\n0,1,0\n0,2,1\n1,1,0\n1,2,1\n", "device=who", "device=none"),
        ("time,who,lost\n0,1,0\n0,2,1\n1,1,0\n1,2,1\n", "device=who", "device=none"),
        ("round,src,dst,lost\n0,1,2,0\n0,1,3,1\n1,1,2,0\n1,1,3,1\n", "device=dst", "device=none"),
        ("round,src,lost\n0,1,0\n0,1,1\n0,1,0\n0,1,1\n0,2,1\n", "round=none", "round=none"),
    ],
)
def test_several_rows_for_one_round_are_refused_with_what_settles_it(
    load, content, advice, way_out
):
    with pytest.raises(InputError, match=f"several rows for one round; .*file.csv,{advice}"):
        load("trace", content)
    assert load("trace", content, f",{way_out}").link(1).losses == [0, 1, 0, 1]


def test_a_trace_with_no_rounds_warns_of_a_column_that_could_be_its_devices(load, caplog):
    assert load("trace", "who,lost\na,0\nb,1\na,0\n").model.losses == [0, 1, 0]
    assert "all rows are read as one trace" in caplog.text


def test_the_columns_of_links_can_be_named_beside_the_parameters_of_fading(load):
    content = "who,snr,per\n4,-5,0.25\n"
    with pytest.raises(InputError, match="two columns that could be the loss"):
        load("per-device", content)
    with pytest.raises(InputError, match=r"file\.csv,device=who,snr_db=snr or .*,loss=per"):
        load("per-device", content, ",device=who")
    assert load("per-device", content, ",device=who,loss=3").link(4) == Erasure(0.25)
    link = load("per-device", content, ",device=1,antennas=2,snr_db=snr").link(4)
    assert link == Rayleigh(-5, 2, 2048)


def test_a_file_whose_name_ends_like_a_parameter_is_still_found(tmp_path):
    (tmp_path / "run,sf=7").write_text("lost\n1\n")
    assert open_channel("uplink", f"trace:{tmp_path}/run,sf=7", "frame").model.losses == [1]
