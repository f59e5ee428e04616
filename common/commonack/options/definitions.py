# ruff: noqa: RUF009
"""The options that belong to neither station nor device, the table of all, and who takes which."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from commonack.ids import parse_device
from commonack.options.device import ConnectOptions, DeviceConfig, TrafficOptions
from commonack.options.option import (
    CHANNELS,
    DOWNLINKS,
    FILES,
    FLEETS,
    FRAMES,
    GENERAL,
    HEADINGS,
    LORA,
    NETWORK,
    REPLAY,
    SWEEPS,
    TRAFFIC,
    FilePath,
    Option,
    field_names,
    options_in,
)
from commonack.options.presets import AUTO, PRESETS
from commonack.options.station import ServeOptions, StationConfig
from commonack.schemes import SCHEMES

F = TypeVar("F", bound=Callable[..., Any])
DEFAULT_DOWNLINK_BYTES = 8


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


@dataclass(frozen=True, kw_only=True)
class _ExperimentOptions:
    """What describes an experiment, besides its station, its devices and their traffic."""

    preset: str | None = GENERAL.choice(
        PRESETS, "Defaults for the paper's setting, ns-3's LoRa cell, or a tuned LoRa cell."
    )
    ack_bits: int | Literal["auto"] | None = FRAMES.value(
        "B",
        "A round's payload bits: a multiple of 8, or auto for the planner's choice.  "
        f"[default: {StationConfig.ack_bits}]",
        parse=_parse_bits,
    )
    decoded_gain_db: float = CHANNELS.value(
        "DB", "More downlink SNR for the devices just decoded.", 0.0
    )
    downlink_rate: float = DOWNLINKS.value(
        "SHARE", "Simulate a downlink message for this share of the devices' messages.", 0.0
    )
    downlink_bytes: int = DOWNLINKS.value(
        "N", "With --downlink-rate, the size of each downlink message.", DEFAULT_DOWNLINK_BYTES
    )
    lorawan: bool = LORA.flag("Also simulate the same cell and messages as confirmed LoRaWAN.")


@dataclass(frozen=True, kw_only=True)
class _FleetOptions:
    """The options that only a fleet's table has."""

    containers: int = FLEETS.value("N", "In a fleet's table: how many containers share it.", 1)


@dataclass(frozen=True, kw_only=True)
class _ResultOptions:
    """The files that a run or a simulation writes."""

    output: FilePath | None = FILES.output_file(
        "Delivered messages as JSON lines; - is standard output."
    )
    log: FilePath | None = None
    report: FilePath | None = FILES.output_file(
        "Also write the result as one self-contained HTML page."
    )


@dataclass(frozen=True, kw_only=True)
class _PlanOptions:
    target_failure: float | None = GENERAL.value(
        "P", "Find the smallest L and B with at most this failure."
    )
    capacity: bool = LORA.flag(
        "Plan for the most devices that a cell holds at --target-failure, by default 0.01."
    )


@dataclass(frozen=True, kw_only=True)
class _SweepOptions:
    vary: Mapping[str, object] | Sequence[str] | str | None = SWEEPS.value(
        "NAME=A,B,C",
        "An option's or a model parameter's values, or NAME=FIRST:LAST:STEP. Repeatable.",
        repeats=True,
    )
    out: FilePath | None = SWEEPS.value(
        "DIR",
        "The folder for the results. The same command resumes there.",
        file="written",
        required=True,
    )
    workers: int | None = SWEEPS.value(
        "N", "The processes that simulate.  [default: one for each core]"
    )
    dask: str | None = SWEEPS.value("ADDRESS", "Simulate on this Dask scheduler's workers instead.")
    until_failures: int | None = SWEEPS.value(
        "N", "Lengthen each point until it has this many failures."
    )
    messages: int = SWEEPS.value(
        "N", "With --until-failures, the cap on a point's messages.", 1_000_000
    )


