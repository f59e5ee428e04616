"""--pcap, and what Wireshark and `inspect` make of captures and of hex."""

import gzip
import shutil
import subprocess
from collections import Counter

import dpkt
import pytest

from tests.support import (
    ROOT,
    VECTORS,
    announcement,
    captured,
    commonack,
    frame,
    gap_token,
    json_lines,
    token,
    uplink,
)

needs_tshark = pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")
KINDS = ("uplinks", "requests", "frames", "announcements", "listening_uplinks")
RUN = "--devices 200 --arrivals 15 --rounds 20 --round-ms 40 --uplink erasure:0.2 --repair"


def tshark(path, *fields, options=()):
    """A row for each packet."""
    options = [*options, "-X", f"lua_script:{ROOT}/wireshark/commonack.lua", "-T", "fields"]
    # Otherwise another protocol may claim a random port.
    options += ["-o", "udp.try_heuristic_first:TRUE", "-o", "udp.check_checksum:TRUE"]
    command = ["tshark", "-r", path, *options, *(word for f in fields for word in ("-e", f))]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Lua" not in result.stderr
    return [line.split("\t") for line in result.stdout.splitlines()]


@needs_tshark
@pytest.mark.parametrize(
    "options",
    ["--ack-bits 200", "--ack-bits 600 --mtu 50 --id-bits 64 --tag-bytes 4 --delivery unicast"],
)
@pytest.mark.live
def test_wireshark_decodes_a_real_run_and_finds_each_rounds_k(tmp_path, options):
    files = ["--pcap", tmp_path / "run.pcap", "--log", tmp_path / "run.log"]
    commonack("run", *RUN.split(), *options.split(), *files)
    logged = [
        r for r in json_lines((tmp_path / "run.log").read_text()) if r["commonack"] == "round"
    ]
    names = [
        "commonack.kind",
        "commonack.round",
        "commonack.k",
        "_ws.expert",
        "udp.checksum.status",
    ]
    rows, ks = tshark(tmp_path / "run.pcap", *names), Counter()
    for _, round, k, *_ in rows:
        ks[int(round or -1)] += int(k or 0)
    assert {(bool(kind), problem, checksum) for kind, _, _, problem, checksum in rows} == {
        (True, "", "1")
    }
    assert +ks == {record["round"]: record["k"] for record in logged if record["k"]}
    assert [row[0] for row in rows].count("uplink") >= sum(r["received"] for r in logged) > 200


@needs_tshark
@pytest.mark.slow
def test_wireshark_agrees_with_the_vectors(tmp_path):
    shapeless = ("length", "version", "flags", "device", "segment", "round_ms", "scheme")
    vectors = [v for kind in KINDS for v in VECTORS[kind] if v["hex"]]
    (tmp_path / "v.pcap").write_bytes(captured(bytes.fromhex(v["hex"]) for v in vectors))
    names = ["malformed", "probability", "device", "boot", "seq", "mask", "round", "k", "round_ms"]
    rows = tshark(tmp_path / "v.pcap", *(f"commonack.{name}" for name in names))
    for vector, (malformed, probability, *values) in zip(vectors, rows, strict=True):
        # Scheme 7 is some plug-in's, which has a frame's shape.
        is_shapeless = vector.get("field") in shapeless and vector["name"] != "scheme 7"
        assert bool(malformed) == is_shapeless, vector["name"]
        device, boot, seq, mask, round, k, round_ms = (int(value or "0", 0) for value in values)
        if "number" in vector:
            expected = [int(vector[name], 16) for name in ("device", "number", "mask")]
            assert [device, boot << 24 | seq, mask] == expected
        elif "probability" in vector:
            assert round == int(vector["round"], 16)
            assert float(probability) == pytest.approx(vector["probability"])
        elif "k" in vector:
            assert [round, k, round_ms] == [
                int(vector["round"], 16),
                vector["k"],
                vector["round_ms"],
            ]


@needs_tshark
def test_wireshark_agrees_with_the_vectors_of_downlink_messages(tmp_path):
    def shown(kind, **values):
        return {"kind": kind} | {name: value for name, value in values.items() if value}

    path = VECTORS["path_challenges"][0]
    expected = {
        path["hex"]: shown("path challenge", cookie=path["hex"][2:]),
        path["response"]: shown("path response", cookie=path["hex"][2:]),
        "50010100000000000000b2d120fea20733be27a0" + "40" * 23: shown("reception report"),
        "6001": shown("report answer"),
    }
    for v in (v for v in VECTORS["uplinks"] + VECTORS["listening_uplinks"] if "number" in v):
        role = "poll" if v["payload"] is None else "listening"
        role = "confirmation" if v.get("confirms") else role if "confirms" in v else None
        expected[v["hex"]] = shown(
            "uplink", role=role, id=role == "confirmation" and f"0x{v['confirms']}"
        )
    for v in VECTORS["messages"]:
        if v["verdict"] == "ok":
            expected[v["hex"]] = shown(
                "downlink message",
                device=f"0x{v['device']:0>16}",
                round_low=str(int(v["round"][-4:], 16)),
                id=f"0x{v['id']}",
                tag=v["hex"][-24:-8],
                relay_tag=v["hex"][-8:],
            )
    broken = [v["hex"] for v in VECTORS["messages"] if v["verdict"] == "malformed"]
    (tmp_path / "v.pcap").write_bytes(captured(map(bytes.fromhex, [*expected, *broken])))
    names = ["malformed", "kind", "role", "id", "cookie", "device", "round_low", "tag", "relay_tag"]
    rows = tshark(tmp_path / "v.pcap", *(f"commonack.{name}" for name in names))
    assert [bool(row[0]) for row in rows] == [False] * len(expected) + [True] * len(broken)
    for wanted, row in zip(expected.values(), rows, strict=False):
        found = dict(zip(names, row, strict=True))
        assert {"role": "", "id": ""} | wanted == {n: found[n] for n in {"role", "id", *wanted}}


