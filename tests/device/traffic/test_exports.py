"""Traffic from network servers' exports, and from any other JSON."""

import gzip
import json

import pytest

from commonack import InputError
from commonack_device.traffic.traffic_file import read_traffic
from tests.device.traffic.exports import EVENTS
from tests.support import DATA, commonack, json_lines, needs_data

EXPECTED = [(0, 0x0004A30B00000001, b"\xde\xad"), (1.5, 0x0004000000000002, b"\xff\0\xff")]


def lines_of(events, form="{}\n", **options):
    return "".join(form.format(json.dumps(event, **options)) for event in events)


SAVED = {
    "lines": lines_of,
    "an array": json.dumps,
    "indented objects": lambda events: lines_of(events, "{}\r\n", indent=2),
    "a streaming API": lambda events: lines_of(({"result": e} for e in events), "{}\n\n"),
    "a page": lambda events: json.dumps({"totalCount": "3", "result": events}),
    "a long page": lambda events: json.dumps(
        {
            "count": 3,
            "tags": ["a"],
            "result": [e | {"pad": "x" * 2**19} for e in events],
            "next": {},
        }
    ),
    "a page with a key of its own": lambda events: json.dumps(
        {"links": [{"href": "/1"}], "size": 50, "time": "2025-06-02T00:00:00Z", "found": events}
    ),
    "a long page inside another object": lambda events: json.dumps(
        {"ok": True, "answer": {"rows": [e | {"pad": "x" * 2**19} for e in events]}}
    ),
    "records of a log": lambda events: lines_of({"at": 1, "what": e} for e in events),
    "bodies as strings": lambda events: json.dumps(
        [{"id": 1, "body": json.dumps(e)} for e in events]
    ),
    "mosquitto_sub -v": lambda events: lines_of(events, "v3/app@ttn/devices/a/up {}\n"),
    "with remarks": lambda events: f"# of Monday\n```json\n{lines_of(events)}```\n",
    "gzip": lambda events: gzip.compress(lines_of(events).encode("utf-16")),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize("name", EVENTS)
def test_an_export_gives_its_uplinks_however_it_was_saved(read, name, save):
    arrivals, account = read(save(EVENTS[name]))
    assert arrivals == EXPECTED
    assert (account.format, account.devices) == (name.partition(",")[0], 2)
    assert sum(account.skipped.values()) == 1


def test_pages_that_overlap_give_each_uplink_once(read):
    arrivals, account = read(lines_of([{"result": EVENTS["ChirpStack 4"]}] * 2))
    assert (arrivals, account.skipped) == (EXPECTED, {"txack": 2, "repeated": 2})


def test_an_uplink_without_a_payload_is_empty_or_has_its_stated_size(read):
    events = [
        {"dev_eui": "a1", "reported_at": 0},
        {"dev_eui": "a1", "reported_at": 1, "payload_size": 3},
    ]
    assert [arrival.payload for arrival in read(lines_of(events))[0]] == [b"", bytes(3)]


def test_columns_names_paths_in_any_json_and_replaces_those_of_an_export(read):
    events = [{"at": {"ms": 500 * n}, "via": [{"id": n}], "data": {"v": n}} for n in (4, 1)]
    arrivals, _ = read(json.dumps(events), "time_ms=at.ms, device=via.0.id, payload=data")
    assert arrivals == [(0, 1, b'{"v":1}'), (1.5, 4, b'{"v":4}')]
    arrivals, _ = read(lines_of(EVENTS["The Things Stack"]), "device=end_device_ids.device_id")
    assert len({arrival.device for arrival in arrivals}) == 1


def test_columns_names_those_of_a_csv_file(read):
    text = 'time,When,"who, exactly",Data\n9,1,7,ff\n9,3,8,\n'
    arrivals, account = read(text, "time=when,device=who, exactly,payload_hex=Data")
    assert (arrivals, account.notes) == ([(0, 7, b"\xff"), (2, 8, b"")], [])


def test_other_programs_names_are_taken_with_a_note(read):
    arrivals, account = read(
        "Time (ms),Dev Addr,payload_size\n250,26011234,2.0E+0\n1750,26011235,0\n"
    )
    assert arrivals == [(0, 0x26011234, b"\0\0"), (1.5, 0x26011235, b"")]
    assert account.notes == ["Time (ms) is taken as time_ms", "Dev Addr is taken as device_hex"]


def test_addresses_of_decimal_digits_stay_decimal_with_a_warning_that_can_be_followed(read):
    text = "time,device,payload\n0,26012222,a\n"
    arrivals, account = read(text)
    assert (arrivals[0].device, "device_hex" in account.warnings[0]) == (26012222, True)
    arrivals, account = read(text, "device_hex=device")
    assert (arrivals[0].device, account.warnings) == (0x26012222, [])
    assert read(text + "0,7,a\n")[1].warnings == []


@pytest.mark.parametrize(
    ("content", "columns", "cause"),
    [
        ("[]", None, "holds no events"),
        (lines_of(EVENTS["Helium"][:1]), None, "no uplinks among its events: 1 join"),
        (lines_of(EVENTS["Helium"])[:-9], None, "line 3: this is not valid JSON"),
        (json.dumps(EVENTS["Helium"])[:-1], None, "ends before its closing ]"),
        (lines_of(EVENTS["Helium"]) + "oops\n" * 2, None, "line 4: an event must be a JSON object"),
        (json.dumps(EVENTS["Helium"]).replace("/wD/", "?"), None, "event 3: .* not base64"),
        (lines_of(EVENTS["Helium"] + EVENTS["ChirpStack 4"]), None, "line 5: ChirpStack 4 follows"),
        ('{"tim": 1, "a": {"devic": 2}}', None, "time .*'tim'.*--columns time="),
        (lines_of(EVENTS["Helium"]), "time=reportd_at", "reportd_at .*nearest is 'reported_at'"),
        ("time,device,payload\n", "time=tim,device=who", "lacks tim .*'time'.*, and who"),
        ("time,device,payload\n", "when=time", "columns: 'when' is none of time, "),
        ("time,device,payload\n", "time", "columns: 'time' names no column"),
    ],
    ids=range(12),
)
def test_a_bad_export_is_refused_with_its_place_and_cause(read, content, columns, cause):
    with pytest.raises(InputError, match=cause):
        read(content, columns)


@pytest.mark.slow
def test_the_summary_says_what_was_read_and_what_was_skipped(tmp_path):
    (tmp_path / "up.json").write_text(json.dumps(EVENTS["Helium"]))
    options = [
        "--traffic",
        tmp_path / "up.json",
        "--log",
        tmp_path / "log",
        "--output",
        tmp_path / "out",
    ]
    result = commonack("simulate", *options)
    assert "read 2 messages from 2 devices, as Helium; skipped events: 1 join; " in result.stderr
    assert "Other events skipped 1" in " ".join(result.stdout.split())
    [summary] = json_lines(commonack("report", tmp_path / "log", "--json").stdout)
    assert summary["traffic"]["skipped"] == {"join": 1}
    assert summary["traffic"]["notes"] == ["times are read as milliseconds since 1970"]
    assert [row[1:] for row in read_traffic(tmp_path / "out")[0]] == [row[1:] for row in EXPECTED]


@needs_data
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        *(
            (name, [(0, 0xA1B2C3D4E5F60001, b"\1\2\3"), (2, 0xA1B2C3D4E5F60002, b"\4\5")])
            for name in ("chirpstack4.jsonl", "things-stack.jsonl")
        ),
        ("helium.jsonl", [(0, 0xA1B2C3D4E5F60001, bytes(3)), (2, 0xA1B2C3D4E5F60002, bytes(2))]),
        ("near-names.csv", [(0, 0x260B00AF, bytes(12))]),
        *((name, [(0, 1, b"a"), (2, 2, b"b")]) for name in ("epoch-ms.csv", "epoch-ns.csv")),
        ("compact-time.csv", [(0, 1, b"a"), (4, 2, b"b")]),
        ("time-utc-word.csv", [(0, 1, b"a")]),
        ("eui-prefix.csv", [(0, 0x70B3D57ED0001A2B, b"a"), (1, 0x70B3D57ED0001A2C, b"b")]),
        ("devaddr-digits.csv", [(0, 26011234, b"a"), (1, 26015678, b"b")]),
    ],
)
def test_files_from_the_field(name, expected):
    assert read_traffic(DATA.parent / "cases" / name)[0] == expected
