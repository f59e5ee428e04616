"""What tests share."""

import asyncio
import datetime
import io
import ipaddress
import itertools
import json
import math
import os
import random
import shutil
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import dpkt
import msgspec
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from commonack import RootKey
from commonack.files.channel_option import open_channel
from commonack.keys import DeviceCipher, Mac
from commonack.net import addresses, receiver
from commonack.net.interfaces import Interface
from commonack.net.tasks import Alarm
from commonack.options.device import downlink_channel
from commonack.schemes import SCHEMES, decode_payload
from commonack.sizing import Sizing
from commonack.wire.control import Announcement, seal_announcement
from commonack.wire.frame import FrameHeader, open_frame, seal_frame
from commonack.wire.kinds import Kind
from commonack.wire.uplink import nonce_of, seal_uplink
from commonack_basestation import StationConfig
from commonack_basestation.core.station import Station
from commonack_basestation.core.values import Receipt
from commonack_basestation.start import round_settings
from commonack_device import Agent, DeviceConfig
from commonack_device.emulation.downlink_model import FleetClock
from commonack_device.emulation.fleet import Fleet
from commonack_device.emulation.medium import Medium
from commonack_device.fleets import ExperimentFleet
from commonack_device.traffic.sources import Poisson
from commonack_lab.analysis.prediction.links import Links
from commonack_lab.analysis.prediction.network import FleetModel, Network
from commonack_lab.experiments.experiment import Experiment
from commonack_lab.experiments.simulator import simulate
from commonack_lab.results.ledger import Ledger
from commonack_lab.results.summary import summarize
from tests import forking

ROOT = Path(__file__).parent.parent
DATA = ROOT.parent / "shared/data"
_VECTOR_NAMES = ("vectors", "barring", "behaviour", "downlinks")
VECTOR_FILES = [ROOT / f"conformance/{name}.json" for name in _VECTOR_NAMES]
_FIRST, _BARRING, BEHAVIOUR, DOWNLINKS = (json.loads(file.read_text()) for file in VECTOR_FILES)
# The lists of all the files. The first file's `devices` include the others'.
VECTORS = DOWNLINKS | _BARRING | _FIRST | {"frames": _FIRST["frames"] + BEHAVIOUR["frames"]}
needs_data = pytest.mark.skipif(not DATA.exists(), reason="needs the real measurements")
# The tests that use the default address or group run one after the other.
uses_default_ports = pytest.mark.xdist_group("default ports")
KEY = RootKey(bytes(range(32)))
OTHER_KEY = RootKey(bytes(range(1, 33)))
LOOPBACK = Interface("127.0.0.1", "127.0.0.1")
HASHING = ["ribbon", "le", "bloom", "hash"]
COMMAND = forking.COMMAND
# Long enough that only a hang reaches it.
TIMEOUT = 300


def assert_binomial(hits, trials, p, slack=0.0):
    """`hits` is within four standard deviations, and `slack` of its size, of trials * p."""
    mean = trials * p
    tolerance = 4 * math.sqrt(mean * (1 - p)) + slack * mean
    assert abs(hits - mean) <= tolerance, f"{hits} of {trials}, not {mean:.1f} ± {tolerance:.1f}"


def uplink(device, number, round, payload=b"x", key=KEY, mask=0):
    return seal_uplink(DeviceCipher(key.for_device(device)), number, round, payload, mask)


def token(device, number, round):
    return DeviceCipher(KEY.for_device(device)).token(nonce_of(number, round))


def gap_token(device, number, round):
    return DeviceCipher(KEY.for_device(device)).gap_token(nonce_of(number, round))


def frame(
    round, items=(), *, scheme="le", bits=256, round_ms=1000, tag_bytes=8, key=KEY, place=(0, 1)
):
    variant, payload = SCHEMES[scheme].encode(list(items), bits, round)
    header = FrameHeader(
        SCHEMES[scheme].code, round, len(items), variant, round_ms, tag_bytes, *place
    )
    return seal_frame(Mac(key.group), header, payload)


def announcement(round, probability, key=KEY):
    return seal_announcement(Mac(key.group), Announcement(round, probability))


def new_station(first_round=100, now=0.0, has_store=False, **settings):
    config = round_settings(StationConfig(**{"round_ms": 1000} | settings), 1)
    return Station(KEY, config, first_round=first_round, now=now, has_store=has_store)


def keep_all(batch):
    return Receipt(batch, len(batch.messages))


def keeping_in(store):
    return lambda batch: store.keep(batch)[0]


def both_steps(station, time=0, keep=keep_all):
    """End a round, and build its frames. `keep` gives a batch's receipt."""
    return station.build_frames([keep(station.end_round(time))])


def ack_of(closed):
    return decode_payload(*open_frame(Mac(KEY.group), closed.frames[0], 4))


def close_round(station, *datagrams, keep=keep_all):
    """The round that these datagrams make, and its first frame's ACK."""
    for datagram in datagrams:
        station.receive(datagram)
    closed = both_steps(station, keep=keep)
    return closed, ack_of(closed)


class LoneFleet:
    """A fleet and a medium that it has to itself, behind the same methods as a `Puppet`."""

    def __init__(self, fleet):
        self.fleet, self.medium = fleet, fleet.medium
        self.submit, self.abandon, self.poll = fleet.submit, fleet.abandon, self.medium.poll
        self.take_outcomes, self.incidents = fleet.messages.take_outcomes, self.medium.incidents
        self.set_draining = fleet.set_draining

    @property
    def deadline(self):
        return self.medium.deadline

    @property
    def finished(self):
        return self.fleet.finished

    @property
    def pending(self):
        return self.fleet.messages.pending

    @property
    def announcements(self):
        return self.medium.downlink.announcements

    @property
    def send_probability(self):
        return self.medium.downlink.send_probability

    def receive(self, datagram, now):
        """Whether it was a fresh, authentic frame."""
        return self.medium.receive(datagram, now) is Kind.FRAME


