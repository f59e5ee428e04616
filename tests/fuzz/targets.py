"""Each parser as a function that says whether it accepts some bytes, and must never raise."""

import base64
import gzip
import json
import os
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import dpkt

from commonack import DatagramError, InputError, RunError, decode_ack, encode_ack, load_key
from commonack.files.channel_option import file_in, open_channel
from commonack.files.keyfile import format_key
from commonack.files.pipes import LineSplitter
from commonack.kernel import in_use
from commonack.keys import DeviceCipher, Mac
from commonack.net.mqtt_connection import Delivery
from commonack.options.definitions import OPTIONS
from commonack.options.scenario import Scenario
from commonack.schemes import SCHEMES
from commonack.wire.control import path_response_to, read_path_response, read_request, seal_request
from commonack.wire.downlink import FIRST_BYTES, read_downlink, seal_downlink
from commonack.wire.frame import read_header
from commonack.wire.reception import HEADER, Reception, Report, is_report, pack_report, read_report
from commonack.wire.uplink import nonce_of, read_uplink_header, seal_confirmation, seal_uplink
from commonack_basestation.core.downlinks import Head, ReturnPaths
from commonack_basestation.core.subscriptions import Subscriptions
from commonack_basestation.core.values import Outgoing, Wait
from commonack_basestation.delivery.store import store_file
from commonack_basestation.delivery.store.store_file import read_store
from commonack_basestation.deny_list import read_denied
from commonack_basestation.downlinks.mqtt import device_in, read_command
from commonack_device import state
from commonack_device.traffic.sources import Periodic, Poisson
from commonack_device.traffic.traffic_file import read_traffic
from commonack_lab.conformance.inspection.inspector import Inspector
from commonack_lab.conformance.inspection.sources import inspect_source
from commonack_lab.results.ledger import Ledger
from commonack_lab.results.log_files import read_log
from commonack_lab.results.summary import summarize
from commonack_relay.gateway.core import HeardPacket
from commonack_relay.serial.relay import may_hide_an_uplink, uplink_in
from tests import support
from tests.device.traffic import exports
from tests.fuzz import kernel
from tests.relay.gateway.bridge import Bridge, Testbed, after, item
from tests.relay.gateway.rig import new_core
from tests.support import KEY, ROOT, keep_all, new_fleet, new_station, poll_until

# A file in memory, which has a path and leaves nothing behind.
_DESCRIPTOR = os.memfd_create("input")
_ADDRESS = ("127.0.0.1", 1)


def _saved(data):
    os.ftruncate(_DESCRIPTOR, os.pwrite(_DESCRIPTOR, data, 0))
    return f"/proc/self/fd/{_DESCRIPTOR}"


def _cipher(device):
    return DeviceCipher(KEY.for_device(device))


def _message(device, number, id=9, payload=b"on"):
    """A downlink message that answers an uplink of round 100."""
    ccm = _cipher(device).downlink_ccm()
    return seal_downlink(ccm, Mac(KEY.group), device, number, 100, id, payload)


def uplink(data):
    """The bytes as they are, and sealed with the right key so that they get past the tag.

    The station has a downlink message for whichever device that is.
    """
    waiting = set()
    station = new_station(ack_bits=64)
    station.receive(data)
    with suppress(DatagramError):
        device, cookie = read_request(data)
        sealed = seal_request(_cipher(device), cookie)
        for request in (sealed, data):
            Subscriptions(KEY, bytes(16), 0).receive(request, _ADDRESS, 1)
    with suppress(DatagramError):
        first, device, number, round = read_uplink_header(data)
        size = (19 if first & 1 else 15) + (0, 1, 2, 4)[first >> 1 & 3]
        ccm = _cipher(device).ccm
        waiting.add(device)
        header = data[:size]
        station.receive(header + ccm.encrypt(nonce_of(number, round), data[size:-8], header))
    receipt = keep_all(station.end_round(0))
    heads = [Head(one.device, 9, b"on", Wait.CROWDED) for one in station.contacts(waiting)]
    closed = station.build_frames([receipt], heads=heads)
    assert len(closed.downlinks) <= 1
    return closed.received > 0


