# ruff: noqa: RUF009
"""A station's options: those of its protocol, and those of its sockets, files and broker."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from typing import TYPE_CHECKING

from commonack.ack import check_bits
from commonack.channels import AIRTIMES, Channel, FleetUplink, UplinkOfFleets
from commonack.errors import InputError, check_integer
from commonack.files.channel_option import open_channel
from commonack.net import addresses
from commonack.net.addresses import DEFAULT_GROUP, DEFAULT_GROUP_6, DEFAULT_STATION, DELIVERIES
from commonack.net.receiver import DEFAULT_BUFFER
from commonack.options.option import (
    BURSTS,
    CHANNELS,
    FILES,
    FRAMES,
    GENERAL,
    MONITORING,
    MQTT,
    NETWORK,
    FilePath,
)
from commonack.plugins import get_scheme
from commonack.schemes import DEFAULT_SCHEME, SCHEMES
from commonack.schemes.base import DEFAULT_MAX_FP, check_fp
from commonack.schemes.le import SOLVERS
from commonack.sizing import Sizing
from commonack.wire import MAX_DATAGRAM
from commonack.wire.frame import check_mtu, check_round_ms, check_tag_bytes, max_ack_bits

if TYPE_CHECKING:
    from commonack.net.mqtt_broker import Broker

# The channel models of either direction, as --help lists them.
LINK_MODELS = "none, erasure:P, rayleigh:snr_db=S, ge:p=P,r=R, trace:FILE, per-device:FILE"
_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_NUMBER_AND_UNIT = r"([0-9]{1,9}(?:\.[0-9]{1,9})?) ?([smhdw]) ?"


@dataclass(frozen=True, kw_only=True)
class StationConfig:
    """A station's protocol settings. Raises InputError for a bad value.

    Each field is the option of that name in docs/options.md.
    """

    scheme: str = FRAMES.value(
        "A[,B...]",
        f"How a frame encodes its ACKs: {', '.join(SCHEMES)}, or a plug-in. "
        "run and simulate compare several.",
        DEFAULT_SCHEME,
    )
    # This is always a number. The option may also be `auto`, so definitions.py has it.
    ack_bits: int = 1024
    hold_fp: float | None = FRAMES.value(
        "P", "Vary the frame's length to hold this false-positive rate, up to --ack-bits if given."
    )
    round_ms: int = FRAMES.value("MS", "The length of a round.", 100)
    max_fp: float = FRAMES.value("P", "The cap on a frame's false-positive rate.", DEFAULT_MAX_FP)
    tag_bytes: int = FRAMES.value("8|4", "A frame's tag; devices refuse shorter.", 8)
    mtu: int = FRAMES.value(
        "BYTES", "The longest frame; a larger B is sent in segments.", MAX_DATAGRAM
    )
    solver: str = FRAMES.choice(SOLVERS, "What solves the equations of le.", "builtin")
    uplink: str = CHANNELS.value(
        "MODEL", f"Uplink loss: {LINK_MODELS}, aloha:slots=M, irsa:slots=M.", "none"
    )
    airtime: str = CHANNELS.choice(AIRTIMES, "The bits that set the fading rate.", "frame")
    seed: int | None = GENERAL.value(
        "N", "Seeds the traffic and the channel models.  [default: random]"
    )
    barring: bool = BURSTS.flag("While the station is overloaded, it tells devices to thin out.")

    def __post_init__(self) -> None:
        check_round_ms(self.round_ms)
        check_tag_bytes(self.tag_bytes)
        check_mtu(self.mtu)
        check_fp("max_fp", self.max_fp)
        if self.hold_fp is not None:
            check_fp("hold_fp", self.hold_fp)
        check_bits("ack_bits", self.ack_bits, max_ack_bits(self.tag_bytes, self.mtu))
        uplink_channel(self)
        sizing = self.sizing(32)
        if not sizing.capacity:
            raise InputError(
                f"{self.scheme} cannot acknowledge even one device in {sizing.split.bits} bits "
                f"with false positives of at most {min(self.max_fp, self.hold_fp or 1):g}",
                option="ack_bits",
            )

    def sizing(self, id_bits: int) -> Sizing:
        scheme = get_scheme(self.scheme, self.solver)
        return Sizing(
            scheme, self.ack_bits, self.max_fp, self.hold_fp, id_bits, self.tag_bytes, self.mtu
        )


def uplink_channel(
    config: StationConfig, seed: int = 0, fleets: Sequence[FleetUplink] = ()
) -> Channel:
    """The model of uplink loss. Raises InputError if an option or its file is wrong."""
    shared = open_channel("uplink", config.uplink, config.airtime, seed)
    if not fleets:
        return shared
    # The fleets' models have another seed, or an uplink's slot would decide whether it is erased.
    own = [(one, open_channel("uplink", one.spec, config.airtime, seed + 1)) for one in fleets]
    return UplinkOfFleets(shared, own)


@dataclass(frozen=True, kw_only=True)
class ServeOptions:
    """The keyword arguments of `serve`. Raises InputError for a bad value."""

    listen: str = NETWORK.value("HOST:PORT", "Where the station receives uplinks.", DEFAULT_STATION)
    delivery: str = NETWORK.choice(
        DELIVERIES, "How frames travel; auto uses unicast where multicast fails.", "auto"
    )
    group: str | None = NETWORK.value(
        "ADDR:PORT",
        f"The multicast group for frames.  [default: {DEFAULT_GROUP}, or {DEFAULT_GROUP_6}]",
    )
    interface: str | None = NETWORK.value(
        "NAME|ADDR", "The interface to multicast on.  [default: the one that uplinks use]"
    )
    ttl: int = NETWORK.value("N", "The multicast TTL; 1 stays on the local network.", 1)
    receive_buffer: int = NETWORK.value(
        "BYTES", "The station's request to the kernel.", DEFAULT_BUFFER
    )
    metrics: str | None = MONITORING.value(
        "HOST:PORT", "Serve /metrics, /health and a station's live page here."
    )
    store: FilePath | None = FILES.output_file(
        "Keep delivered messages in SQLite, each once, before their ACK."
    )
    mqtt: str | None = MQTT.value(
        "URL", "Publish delivered messages, as to mqtts://USER:PASSWORD@HOST:PORT."
    )
    network: str = MQTT.value("NAME", "The network's name in MQTT topics.", "default")
    mqtt_client_id: str | None = MQTT.value(
        "ID", "The station's name at the broker.  [default: random]"
    )
    mqtt_ca: FilePath | None = MQTT.input_file(
        "The broker's certificate authority.  [default: the system's]"
    )
    mqtt_cert: FilePath | None = MQTT.input_file("A certificate to show the broker.")
    mqtt_key: FilePath | None = MQTT.input_file("Its private key, unless that file has it.")
    mqtt_commands: bool = MQTT.flag("Let whoever can publish at the broker send to devices.")
    pcap: FilePath | None = FILES.output_file(
        "Capture every datagram, for Wireshark or `commonack inspect`."
    )
    log: FilePath | None = FILES.output_file(
        "The record for `commonack report`; - is standard output."
    )
    keep: str | None = FILES.value(
        "DURATION", "Delete older stored messages that every reader has had, as in 30d."
    )
    deny: FilePath | None = NETWORK.input_file(
        "Refuse the devices listed here. SIGHUP reads it again."
    )
    page_hosts: str | None = MONITORING.value(
        "NAME[,NAME...]", "Host names that the live page also answers to."
    )

    def __post_init__(self) -> None:
        addresses.check_delivery(self.delivery)
        check_integer("ttl", self.ttl, 0, 255)
        check_integer("receive_buffer", self.receive_buffer, 4096, 2**30 - 1)
        # Work both out now, so that a mistake is reported before anything is opened.
        _ = self.keep_seconds, self.broker

    @cached_property
    def keep_seconds(self) -> float | None:
        """How long the store keeps a message, or None for ever. Raises InputError."""
        if self.keep is not None and self.store is None:
            raise InputError("applies only with --store", option="keep")
        return None if self.keep is None else parse_duration(self.keep, "keep")

    @cached_property
    def broker(self) -> "Broker | None":
        """The MQTT broker to publish to, if there is one. Raises InputError."""
        if self.mqtt is None:
            if self.mqtt_commands:
                raise InputError("applies only with --mqtt", option="mqtt_commands")
            return None
        # Imported here because it loads the system's OpenSSL, which agents do without.
        from commonack.net.mqtt_broker import TlsFiles, parse_broker

        if not find_spec("paho"):
            raise InputError("needs the mqtt extra; pip install paho-mqtt", option="mqtt")
        files = TlsFiles(self.mqtt_ca, self.mqtt_cert, self.mqtt_key)
        return parse_broker(self.mqtt, self.network, self.mqtt_client_id, files)


def parse_duration(text: str, option: str) -> float:
    """A duration such as 30d or 1h30m, in seconds. Raises InputError."""
    # Reject a capital M, which could mean months, and a bare number, which could mean any unit.
    spelt = str(text).strip().replace("M", "?").lower()
    if not re.fullmatch(f"({_NUMBER_AND_UNIT})+", spelt):
        problem = f"{text!r} is not a duration; write it like 30d, with s, m (minutes), h, d or w"
        raise InputError(problem, option=option)
    parts = re.findall(_NUMBER_AND_UNIT, spelt)
    seconds = sum(float(number) * _UNIT_SECONDS[unit] for number, unit in parts)
    if seconds < 1:
        raise InputError("must be at least 1s", option=option)
    return seconds