@dataclass(frozen=True, kw_only=True)
class _CommandOptions:
    """The options that no Python call takes. Each command names those that it has."""

    stdin: bool = REPLAY.flag("Send each line of standard input as a message.")
    receive: FilePath | None = DOWNLINKS.value(
        "FILE", "Append the station's messages as JSON lines; - is standard output.", file="written"
    )
    json: bool = FILES.flag("Print only the summary, as one JSON line for each scheme.")
    id: int | None = TRAFFIC.value("N", "A device identifier, decimal or 0x hex.", parse=_parse_id)
    fleet: str | None = FLEETS.value("NAME", "Run only this fleet of the scenario.  [default: all]")
    container: int | None = FLEETS.value(
        "N", "Run the N-th container's share of the fleets, or else the N-th block of --devices."
    )
    key_file: FilePath | None = NETWORK.input_file("A key from `commonack keys`.", required=True)
    baud: int = NETWORK.value("N", "The speed of serial ports.", 115_200)
    junit: FilePath | None = FILES.output_file(
        "Also write the verdicts as JUnit XML, for a CI server."
    )
    gateways: str | None = LORA.value(
        "EUI[@ADDR],...", "Serve only these gateways, each from that address or network."
    )
    tx_power: int | None = LORA.value(
        "DBM", "The frames' power, as EIRP.  [default: the region's usual]"
    )
    chirpstack: str | None = LORA.value(
        "URL", "Reach gateways through ChirpStack's MQTT broker, as mqtt://USER:PASSWORD@HOST:PORT."
    )
    topic_prefix: str | None = LORA.value(
        "PREFIX", "With --chirpstack, serve only gateways under this, as eu868.  [default: any]"
    )
    round: int | None = GENERAL.value(
        "N", "A round near the uplinks', if no frame comes before them.", parse=_parse_round
    )
    ports: tuple[int, ...] | None = GENERAL.value(
        "N[,N...]", "Take all that goes to these UDP ports for commonack's.", parse=_parse_ports
    )


DEFINING_CLASSES = (
    StationConfig,
    DeviceConfig,
    ServeOptions,
    ConnectOptions,
    TrafficOptions,
    _ExperimentOptions,
    _FleetOptions,
    _ResultOptions,
    _PlanOptions,
    _SweepOptions,
    _CommandOptions,
)


def _all_options() -> dict[str, Option]:
    defined = dict(pair for settings in DEFINING_CLASSES for pair in options_in(settings))
    return {
        name: defined[name]
        for heading in HEADINGS
        for name in (*heading.first.split(), *defined)
        if defined[name].heading is heading
    }


# Every option by its name, in the order of --help.
OPTIONS = _all_options()


def _names_in(*classes: type, leaving_out: Sequence[str] = ()) -> list[str]:
    names = field_names(*classes)
    return [name for name in OPTIONS if name in names and name not in leaving_out]


# The options of the lab's calls, and of the commands with the same names.
_LEADING = ["scheme", "preset", "seed"]
EXPERIMENT_OPTIONS = _LEADING + _names_in(
    StationConfig, DeviceConfig, TrafficOptions, _ExperimentOptions, leaving_out=_LEADING
)
SIMULATE_OPTIONS = EXPERIMENT_OPTIONS + _names_in(_ResultOptions)
# What a live run passes on to `serve`. It has a log of its own, is short and stays on one machine.
LIVE_OPTIONS = _names_in(ServeOptions, leaving_out=["log", "keep", "deny", "interface", "ttl"])
RUN_OPTIONS = SIMULATE_OPTIONS + LIVE_OPTIONS
# A plan takes all the options of a run, so that the command which it prints can repeat them.
PLAN_OPTIONS = RUN_OPTIONS + _names_in(_PlanOptions)
SWEEP_OPTIONS = EXPERIMENT_OPTIONS + _names_in(_SweepOptions)
# What all fleets have in common: the station's options, and those of the medium that they share.
_SHARED = [*field_names(StationConfig), "keyed_only", "wait_for_station"]
_SHARED += ["radio", "region", "max_duty", "sf"]
# The options that a fleet's table may set.
FLEET_OPTIONS = [
    *_names_in(DeviceConfig, TrafficOptions, _FleetOptions, leaving_out=_SHARED),
    "uplink",
    "id",
]

# The defaults that a call and its command have in place of the options' own.
RUN_DEFAULTS = {"listen": None}
PLAN_DEFAULTS = {"scheme": ",".join(SCHEMES), "ack_bits": AUTO}


def takes_options(names: Iterable[str], defaults: Mapping[str, object] = {}) -> Callable[[F], F]:
    """A decorator that spells out a function's `**options` in its signature.

    That is what `help` and a notebook's completion show. Type checkers read keywords.py instead.
    """

    def decorate(call: F) -> F:
        signature = inspect.signature(call)
        parameters = dict(signature.parameters)
        del parameters["options"]
        for name in names:
            default, annotation = OPTIONS[name].default, OPTIONS[name].annotation
            default = defaults.get(name, default)
            keyword = inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=default,
                annotation=annotation | None if default is None else annotation,
            )
            parameters.setdefault(name, keyword)
        vars(call)["__signature__"] = signature.replace(parameters=list(parameters.values()))
        return call

    return decorate
