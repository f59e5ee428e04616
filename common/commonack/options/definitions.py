"""Every option, defined once.

Each is a flag, a COMMONACK_* variable, a scenario key, and a keyword argument of the Python calls.
A class here types one call's keyword arguments, and each key's annotation holds its `Option`.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, TypedDict

from commonack.channels import AIRTIMES
from commonack.ids import parse_device
from commonack.lora.regions import DEFAULT_REGION, REGIONS
from commonack.net.addresses import DEFAULT_GROUP, DEFAULT_GROUP_6, DEFAULT_STATION, DELIVERIES
from commonack.net.receiver import DEFAULT_BUFFER
from commonack.options.option import Group, Option
from commonack.options.presets import AUTO, PRESETS
from commonack.schemes import SCHEMES
from commonack.schemes.le import SOLVERS
from commonack_basestation.config import StationConfig
from commonack_basestation.delivery.options import DEFAULT_NETWORK
from commonack_device.config import DeviceConfig
from commonack_device.emulation.fleet import TRAFFIC_REST
from commonack_device.link.options import DEFAULT_SYNC_TIMEOUT
from commonack_device.traffic.sources import Poisson

# The headings of --help, in order.
GROUPS = (
    _FRAMES := Group("Frames"),
    _REPAIR := Group("Retransmission and repair"),
    _BURSTS := Group("Bursts"),
    _CHANNELS := Group("Channel models"),
    _LORA := Group("LoRa"),
    _TRAFFIC := Group("Traffic"),
    _REPLAY := Group("Traffic from a file"),
    _NETWORK := Group("Network"),
    _MONITORING := Group("Monitoring"),
    _FILES := Group("Files and results"),
    _MQTT := Group("MQTT"),
    _SWEEPS := Group("Sweeps"),
    _GENERAL := Group("General"),
)
_Path = str | os.PathLike[str]
_MODELS = "none, erasure:P, rayleigh:snr_db=S, ge:p=P,r=R, trace:FILE, per-device:FILE"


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


class SchemeOption(TypedDict, total=False):
    """The scheme stands apart, since it decides whether a call returns one result or several."""

    scheme: Annotated[
        str | Sequence[str],
        _FRAMES.value(
            "A[,B...]",
            f"How a frame encodes its ACKs: {', '.join(SCHEMES)}, or a plug-in. "
            "run and simulate compare several.",
            StationConfig.scheme,
        ),
    ]


class ExperimentOptions(TypedDict, total=False):
    """What describes a network and its load, in a run, a plan or a sweep."""

    preset: Annotated[
        str | None,
        _GENERAL.choice(
            PRESETS, "Defaults for the paper's setting, or for a reference LoRa cell.", None
        ),
    ]
    seed: Annotated[
        int | None,
        _GENERAL.value(
            "N", "Seeds the traffic and the channel models.  [default: random]", parse=int
        ),
    ]
    ack_bits: Annotated[
        int | Literal["auto"] | None,
        _FRAMES.value(
            "B",
            "A round's payload bits: a multiple of 8, or auto for the planner's choice.  "
            f"[default: {StationConfig.ack_bits}]",
            parse=_parse_bits,
        ),
    ]
    hold_fp: Annotated[
        float | None,
        _FRAMES.value(
            "P",
            "Vary the frame's length to hold this false-positive rate, up to --ack-bits if given.",
            parse=float,
        ),
    ]
    round_ms: Annotated[int, _FRAMES.value("MS", "The length of a round.", StationConfig.round_ms)]
    max_fp: Annotated[
        float, _FRAMES.value("P", "The cap on a frame's false-positive rate.", StationConfig.max_fp)
    ]
    mtu: Annotated[
        int,
        _FRAMES.value(
            "BYTES", "The longest frame; a larger B is sent in segments.", StationConfig.mtu
        ),
    ]
    tag_bytes: Annotated[
        int, _FRAMES.value("8|4", "A frame's tag; devices refuse shorter.", StationConfig.tag_bytes)
    ]
    keyed_only: Annotated[
        bool, _FRAMES.flag("Devices refuse concat and enum frames, which any device can forge.")
    ]
    solver: Annotated[
        str, _FRAMES.choice(SOLVERS, "What solves the equations of le.", StationConfig.solver)
    ]
    max_tx: Annotated[
        int, _REPAIR.value("L", "The most transmissions of one message.", DeviceConfig.max_tx)
    ]
    repair: Annotated[bool, _REPAIR.flag("Find and resend falsely acknowledged messages.")]
    confirm: Annotated[
        float,
        _REPAIR.value(
            "P",
            "With --repair, the chance that an acked message never arrived.",
            DeviceConfig.confirm,
        ),
    ]
    confirm_after: Annotated[
        int | None,
        _REPAIR.value(
            "ROUNDS",
            "With --repair, how long an idle device waits before it confirms with empty uplinks.  "
            f"[default: {TRAFFIC_REST}, or 0 for device --stdin]",
            parse=int,
        ),
    ]
    wait_for_station: Annotated[
        bool, _REPAIR.flag("While no frames come, keep messages and wait, rather than spend L.")
    ]
    barring: Annotated[
        bool, _BURSTS.flag("While the station is overloaded, it tells devices to thin out.")
    ]
    backoff: Annotated[
        bool, _BURSTS.flag("A device waits a random, growing number of rounds to send again.")
    ]
    uplink: Annotated[
        str,
        _CHANNELS.value(
            "MODEL", f"Uplink loss: {_MODELS}, aloha:slots=M, irsa:slots=M.", StationConfig.uplink
        ),
    ]
    downlink: Annotated[
        str, _CHANNELS.value("MODEL", f"Downlink loss: {_MODELS}.", DeviceConfig.downlink)
    ]
    airtime: Annotated[
        str, _CHANNELS.choice(AIRTIMES, "The bits that set the fading rate.", StationConfig.airtime)
    ]
    decoded_gain_db: Annotated[
        float, _CHANNELS.value("DB", "More downlink SNR for the devices just decoded.", 0.0)
    ]
    radio: Annotated[
        str | None,
        _LORA.value("MODEL", "A LoRa cell in both directions: lora, or lora:radius_m=R,..."),
    ]
    region: Annotated[
        str, _LORA.choice(REGIONS, "Whose channels and duty cycles apply.", DEFAULT_REGION)
    ]
    sf: Annotated[
        int | None,
        _LORA.value(
            "N",
            "The frames' spreading factor.  [default: the lowest that the whole cell hears]",
            parse=int,
        ),
    ]
    send_window: Annotated[
        float | None,
        _LORA.value(
            "SHARE",
            "Uplinks spread over this share of a round, as 0.85.  [default: 0.5]",
            parse=float,
        ),
    ]
    sleep: Annotated[
        bool, _LORA.flag("With --radio, a device listens only for the frames that it needs.")
    ]
    devices: Annotated[int, _TRAFFIC.value("N", "The number of devices.", 1000)]
    id_bits: Annotated[
        int, _TRAFFIC.value("32|64", "The size of identifiers that commonack picks.", 32)
    ]
    arrivals: Annotated[
        float | None,
        _TRAFFIC.value(
            "MEAN",
            "New messages a round, over all devices.  "
            "[default: a tenth of the devices, at most 50]",
            parse=float,
        ),
    ]
    senders: Annotated[
        float | None,
        _TRAFFIC.value(
            "MEAN",
            "Instead of --arrivals: uplinks a round, of which new messages are what "
            "retransmissions leave.",
            parse=float,
        ),
    ]
    period: Annotated[
        float | None,
        _TRAFFIC.value(
            "SECONDS",
            "Instead of --arrivals: each device has a message this often, in place of its last.",
            parse=float,
        ),
    ]
    rounds: Annotated[
        int, _TRAFFIC.value("R", "Rounds of new messages; then they drain.", 100, parse=int)
    ]
    payload_bytes: Annotated[
        int, _TRAFFIC.value("N", "The size of each random message.", Poisson.payload_bytes)
    ]
    traffic: Annotated[
        _Path | None,
        _REPLAY.value("FILE", "Replay a CSV of time, device and payload, or a JSON export."),
    ]
    columns: Annotated[
        str | None,
        _REPLAY.value(
            "time=A,...", "The file's columns or JSON paths for time, device and payload."
        ),
    ]
    speed: Annotated[float, _REPLAY.value("X", "Replay --traffic this many times faster.", 1.0)]


class SimulateOptions(ExperimentOptions, total=False):
    output: Annotated[
        _Path | None,
        _FILES.value("FILE", "Delivered messages as JSON lines; - is standard output."),
    ]
    log: Annotated[
        _Path | None,
        _FILES.value("FILE", "The record for `commonack report`; - is standard output."),
    ]
    report: Annotated[
        _Path | None, _FILES.value("FILE", "Also write the result as one self-contained HTML page.")
    ]


class RunOptions(SimulateOptions, total=False):
    listen: Annotated[
        str | None,
        _NETWORK.value("HOST:PORT", "Where the station receives uplinks.", DEFAULT_STATION),
    ]
    delivery: Annotated[
        str,
        _NETWORK.choice(
            DELIVERIES, "How frames travel; auto uses unicast where multicast fails.", "auto"
        ),
    ]
    group: Annotated[
        str | None,
        _NETWORK.value(
            "ADDR:PORT",
            f"The multicast group for frames.  [default: {DEFAULT_GROUP}, or {DEFAULT_GROUP_6}]",
        ),
    ]
    receive_buffer: Annotated[
        int, _NETWORK.value("BYTES", "The station's request to the kernel.", DEFAULT_BUFFER)
    ]
    metrics: Annotated[
        str | None,
        _MONITORING.value("HOST:PORT", "Serve /metrics, /health and a station's live page here."),
    ]
    page_hosts: Annotated[
        str | None,
        _MONITORING.value("NAME[,NAME...]", "Host names that the live page also answers to."),
    ]
    store: Annotated[
        _Path | None,
        _FILES.value("FILE", "Keep delivered messages in SQLite, each once, before their ACK."),
    ]
    pcap: Annotated[
        _Path | None,
        _FILES.value("FILE", "Capture every datagram, for Wireshark or `commonack inspect`."),
    ]
    mqtt: Annotated[
        str | None,
        _MQTT.value("URL", "Publish delivered messages, as to mqtts://USER:PASSWORD@HOST:PORT."),
    ]
    network: Annotated[
        str, _MQTT.value("NAME", "The network's name in MQTT topics.", DEFAULT_NETWORK)
    ]
    mqtt_client_id: Annotated[
        str | None, _MQTT.value("ID", "The station's name at the broker.  [default: random]")
    ]
    mqtt_ca: Annotated[
        _Path | None,
        _MQTT.value("FILE", "The broker's certificate authority.  [default: the system's]"),
    ]
    mqtt_cert: Annotated[_Path | None, _MQTT.value("FILE", "A certificate to show the broker.")]
    mqtt_key: Annotated[
        _Path | None, _MQTT.value("FILE", "Its private key, unless that file has it.")
    ]


class PlanOptions(RunOptions, total=False):
    """A plan takes all the options of a run, so that its command can repeat them."""

    target_failure: Annotated[
        float | None,
        _GENERAL.value("P", "Find the smallest L and B with at most this failure.", parse=float),
    ]


class SweepOptions(ExperimentOptions, total=False):
    vary: Annotated[
        Mapping[str, object] | Sequence[str] | str,
        _SWEEPS.value(
            "NAME=A,B,C",
            "An option's or a model parameter's values, or NAME=FIRST:LAST:STEP. Repeatable.",
            repeats=True,
        ),
    ]
    out: Annotated[
        _Path | None,
        _SWEEPS.value(
            "DIR", "The folder for the results. The same command resumes there.", required=True
        ),
    ]
    workers: Annotated[
        int | None,
        _SWEEPS.value("N", "The processes that simulate.  [default: one for each core]", parse=int),
    ]
    dask: Annotated[
        str | None, _SWEEPS.value("ADDRESS", "Simulate on this Dask scheduler's workers instead.")
    ]
    until_failures: Annotated[
        int | None,
        _SWEEPS.value("N", "Lengthen each point until it has this many failures.", parse=int),
    ]
    messages: Annotated[
        int, _SWEEPS.value("N", "With --until-failures, the cap on a point's messages.", 1_000_000)
    ]


class _CommandOptions(TypedDict, total=False):
    """The options that only commands take."""

    stdin: Annotated[bool, _REPLAY.flag("Send each line of standard input as a message.")]
    json: Annotated[bool, _FILES.flag("Print only the summary, as one JSON line for each scheme.")]
    id: Annotated[
        int, _TRAFFIC.value("N", "A device identifier, decimal or 0x hex.", parse=_parse_id)
    ]
    key_file: Annotated[str, _NETWORK.value("FILE", "A key from `commonack keys`.", required=True)]
    deny: Annotated[
        str, _NETWORK.value("FILE", "Refuse the devices listed here. SIGHUP reads it again.")
    ]
    station: Annotated[
        str, _NETWORK.value("HOST:PORT", "Where devices send uplinks.", DEFAULT_STATION)
    ]
    interface: Annotated[
        str,
        _NETWORK.value(
            "NAME|ADDR", "The interface to multicast on.  [default: the one that uplinks use]"
        ),
    ]
    ttl: Annotated[int, _NETWORK.value("N", "The multicast TTL; 1 stays on the local network.", 1)]
    sync_timeout: Annotated[
        float,
        _NETWORK.value(
            "SECONDS", "Fail if no first frame comes; 0 waits for ever.", DEFAULT_SYNC_TIMEOUT
        ),
    ]
    baud: Annotated[int, _NETWORK.value("N", "The speed of serial ports.", 115_200)]
    keep: Annotated[
        str,
        _FILES.value(
            "DURATION", "Delete older stored messages that every reader has had, as in 30d."
        ),
    ]
    state: Annotated[
        str,
        _FILES.value("FILE", "Keep unsettled messages here, and resume them at the next start."),
    ]
    junit: Annotated[
        str, _FILES.value("FILE", "Also write the verdicts as JUnit XML, for a CI server.")
    ]
    gateways: Annotated[
        str,
        _LORA.value(
            "EUI[@ADDR],...", "Serve only these gateways, each from that address or network."
        ),
    ]
    tx_power: Annotated[
        int, _LORA.value("DBM", "The frames' power.  [default: the region's usual]", parse=int)
    ]
    round: Annotated[
        int,
        _GENERAL.value(
            "N", "A round near the uplinks', if no frame comes before them.", parse=_parse_round
        ),
    ]
    ports: Annotated[
        str,
        _GENERAL.value(
            "N[,N...]", "Take all that goes to these UDP ports for commonack's.", parse=_parse_ports
        ),
    ]


OPTIONS: dict[str, Option] = {
    name: annotation.__metadata__[0]
    for keys in (SchemeOption, PlanOptions, SweepOptions, _CommandOptions)
    for name, annotation in keys.__annotations__.items()
}
# The defaults that a call and its command have in place of the options' own.
RUN_DEFAULTS = {"listen": None}
PLAN_DEFAULTS = {"scheme": ",".join(SCHEMES), "ack_bits": AUTO}


def names_of(keys: type) -> list[str]:
    """The options of a call, whose keyword arguments are `scheme` and these keys."""
    return ["scheme", *keys.__annotations__]
