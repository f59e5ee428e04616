"""Captures from the field: several interfaces, tunnels, and other protocols' traffic."""

import io
import random
import shutil
import struct
import subprocess

import dpkt
import pytest

from commonack_lab.conformance.inspection.inspector import Inspector
from commonack_lab.conformance.inspection.sources import inspect_source
from tests.lab.conformance.inspection.test_captures import needs_tshark, tshark
from tests.support import KEY, commonack, frame, json_lines, token, uplink

ETHERNET, LOOPBACK, RAW, ANY, ANY_2 = 1, 0, 101, 113, 276
DEVICE, STATION, GROUP = (bytes([*start, 7]) for start in ((10, 0, 0), (10, 0, 1), (239, 1, 1)))


def udp(datagram, port, source_port=40000):
    return dpkt.udp.UDP(sport=source_port, dport=port, ulen=8 + len(datagram), data=datagram)


def ipv4(datagram, port=17440, source=DEVICE, to=STATION, **fields):
    return bytes(dpkt.ip.IP(src=source, dst=to, p=17, data=udp(datagram, port), **fields))


def ipv6(content, protocol=17):
    ends = {"src": bytes(16), "dst": bytes(15) + b"\1"}
    return bytes(dpkt.ip6.IP6(nxt=protocol, plen=len(content), data=content, **ends))


def ethernet(packet, kind=0x0800):
    return bytes(12) + kind.to_bytes(2) + packet


def saved(path, link_type, packets, times=None, format=dpkt.pcap):
    writer = format.Writer(file := io.BytesIO(), linktype=link_type)
    for index, packet in enumerate(packets):
        writer.writepkt(packet, times[index] if times else index / 1000)
    path.write_bytes(file.getvalue())
    return path


def numbers_in(path, key=KEY, ports=()):
    return [one.packet for one in inspect_source(str(path), Inspector(key, None), ports)]


def conversation(rounds, first=2**33, ports=(5000, 5001)):
    """IP packets: a frame for each round, and an uplink after it."""
    for round in range(first, first + rounds):
        yield ipv4(frame(round, [token(7, round - 1, round)]), ports[1], STATION, GROUP)
        yield ipv4(uplink(7, round, round + 1), ports[0])


def other_protocols(rng):
    """IP packets of 50 CoAP exchanges, 200 QUIC packets and 30 statsd lines."""
    for n in range(50):
        start = struct.pack(">H", 0x1200 + n) + rng.randbytes(4)
        yield ipv4(b"\x44\x01" + start + b"\xb7sensors\x0btemperature", 5683)
        yield ipv4(b"\x64\x45" + start + b"\xc0\xff" + b"21.5 degrees Celsius", 40000, STATION)
    for identifier in (b"", rng.randbytes(8), rng.randbytes(20)):
        for _ in range(67 - (not identifier)):
            packet = bytes([rng.randrange(0x40, 0x80)]) + identifier + rng.randbytes(60)
            yield ipv4(packet, 4433 + len(identifier))
    for n in range(30):
        yield ipv4(b"node%02d.requests.total:1|c\n" % n, 8125)


@pytest.fixture
def mixed(tmp_path):
    """A capture on ports that are not the default, and the numbers of commonack's packets in it."""
    rng, ours = random.Random(1), list(conversation(40))
    others = list(other_protocols(rng))
    places = sorted(rng.sample(range(len(ours) + len(others)), len(ours)))
    for place, packet in zip(places, ours, strict=True):
        others.insert(place, packet)
    return saved(tmp_path / "mixed.pcap", RAW, others), [place + 1 for place in places]


@pytest.mark.skipif(not shutil.which("mergecap"), reason="needs mergecap")
@pytest.mark.slow
def test_every_packet_of_a_merged_capture_is_found(tmp_path, key_file):
    packets = list(conversation(272, ports=(17440, 17441)))
    times = [n / 2 for n in range(544)]
    on_ethernet = [ethernet(packet) for packet in packets[:244]]
    on_loopback = [struct.pack("=I", 2) + packet for packet in packets[244:]]
    parts = [
        saved(tmp_path / "en0.pcap", ETHERNET, on_ethernet, times[:244]),
        saved(tmp_path / "lo0.pcapng", LOOPBACK, on_loopback, times[244:], dpkt.pcapng),
    ]
    subprocess.run(["mergecap", "-w", tmp_path / "all.pcapng", *parts], check=True)
    result = commonack("inspect", "--json", "--key-file", key_file, tmp_path / "all.pcapng")
    found = json_lines(result.stdout)
    assert [(one["time"], one["verified"]) for one in found] == [(time, True) for time in times]
    assert result.stderr == ""