@pytest.mark.parametrize("listen", ["127.0.0.1:0", "[::1]:0"])
def test_inspect_verifies_a_stations_capture_and_a_restart_keeps_it(
    tmp_path, spawn, key_file, listen
):
    pcap = tmp_path / "s.pcap"
    for line in ("first", "second"):
        shared = ["--key-file", key_file, "--delivery", "unicast"]
        station = spawn(
            "basestation", *shared, "--listen", listen, "--round-ms", 30, "--pcap", pcap
        )
        address = next(s for s in station.stderr if "listening" in s).split()[3].rstrip(";")
        commonack("device", *shared, "--station", address, "--stdin", "--max-tx", 99, input=line)
        station.terminate()
        station.wait()
    for path, data in [(tmp_path / "s.1.pcap", "Zmlyc3Q="), (pcap, "c2Vjb25k")]:
        found = json_lines(commonack("inspect", "--json", "--key-file", key_file, path).stdout)
        assert {one["kind"] for one in found} == {"request", "challenge", "frame", "uplink"}
        assert all(one["verified"] for one in found if one["kind"] != "challenge")
        assert {one["data"] for one in found} == {None, data}
        assert any(one["acknowledged"] for one in found)


def test_inspect_names_the_field_and_the_offset_at_fault_in_every_bad_vector(key_file):
    bad = [v for kind in KINDS for v in VECTORS[kind] if "field" in v]
    # Inspect takes either direction and either length of tag, and needs some bytes.
    bad = [v for v in bad if v["hex"] and v["field"] != "direction" and v["verdict"] != "short_tag"]
    bad += [v for v in VECTORS["messages"] if "field" in v]
    options = ["--json", "--key-file", key_file, "--round", "0x" + bad[0]["round"]]
    # The downlink messages answer this uplink.
    good = VECTORS["listening_uplinks"][0]
    result = commonack("inspect", *options, *(vector["hex"] for vector in [good, *bad]), status=1)
    faults = [
        (f["reason"], f["field"], f["offset"])
        for one in json_lines(result.stdout)[1:]
        for f in [one["fault"]]
    ]
    assert faults == [(vector["verdict"], vector["field"], vector["offset"]) for vector in bad]


DATAGRAMS = [
    frame(2**32 - 1),
    uplink(7, 1, 2**32, b"\x1b[2J"),
    uplink(8, 1, 2**32, None),
    frame(2**32, [token(7, 1, 2**32), gap_token(8, 1, 2**32)]),
]


@pytest.mark.parametrize(
    "content",
    [
        captured(DATAGRAMS),
        captured(DATAGRAMS, dpkt.pcapng, port=5000),
        captured([b"\0\1 some other protocol"], port=53) + captured(DATAGRAMS, port=5000)[24:],
        captured([*DATAGRAMS, bytes(99)])[:-50],
        "\r\n".join(["booting", *(d.hex(":").upper() for d in DATAGRAMS)]).encode("utf-16"),
        "\n".join(", ".join(f"{byte:#04x}" for byte in d) for d in DATAGRAMS).encode(),
        gzip.compress(captured(DATAGRAMS, dpkt.pcapng)),
    ],
    ids=["pcap", "pcapng", "mixed", "cut short", "a terminal's log", "C arrays", "gzip"],
)
@pytest.mark.slow
def test_inspect_explains_a_round_however_it_was_saved(tmp_path, key_file, content):
    (tmp_path / "saved").write_bytes(content)
    text = commonack("inspect", "--key-file", key_file, tmp_path / "saved").stdout
    assert text.count("valid, and its tag is right") == 4
    assert "message: '\\x1b[2J'" in text
    assert "acknowledges: 00000007-0000000000-1\n  gap for: 00000008-0000000000-1" in text


def test_inspect_explains_an_announcement(key_file):
    result = commonack("inspect", "--json", "--key-file", key_file, announcement(9, 0.25).hex())
    [found] = json_lines(result.stdout)
    assert (found["kind"], found["verified"]) == ("announcement", True)
    assert (found["fields"]["round"], found["fields"]["probability"]) == (9, 0.25)


def test_inspect_says_why_a_tag_is_unchecked(key_file):
    assert (
        "unchecked: give --key-file" in commonack("inspect", "-", input=DATAGRAMS[0].hex()).stdout
    )
    assert "give --round" in commonack("inspect", "--key-file", key_file, DATAGRAMS[1].hex()).stdout