def frame(data):
    """As a library's ACK, as a datagram, and with a right tag for a device that awaits it."""
    accepted = False
    with suppress(DatagramError):
        ack = decode_ack(data)
        assert 0 <= ack.false_positive_rate <= 1
        accepted = (7 in ack) in (True, False)
    with suppress(DatagramError):
        header = read_header(data)
        fleet = new_fleet(tag_bytes=4, max_fp=1, repair=True)
        fleet.receive(support.frame((header.round - 1) % 2**40, scheme="concat"), 0)
        fleet.submit(7, b"x", 0)
        poll_until(fleet, 1)
        accepted |= fleet.receive(data, 1)
        accepted |= fleet.receive(data + Mac(KEY.group)(data)[: header.tag_bytes], 1)
        poll_until(fleet, 3)
    return accepted


def announcement(data):
    """As it is, and with a right tag, for a device that has a message to send."""
    fleet = new_fleet()
    fleet.receive(support.frame(100), 0)
    fleet.submit(7, b"x", 0)
    for datagram in (data, data + Mac(KEY.group)(data)[:8]):
        fleet.receive(datagram, 0)
    poll_until(fleet, 3)
    assert 0 < fleet.send_probability <= 1
    return fleet.announcements > 0


def downlink(data):
    """As it is, and with right tags, for a gateway and for a device that has polled."""
    datagrams, device = [data, data + Mac(KEY.group)(data)[:4]], 7
    with suppress(DatagramError):
        if data and data[0] in FIRST_BYTES:
            device, _, id, _ = read_downlink(None, data)
            datagrams.append(_message(device, 0, id, data[15:-12]))
    gateway, fleet = new_core(), new_fleet(boot=0, poll=0.1)
    gateway.from_gateway(b"\2ab\2gateway1", _ADDRESS, 0)
    fleet.fleet.start_receiving([device], 0)
    for round, now in ((99, 0), (100, 2)):
        polls = [HeardPacket(b"\xe0" + poll, bytes(4)) for _, poll in poll_until(fleet, now)]
        gateway.hear(int.from_bytes(b"gateway1"), polls, now)
        for receive in (gateway.from_station, fleet.receive):
            receive(support.frame(round, round_ms=2000), now)
    for datagram in datagrams:
        gateway.from_station(datagram, 2)
        fleet.receive(datagram, 2)
    taken = fleet.fleet.take_downlinks()
    assert len(taken) <= 1
    for ready in taken:
        fleet.fleet.settle_downlink(ready.device, 2, kept=True)
    gateway.poll(2.2)
    poll_until(fleet, 4)
    return bool(taken)


def _challenging_station():
    """A station's paths, which hold a message, and the challenge that they have sent."""
    paths = ReturnPaths(bytes(16))
    _, [(challenge, _)] = paths.open_round([Outgoing(9, b"", _ADDRESS)], (), 0)
    return paths, challenge


def path_check(data):
    """As a path challenge to a device, and as a response to a station that holds a message."""
    paths, challenge = _challenging_station()
    response = path_response_to(data)
    assert response is None or len(response) == len(data)
    with suppress(DatagramError):
        if cookie := read_path_response(data):
            assert paths.respond(cookie, _ADDRESS, 0)
            assert data == path_response_to(challenge)
            return True
    return response is not None


def command(data):
    """As an MQTT command, and as the device in its topic."""
    with suppress(InputError):
        device_in(data.decode(errors="replace"))
    with suppress(InputError):
        return isinstance(read_command(Delivery("", data, False, False, 1, 1)).payload(), bytes)
    return False


def forwarder(data):
    """As a packet forwarder's datagram, to a gateway command that awaits a TX_ACK from it."""
    core, source = new_core(), _ADDRESS
    core.from_gateway(b"\2ab\2" + data[4:12], source, 0)
    core.from_station(support.frame(100, round_ms=2000), 0)
    tokens = [request[1:3] for request, _ in core.poll(0.15)]
    core.incidents.clear()
    for datagram in (data, *(data[:1] + token + data[3:] for token in tokens)):
        for uplink in core.from_gateway(datagram, source, 0.2).uplinks:
            assert read_uplink_header(uplink)
    accepted = not {"malformed", "foreign"} & core.incidents.keys()
    core.from_station(support.frame(101, round_ms=2000), 2)
    assert all(len(request) <= 1000 for request, _ in core.poll(3))
    return accepted


