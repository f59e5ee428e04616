"""Every option, defined once. Each is a flag, a COMMONACK_* variable and a scenario key."""

from typing import Any

import click

from commonack.channels import AIRTIMES
from commonack.ids import parse_device
from commonack.lora.regions import DEFAULT_REGION, REGIONS
from commonack.net.addresses import DEFAULT_GROUP, DEFAULT_GROUP_6, DEFAULT_STATION, DELIVERIES
from commonack.net.receiver import DEFAULT_BUFFER
from commonack.schemes import SCHEMES
from commonack.schemes.le import SOLVERS
from commonack_basestation.config import StationConfig
from commonack_basestation.delivery.options import DEFAULT_NETWORK
from commonack_device.config import DeviceConfig
from commonack_device.emulation.fleet import TRAFFIC_REST
from commonack_device.link.options import DEFAULT_SYNC_TIMEOUT
from commonack_device.traffic.sources import Poisson
from commonack_lab import paper

PREFIX = "COMMONACK_"
AUTO = "auto"


def _parse_id(text: str) -> int:
    return parse_device(str(text))


def _parse_round(text: str) -> int:
    return int(str(text), 16 if "x" in str(text).lower() else 10)


def _parse_ports(text: str) -> tuple[int, ...]:
    words = [word.strip() for word in str(text).split(",")]
    if not all(word.isdecimal() and 0 < int(word) < 2**16 for word in words):
        raise ValueError(f"{text!r} is not a list of ports; write it like 5000,5001")
    return tuple(map(int, words))