def new_fleet(traffic=None, *, boot=None, seed=1, hold=0, journal=None, **settings):
    """Its devices' boots are all `boot`, or else drawn from `seed`."""
    rng = random.Random(seed)
    new_boot = (lambda: rng.getrandbits(40)) if boot is None else (lambda: boot)
    config = DeviceConfig(**settings)
    medium = Medium(KEY.group, config, FleetClock(math.inf if config.wait_for_station else hold))
    parts = medium, KEY, config, downlink_channel(config, seed)
    return LoneFleet(Fleet(*parts, traffic, seed=seed, new_boot=new_boot, journal=journal))


def poll_until(fleet, end):
    """The (time, uplink) pairs that a fleet sends before `end`."""
    sent = []
    while (now := fleet.deadline) < end:
        sent += [(now, datagram) for datagram in fleet.poll(now)]
    return sent


def play_rounds(station, fleet, rounds, *, lose_frames=()):
    """Connect the two cores for some rounds. Returns the messages delivered."""
    messages = []
    for index in range(rounds):
        now = station.deadline
        for _, datagram in poll_until(fleet, now):
            station.receive(datagram)
        closed = both_steps(station, now)
        station.frame_sent(now)
        messages += closed.messages
        if index not in lose_frames:
            for datagram in closed.datagrams:
                fleet.receive(datagram, now)
    return messages


def simulated_records(traffic=None, *, seed=1, station=None, device=None, gain_db=0):
    traffic = traffic or Poisson(devices=200, arrivals=10, rounds=30)
    configs = (
        StationConfig(**station or {}),
        [ExperimentFleet(DeviceConfig(**device or {}), traffic)],
    )
    records = []
    simulate(Experiment(*configs, decoded_gain_db=gain_db), records.extend, seed=seed)
    return records


def results_of(records):
    ledger = Ledger()
    ledger.add(records)
    return summarize(ledger)


def summaries_of(records):
    return [result.summary for result in results_of(records)]


def rounds_to_drain(outcomes):
    """The rounds from a burst's first transmission until 99% of its messages have settled."""
    first = min(outcome.first_round for outcome in outcomes)
    settled = sorted(outcome.settled_after for outcome in outcomes)
    return settled[math.ceil(0.99 * len(settled)) - 1] - first + 1


def network(scheme, bits, uplink, downlink, max_tx, *, max_fp=0.25, airtime="frame", devices=1):
    """For a prediction. A channel is an option's text, or an erasure probability."""
    up, down = (
        open_channel(direction, spec if isinstance(spec, str) else f"erasure:{spec}", airtime)
        for direction, spec in (("uplink", uplink), ("downlink", downlink))
    )
    links = Links(up, down, {(device, 32): 1 for device in range(1, devices + 1)})
    sizing = Sizing(SCHEMES[scheme], bits, max_fp, None, 32)
    return Network(sizing, [FleetModel(links, sizing, max_tx)])


def captured(datagrams, format=dpkt.pcap, port=17440):
    """The bytes of an Ethernet capture in which each is sent to this port."""
    file = io.BytesIO()
    writer = format.Writer(file)
    for datagram in datagrams:
        udp = dpkt.udp.UDP(sport=40000, dport=port, ulen=8 + len(datagram), data=datagram)
        writer.writepkt(bytes(dpkt.ethernet.Ethernet(data=dpkt.ip.IP(p=17, data=udp))), 0)
    return file.getvalue()


def make_certificate(path):
    """One that signs itself, and so serves as authority, broker and client at once."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=test"), datetime.timedelta(days=1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    path.write_bytes(certificate.public_bytes(pem) + private)


def windows_clone(folder):
    """The last commit, with the line ends that Git for Windows would give it."""
    command = ["git", "clone", "--quiet", "--config", "core.autocrlf=true", ROOT, folder]
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("needs git, and a clone")
    subprocess.run(command, check=True)
    return folder


def as_lines(records):
    return msgspec.json.Encoder().encode_lines(records).decode()


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def _ports():
    """Each worker has a block of its own, below the ports that the system hands out.

    So nothing can take a port between `free_port` and its use, or while its daemon is restarted.
    """
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
    # `make test` has two runs at once, and gives the second its own blocks.
    block = int(os.environ.get("TEST_FIRST_PORT_BLOCK", "0")) + worker
    first = 20_000 + 500 * (block % 24)
    return (first + n % 500 for n in itertools.count(os.getpid()))


_PORTS = _ports()


def free_port(kind=socket.SOCK_DGRAM):
    while True:
        with suppress(OSError), socket.socket(socket.AF_INET, kind) as probe:
            probe.bind(("127.0.0.1", port := next(_PORTS)))
            return port


def join(group):
    return receiver.join(addresses.resolve_group(group), LOOPBACK, Alarm())


def figure(daemon, name):
    """One metric of a station or an agent that runs in this process."""
    metrics = daemon._metrics() if isinstance(daemon, Agent) else daemon.daemon.metrics()
    return next(metric.value for metric in metrics if metric.name == name)


def wait_until(condition, pause=0.02):
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(pause)


async def eventually(condition):
    async with asyncio.timeout(TIMEOUT):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.02)


def commonack(*arguments, status=0, **options):
    """Run the command, and check its exit status and that it showed no traceback."""
    result = forking.run([*COMMAND, *map(str, arguments)], timeout=TIMEOUT, **options)
    assert "Traceback" not in result.stderr, result.stderr
    assert result.returncode == status, result.stderr
    return result