def chirpstack(data):
    """As a message under each of a gateway's topics, while the command awaits an ack from it."""
    net = Testbed(bridge := Bridge(_QuietGateway()))
    net.bridges.clear()
    net.play(1, 600, 8)
    for kind in ("event/up", "command/down", "event/ack", "state/conn", "event/stats"):
        net.take(bridge.topics + kind, data)
    net.take(data.decode(errors="replace"), data)
    assert all(map(read_uplink_header, net.uplinks))
    for reception in net.receptions:
        assert read_report(pack_report(Report(reception, bytes(23), False))).reception == reception
    accepted = net.core.incidents["malformed"] < 4
    net.play(2, 600, 8)
    return accepted


class _QuietGateway:
    eui, heard_as = "aa555a0000000001", (-90, 7.5)

    def tmst(self, now):
        return 0


def report(data):
    """As a reception report, to a station that also gets its uplink."""
    station = support.new_station()
    if not is_report(data):
        return False
    station.receive_report(data)
    station.receive(data[HEADER.size :])
    closed = support.both_steps(station)
    assert all(len(message.radio) <= 1 for message in closed.messages)
    return any(message.radio for message in closed.messages)


def serial(data):
    """As a node's output, in chunks whose size the first byte sets."""
    splitter, size = LineSplitter(200, lone_cr=True), data[0] + 1 if data else 1
    chunks = [data[at : at + size] for at in range(0, len(data), size)]
    lines = [line for chunk in [*chunks, b""] for line in splitter.feed(chunk)]
    assert [line[:201] for line in lines] == [line[:201] for line in data.splitlines()]
    found = False
    for text in (line.decode(errors="replace") for line in lines):
        may_hide_an_uplink(text)
        with suppress(DatagramError):
            found |= uplink_in(text) is not None
    return found


def traffic(data):
    with suppress(InputError):
        read_traffic(_saved(data), "time=1,device=3,payload=4-")
    with suppress(InputError):
        assert read_traffic(_saved(data))[0][0].time == 0
        return True
    return False


def export(data):
    with suppress(InputError):
        read_traffic(_saved(data), "device=node.id.0")
    return traffic(data)


def channel_file(data):
    for model in ("trace", "per-device"):
        with suppress(InputError):
            open_channel("uplink", f"{model}:{_saved(data)}", "frame").receive([(7, 55, 32)], 100)
            return True
    return False


def scenario(data):
    with suppress(InputError):
        spec = Scenario(_saved(data), OPTIONS).values.get("uplink", "none")
        # A made-up path could name any file of this machine.
        if file_in(spec) is None:
            open_channel("uplink", spec, "frame").receive([(7, 55, 32)], 100)
        return True
    return False


def key(data):
    with suppress(InputError):
        return bool(load_key(_saved(data)))
    return False


def deny(data):
    with suppress(InputError):
        return bool(read_denied(_saved(data)))
    return False


def log(data):
    with suppress(InputError):
        ledger = Ledger()
        ledger.add(read_log(_saved(data)))
        return bool(summarize(ledger))
    return False


def capture(data):
    """As a capture or lines of hex, and as one datagram."""
    inspector = Inspector(KEY, 100)
    inspector.inspect(data)
    with suppress(InputError):
        return bool(list(inspect_source(_saved(data), inspector)))
    return False


def database(data):
    """As a store, and as a state file."""
    with TemporaryDirectory(dir="/dev/shm") as folder:
        path = Path(folder, "db")
        path.write_bytes(data)
        with suppress(InputError):
            return bool(list(read_store(path)))
        with suppress(InputError, RunError), state.open_state(path) as saved:
            return new_fleet(journal=saved).pending > 0
    return False