def _parse_bits(text: str) -> int | str:
    if str(text).strip().lower() == AUTO:
        return AUTO
    try:
        return int(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a valid integer, nor {AUTO}") from None


def _option(metavar: str | None, help: str, default: Any = None, **more: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": help, "default": default, **more}


def _flag(help: str) -> dict[str, Any]:
    return {"help": help, "is_flag": True}


def _choice(choices: tuple[str, ...], help: str, default: str | None) -> dict[str, Any]:
    return _option(None, help, default, type=click.Choice(choices, case_sensitive=False))


_MODELS = "none, erasure:P, rayleigh:snr_db=S, ge:p=P,r=R, trace:FILE, per-device:FILE"

# Each preset's values for the options that the user has not set. The paper's load is not here: it
# is passed to `settings.random_traffic` as `default_senders`.
PRESETS: dict[str, dict[str, Any]] = {
    "paper": {
        "uplink": paper.UPLINK,
        "downlink": paper.downlink(),
        "airtime": paper.AIRTIME,
        "max_fp": paper.MAX_FP,
        "max_tx": paper.MAX_TX,
        "ack_bits": AUTO,
        "devices": 10_000,
        "rounds": 600,
    },
    # The reference cell of docs/lora.md, for six hours.
    "lora": {
        "radio": "lora",
        "round_ms": 28_200,
        "ack_bits": 360,
        "send_window": 0.85,
        "sleep": True,
        "max_tx": 8,
        "devices": 500,
        "period": 600.0,
        "payload_bytes": 23,
        "rounds": 766,
    },
}

# The options by their heading in --help. Each has the keyword arguments of its `click.option`.
GROUPS: dict[str, dict[str, dict[str, Any]]] = {
    "Frames": {
        "scheme": _option(
            "A[,B...]",
            f"How a frame encodes its ACKs: {', '.join(SCHEMES)}. "
            "run and simulate compare several.",
            StationConfig.scheme,
        ),
        "ack_bits": _option(
            "B",
            "A round's payload bits: a multiple of 8, or auto for the planner's choice.  "
            f"[default: {StationConfig.ack_bits}]",
            type=_parse_bits,
        ),
        "hold_fp": _option(
            "P",
            "Vary the frame's length to hold this false-positive rate, up to --ack-bits if given.",
            type=float,
        ),
        "round_ms": _option("MS", "The length of a round.", StationConfig.round_ms),
        "max_fp": _option("P", "The cap on a frame's false-positive rate.", StationConfig.max_fp),
        "mtu": _option(
            "BYTES", "The longest frame; a larger B is sent in segments.", StationConfig.mtu
        ),
        "tag_bytes": _option(
            "8|4", "A frame's tag; devices refuse shorter.", StationConfig.tag_bytes
        ),
        "keyed_only": _flag("Devices refuse concat and enum frames, which any device can forge."),
        "solver": _choice(SOLVERS, "What solves the equations of le.", StationConfig.solver),
    },
    "Retransmission and repair": {
        "max_tx": _option("L", "The most transmissions of one message.", DeviceConfig.max_tx),
        "repair": _flag("Find and resend falsely acknowledged messages."),
        "confirm": _option(
            "P",
            "With --repair, the chance that an acked message never arrived.",
            DeviceConfig.confirm,
        ),
        "confirm_after": _option(
            "ROUNDS",
            "With --repair, how long an idle device waits before it confirms with empty uplinks.  "
            f"[default: {TRAFFIC_REST}, or 0 for device --stdin]",
            type=int,
        ),
        "wait_for_station": _flag(
            "While no frames come, keep messages and wait, rather than spend L."
        ),
    },
    "Bursts": {
        "barring": _flag("While the station is overloaded, it tells devices to thin out."),
        "backoff": _flag("A device waits a random, growing number of rounds to send again."),
    },
    "Channel models": {
        "uplink": _option(
            "MODEL", f"Uplink loss: {_MODELS}, aloha:slots=M, irsa:slots=M.", StationConfig.uplink
        ),
        "downlink": _option("MODEL", f"Downlink loss: {_MODELS}.", DeviceConfig.downlink),
        "airtime": _choice(AIRTIMES, "The bits that set the fading rate.", StationConfig.airtime),
        "decoded_gain_db": _option("DB", "More downlink SNR for the devices just decoded.", 0.0),
    },
    "LoRa": {
        "radio": _option("MODEL", "A LoRa cell in both directions: lora, or lora:radius_m=R,..."),
        "region": _choice(tuple(REGIONS), "Whose channels and duty cycles apply.", DEFAULT_REGION),
        "sf": _option(
            "N",
            "The frames' spreading factor.  [default: the lowest that the whole cell hears]",
            type=int,
        ),
        "send_window": _option(
            "SHARE",
            "Uplinks spread over this share of a round, as 0.85.  [default: 0.5]",
            type=float,
        ),
        "sleep": _flag("With --radio, a device listens only for the frames that it needs."),
        "gateways": _option(
            "EUI[@ADDR],...", "Serve only these gateways, each from that address or network."
        ),
        "tx_power": _option("DBM", "The frames' power.  [default: the region's usual]", type=int),
    },
    "Traffic": {
        "devices": _option("N", "The number of devices.", 1000),
        "id": _option("N", "A device identifier, decimal or 0x hex.", type=_parse_id),
        "id_bits": _option("32|64", "The size of identifiers that commonack picks.", 32),
        "arrivals": _option(
            "MEAN",
            "New messages a round, over all devices.  "
            "[default: a tenth of the devices, at most 50]",
            type=float,
        ),
        "senders": _option(
            "MEAN",
            "Instead of --arrivals: uplinks a round, of which new messages are what "
            "retransmissions leave.",
            type=float,
        ),
        "period": _option(
            "SECONDS",
            "Instead of --arrivals: each device has one message in this time, and then drops it.",
            type=float,
        ),
        "rounds": _option("R", "Rounds of new messages; then they drain.", 100, type=int),
        "payload_bytes": _option("N", "The size of each random message.", Poisson.payload_bytes),
    },
    "Traffic from a file": {
        "traffic": _option("FILE", "Replay a CSV of time, device and payload, or a JSON export."),
        "columns": _option(
            "time=A,...", "The file's columns or JSON paths for time, device and payload."
        ),
        "speed": _option("X", "Replay --traffic this many times faster.", 1.0),
        "stdin": _flag("Send each line of standard input as a message."),
    },
    "Network": {
        "key_file": _option("FILE", "A key from `commonack keys`.", required=True),
        "deny": _option("FILE", "Refuse the devices listed here. SIGHUP reads it again."),
        "listen": _option("HOST:PORT", "Where the station receives uplinks.", DEFAULT_STATION),
        "station": _option("HOST:PORT", "Where devices send uplinks.", DEFAULT_STATION),
        "delivery": _choice(
            DELIVERIES, "How frames travel; auto uses unicast where multicast fails.", "auto"
        ),
        "group": _option(
            "ADDR:PORT",
            f"The multicast group for frames.  [default: {DEFAULT_GROUP}, or {DEFAULT_GROUP_6}]",
        ),
        "interface": _option(
            "NAME|ADDR", "The interface to multicast on.  [default: the one that uplinks use]"
        ),
        "ttl": _option("N", "The multicast TTL; 1 stays on the local network.", 1),
        "receive_buffer": _option("BYTES", "The station's request to the kernel.", DEFAULT_BUFFER),
        "sync_timeout": _option(
            "SECONDS", "Fail if no first frame comes; 0 waits for ever.", DEFAULT_SYNC_TIMEOUT
        ),
        "baud": _option("N", "The speed of serial ports.", 115_200),
        "metrics": _option("HOST:PORT", "Serve Prometheus's /metrics, and /health, over HTTP."),
    },
    "Files and results": {
        "output": _option("FILE", "Delivered messages as JSON lines; - is standard output."),
        "store": _option("FILE", "Keep delivered messages in SQLite, each once, before their ACK."),
        "keep": _option(
            "DURATION", "Delete older stored messages that every reader has had, as in 30d."
        ),
        "state": _option(
            "FILE", "Keep unsettled messages here, and resume them at the next start."
        ),
        "log": _option("FILE", "The record for `commonack report`; - is standard output."),
        "pcap": _option("FILE", "Capture every datagram, for Wireshark or `commonack inspect`."),
        "report": _option("FILE", "Also write the result as one self-contained HTML page."),
        "junit": _option("FILE", "Also write the verdicts as JUnit XML, for a CI server."),
        "json": _flag("Print only the summary, as one JSON line for each scheme."),
        "out": _option("DIR", "The folder for the pictures and their data.", required=True),
    },
    "MQTT": {
        "mqtt": _option(
            "URL", "Publish delivered messages, as to mqtts://USER:PASSWORD@HOST:PORT."
        ),
        "network": _option("NAME", "The network's name in MQTT topics.", DEFAULT_NETWORK),
        "mqtt_client_id": _option("ID", "The station's name at the broker.  [default: random]"),
        "mqtt_ca": _option("FILE", "The broker's certificate authority.  [default: the system's]"),
        "mqtt_cert": _option("FILE", "A certificate to show the broker."),
        "mqtt_key": _option("FILE", "Its private key, unless that file has it."),
    },
    "General": {
        "preset": _choice(
            tuple(PRESETS), "Defaults for the paper's setting, or for a reference LoRa cell.", None
        ),
        "seed": _option(
            "N", "Seeds the traffic and the channel models.  [default: random]", type=int
        ),
        "target_failure": _option(
            "P", "Find the smallest L and B with at most this failure.", type=float
        ),
        "round": _option(
            "N", "A round near the uplinks', if no frame comes before them.", type=_parse_round
        ),
        "ports": _option(
            "N[,N...]", "Take all that goes to these UDP ports for commonack's.", type=_parse_ports
        ),
        "messages": _option("N", "The most messages to simulate for one marker.", 40_000),
    },
}
OPTIONS = {name: option for group in GROUPS.values() for name, option in group.items()}


def flag_name(name: str) -> str:
    return "--" + name.replace("_", "-")