FRAME = frame(9)
VLAN = b"\0\5\x08\0" + ipv4(FRAME)
CARRIERS = {
    "a VLAN under any": (ANY, bytes(14) + b"\x81\0" + VLAN),
    "a VLAN under any, version 2": (ANY_2, b"\x81\0" + bytes(18) + VLAN),
    "two VLANs": (ETHERNET, ethernet(b"\0\4\x81\0" + VLAN, 0x88A8)),
    "IPv6 in IPv6": (RAW, ipv6(ipv6(bytes(udp(FRAME, 17441))), 41)),
    "IPv4 in IPv6": (RAW, ipv6(ipv4(FRAME), 4)),
    "GRE": (RAW, ipv6(b"\0\0\x08\0" + ipv4(FRAME), 47)),
    "VXLAN": (RAW, ipv4(bytes(8) + ethernet(ipv4(FRAME)), 4789)),
}


@pytest.mark.parametrize("name", CARRIERS)
def test_a_datagram_is_found_inside(tmp_path, caplog, name):
    link_type, packet = CARRIERS[name]
    assert numbers_in(saved(tmp_path / "c.pcap", link_type, [packet])) == [1]
    assert caplog.messages == []


def test_whatever_is_skipped_is_counted_with_its_cause(tmp_path, caplog):
    refused = bytes(dpkt.ip.IP(p=1, data=b"\3\3" + bytes(6) + ipv4(FRAME)))
    packets = [ipv4(FRAME), *[refused] * 4, *[ipv4(FRAME, mf=1)] * 3, *[ipv4(FRAME)[:-1]] * 2]
    packets += [ipv4(FRAME)[:24], ipv4(b"hello", 9)]
    assert numbers_in(saved(tmp_path / "c.pcap", RAW, packets)) == [1]
    assert caplog.messages[0].endswith(
        "skipped packets: 4 not UDP; 3 IP fragments; 2 not captured whole; 1 with damaged or "
        "incomplete headers; 1 of other protocols, to UDP port 9 (see --ports)"
    )


def test_an_interface_of_an_unknown_link_type_costs_only_its_own_packets(tmp_path, caplog):
    # Two files in a row are one file with two sections.
    parts = [saved(tmp_path / f"{n}", n, [ipv4(FRAME)], format=dpkt.pcapng) for n in (195, RAW)]
    (tmp_path / "both").write_bytes(b"".join(part.read_bytes() for part in parts))
    assert numbers_in(tmp_path / "both") == [2]
    assert caplog.messages[0].endswith("1 of the unknown link type 195")


@pytest.mark.parametrize("key", [KEY, None], ids=["with a key", "without"])
def test_inspect_claims_no_other_protocol_unasked(mixed, caplog, key):
    path, ours = mixed
    assert numbers_in(path, key) == ours
    assert "330 of other protocols" in caplog.messages[0]
    assert len(numbers_in(path, key, ports=[5683])) == len(ours) + 50


def test_uplinks_alone_are_found_on_any_port(tmp_path):
    path = saved(tmp_path / "c.pcap", RAW, list(conversation(3))[1::2])
    assert numbers_in(path, None) == [1, 2, 3]


@needs_tshark
@pytest.mark.slow
def test_the_dissector_claims_no_other_protocol_unasked(mixed):
    path, ours = mixed

    def claimed(*options):
        rows = tshark(path, "frame.number", "commonack.kind", options=options)
        return [int(number) for number, kind in rows if kind]

    # In one pass it can't yet know the first frame, or the uplink after that.
    assert claimed() == ours[2:]
    assert claimed("-2") == ours
    assert len(claimed("-2", "-d", "udp.port==4433,commonack")) == len(ours) + 66


def test_a_nodes_log_is_read_with_its_prefixes(tmp_path):
    lines = [
        "up 12",
        f"1760000000.5;m3-1;{FRAME.hex()}",
        f"\x1b[32m> {uplink(7, 0, 10).hex()}\x1b[0m",
    ]
    (tmp_path / "log").write_text("\r".join(lines))
    assert numbers_in(tmp_path / "log") == [2, 3]