def _small_database(format, *rows):
    """With small pages, so that the fuzzer's changes mostly land on something."""
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as connection:
        magic = int.from_bytes(format.magic)
        pragmas = [
            "page_size = 512",
            f"application_id = {magic}",
            f"user_version = {format.version}",
        ]
        for statement in [*(f"PRAGMA {pragma}" for pragma in pragmas), *format.tables, *rows]:
            connection.execute(statement)
        return connection.serialize()


_DATAGRAMS = (
    uplink,
    frame,
    announcement,
    downlink,
    path_check,
    command,
    forwarder,
    chirpstack,
    report,
    serial,
)
_FILES = (traffic, export, channel_file, scenario, key, deny, log, capture, database)
TARGETS = {target.__name__: target for target in (*_DATAGRAMS, *_FILES)}
if in_use:
    TARGETS["kernel"] = kernel.compare_with_python


def seeds(name):
    """Valid inputs, from which the fuzzer starts."""
    models = ["erasure:0.1", "rayleigh:snr_db=-5,antennas=4", "ge:p=0.01,r=0.3", "irsa:slots=9"]
    datagrams = [support.uplink(7, 5, 100), support.frame(100, [support.token(7, 5, 100)])]
    poll = seal_uplink(_cipher(7), 5, 100, None, listens=True)
    _, challenge = _challenging_station()
    exchange = [
        poll,
        challenge,
        path_response_to(challenge),
        _message(7, 5),
        seal_confirmation(_cipher(7), 5, 101, 9),
    ]
    row = "INSERT INTO messages VALUES (1, '00000007', '0000000001', 0"
    tiny = Poisson(devices=2, arrivals=2, rounds=2)
    runs = [
        {"traffic": tiny, "station": {"uplink": model}, "device": device}
        for model in models[:3]
        for device in ({"downlink": model}, {"repair": True})
    ]
    in_a_cell = {"station": {"ack_bits": 64, "round_ms": 20_000}, "device": {"radio": "lora"}}
    runs.append({"traffic": Periodic(devices=2, seconds=60, rounds=4)} | in_a_cell)
    found = {
        "kernel": lambda: kernel.SEEDS,
        "uplink": lambda: [
            support.uplink(2**40, 5, 100),
            *(support.uplink(7, 5, 100, p, mask=m) for p in (b"x", None) for m in (0, 2**20)),
            *(seal_uplink(_cipher(7), 5, 100, p, listens=True) for p in (b"x", None)),
            *(seal_confirmation(_cipher(device), 5, 100, 9) for device in (7, 2**40)),
        ],
        "frame": lambda: [
            *(encode_ack([7, 8], bits=128, scheme=scheme) for scheme in SCHEMES),
            *(support.frame(100, [7, 8], scheme=scheme, bits=128)[:-8] for scheme in SCHEMES),
            support.frame(100, place=(1, 2))[:-8],
        ],
        "announcement": lambda: [support.announcement(100, 0.5)[:size] for size in (8, 16)],
        "downlink": lambda: [_message(7, 0), _message(2**40, 0, 2**32 - 1, bytes(40))],
        "path_check": lambda: [challenge, path_response_to(challenge)],
        "command": lambda: [
            '{"text": "on", "expires_in": 1.5, "reference": "a"}',
            '{"hex": "0aff"}',
            '{"data": "AQID"}',
        ],
        "forwarder": lambda: [
            b"\2ab\2gateway1",
            b'\2ab\5gateway1{"txpk_ack":{"error":"TOO_LATE","warn":"TX_POWER"}}',
            b'\2ab\0gateway1{"stat":{},"rxpk":[{"tmst":4294967295,"stat":1,"size":25,"data":"%b"}]}'
            % base64.b64encode(b"\xe0" + datagrams[0]),
            b'\2ab\0gateway1{"rxpk":[{"stat":1,"freq":868.1,"datr":"SF7BW125","rssi":-9,"lsnr":1.5,'
            b'"rsig":[{"rssic":-8,"lsnr":2}],"data":"%b"}]}'
            % base64.b64encode(b"\xe0" + datagrams[0]),
        ],
        "chirpstack": lambda: [
            message[1]
            for is_json in (False, True)
            if (bridge := Bridge(_QuietGateway(), is_json=is_json))
            for message in (
                bridge.up(b"\xe0" + datagrams[0], 0),
                bridge.request(7, item(b"ack", 12, after(2), context=bytes(4))),
                bridge.request(7, item(b"ack", 9, {"gpsEpoch": {"timeSinceGpsEpoch": "9s"}})),
                bridge.state(),
            )
        ],
        "report": lambda: [
            pack_report(Report(Reception.of(1, -90, 2.5, 7, 868e6), datagrams[0], True))
        ],
        "serial": lambda: [
            "boot\r\x1b[32m[INFO: App ] {}\x1b[0m\r\n> {}\n".format(*map(bytes.hex, datagrams)),
            "1760000000.5;m3-1;" + ", ".join(map(hex, datagrams[0])),
        ],
        "traffic": lambda: [
            'time,device,payload\n0,7,a\n0.4,door,"b, c"\n',
            "Title\r\nTime;Device;payload_hex\r\n2026-01-31T08:00:00Z;70:b3:d5:7e:d0:01;0xff\r\n",
            "time\tdevice\tpayload\n1,5\t0x2a\tx\n".encode("utf-16"),
            "Timestamp,devEUI,size\n23/01/2024 6:13 PM CET,eui-70b3d57ed0001a2b,12\n",
            "1760000000.5;Started\n1760000001.5;m3-1;a;b\n1760000002;m3-2;c\n1760000003;m3-1;d\n",
            "2026-01-31 08:00:00.5 1 20.5\n2026-01-31 08:00:09 1 20.25\n",
            "ts,datetime,fcnt,data\n1760000000,9 Oct 2025 8:53,1,0a\n#x\ndata,fcnt,ts,datetime\n",
            "date,time,device,payload_base64\n23 Jan 2024,18:13:02,26011234,AQID\n",
            "time,device,payload\n1760000000000,1,a\n20260314085958,2,b\n250 ms,3,c\n",
            gzip.compress(b"time,device,payload\n0,7,a\n"),
        ],
        "export": lambda: [
            *(json.dumps({"result": events}) for events in exports.EVENTS.values()),
            '{"node":7,"links":[{}],"rows":[{"ts":1,"seq":1},{"ts":2,"seq":2}]}\n{"ts":\n',
            'up/1 {"time":1e3,"node":{"id":[7]},"device":7,"payload":{"a":null}}\n',
        ],
        "channel_file": lambda: [
            "received\n1\nno\n0.5\n",
            "PING a\n64 bytes from a: icmp_seq=2\n3 packets transmitted, 1 received\n",
            "device;loss\n7;0,25\n8;1\n",
            "device,snr_db\n7,-5\nroof,1e1\n",
            "round,device,received\n2,7,1\n1,7,0\n1,8,0\n",
            '{"node_count": 3}\ndatetime,src,dst,channel,pdr,tx_count\nx,1,0,11,0.5,9\nx,,,,1,1\n',
        ],
        "scenario": lambda: [
            (ROOT / "examples/weak-downlink.toml").read_bytes(),
            *(f'version = 1\nuplink = "{model}"\nlog = "~/a"\nseed = 0x1f\n' for model in models),
        ],
        "capture": lambda: [
            *(support.captured(datagrams, writer) for writer in (dpkt.pcap, dpkt.pcapng)),
            *("\n".join(one.hex(" ") for one in some) for some in (datagrams, exchange)),
        ],
        "database": lambda: [
            _small_database(store_file.FORMAT, f"{row}, 100, 0.5, x'61')"),
            _small_database(state.FORMAT, f"{row}, x'61')", "INSERT INTO rounds VALUES (9, 9, 1)"),
        ],
        "deny": lambda: [
            "version 1\n42\n0x2b # lost\n0000002c\n",
            "Why;Device\nlost;70:b3:d5:7e:d0:01",
        ],
        "key": lambda: [format_key(KEY), format_key(KEY.for_device(7))],
        "log": lambda: [support.as_lines(support.simulated_records(**run)) for run in runs],
    }[name]()
    return [seed.encode() if isinstance(seed, str) else seed for seed in found]
