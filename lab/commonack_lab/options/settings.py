"""From a command's options to the library's settings."""

import dataclasses
import secrets
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import click

from commonack.errors import InputError, check_integer
from commonack.files.appender import STDOUT
from commonack.files.channel_option import file_in
from commonack.files.held_file import identity_of
from commonack.ids import MAX_DEVICE
from commonack.wire.segments import max_ack_bits
from commonack_basestation.config import StationConfig
from commonack_cli.options.definitions import AUTO, flag_name
from commonack_cli.options.origins import Origin, label, origin, scenario_file
from commonack_cli.printing.notices import logger
from commonack_device.config import DeviceConfig
from commonack_device.traffic.sources import (
    MAX_DEVICES,
    Periodic,
    Poisson,
    RandomTraffic,
    Replay,
    TopUp,
)

Values = Mapping[str, Any]

STATION_OPTIONS = [field.name for field in dataclasses.fields(StationConfig)]
DEVICE_OPTIONS = [field.name for field in dataclasses.fields(DeviceConfig)]
TRAFFIC_OPTIONS = [
    *("devices", "id_bits", "arrivals", "senders", "period", "rounds", "payload_bytes"),
    *("traffic", "columns", "speed", "stdin"),
]
EXPERIMENT_OPTIONS = [
    "preset",
    *dict.fromkeys([*STATION_OPTIONS, *DEVICE_OPTIONS]),
    "decoded_gain_db",
    *TRAFFIC_OPTIONS,
    *("output", "log", "report", "json"),
]
# The options that `run` takes in addition to EXPERIMENT_OPTIONS, as keyword arguments of `serve`.
LIVE_OPTIONS = [
    *("listen", "delivery", "group", "receive_buffer", "store", "pcap"),
    *("mqtt", "network", "mqtt_client_id", "mqtt_ca", "mqtt_cert", "mqtt_key"),
]
# The options that choose each source of messages. The first source is the default.
_SOURCES = {
    "poisson": ("arrivals", "senders", "period", "rounds", "payload_bytes"),
    "traffic": ("traffic",),
    "stdin": ("stdin",),
}


def station_configs(values: Values) -> list[StationConfig]:
    """One StationConfig for each scheme in --scheme.

    With --ack-bits auto, B is the most that fits one frame, until the planner chooses it.
    """
    shared = {name: values[name] for name in STATION_OPTIONS}
    if values["ack_bits"] is None and values["hold_fp"] is None:
        shared["ack_bits"] = StationConfig.ack_bits
    elif values["ack_bits"] in (None, AUTO):
        shared["ack_bits"] = max_ack_bits(values["tag_bytes"], values["mtu"], segments=1)
    schemes = dict.fromkeys(name.strip().lower() for name in values["scheme"].split(","))
    return [StationConfig(**shared | {"scheme": scheme}) for scheme in schemes]


def device_config(context: click.Context) -> DeviceConfig:
    values = context.params
    for name in ("confirm", "confirm_after"):
        if origin(context, name) == Origin.FLAG and not values["repair"]:
            raise InputError("applies only with --repair", option=name)
    for name in ("sf", "region"):
        if origin(context, name) == Origin.FLAG and not values["radio"]:
            raise InputError("applies only with --radio", option=name)
    return DeviceConfig(**{name: values[name] for name in DEVICE_OPTIONS})


def message_source(context: click.Context) -> str:
    """Where messages come from: the key of `_SOURCES` whose options have the highest precedence."""
    given = [
        (origin(context, name), source, name)
        for source, names in _SOURCES.items()
        for name in names
        if origin(context, name) and context.params[name] is not False
    ]
    # At equal precedence, --traffic and --stdin beat Poisson settings. That is a conflict only
    # between flags, since variables and scenarios may hold Poisson settings that go unused.
    given.sort(key=lambda item: (item[0], item[1] != "poisson"), reverse=True)
    level, source, name = given[0] if given else (Origin.DEFAULT, "poisson", "")
    for other_level, other_source, other in given:
        if (
            other_source != source
            and other_level == level
            and (level == Origin.FLAG or other_source != "poisson")
        ):
            raise _conflict(context, name, other)
    for name in ("columns", "speed"):
        if source != "traffic" and origin(context, name) == Origin.FLAG:
            raise InputError("applies only to --traffic", option=name)
    return source


def _conflict(context: click.Context, one: str, other: str) -> InputError:
    return InputError(f"{label(context, one)} and {label(context, other)} can't be combined")


def device_range(values: Values, first: int | None, *, at_random: bool) -> range:
    """The identifiers for --devices, consecutive from `first`.

    If `first` is None, they start at the bottom of the --id-bits range, or `at_random` within it.
    """
    count = values["devices"]
    check_integer("devices", count, 1, MAX_DEVICES)
    if values["id_bits"] not in (32, 64):
        raise InputError(f"must be 32 or 64, not {values['id_bits']}", option="id_bits")
    if first is None:
        low, high = (1, 2**32) if values["id_bits"] == 32 else (2**32, 2**64)
        # Align a random start to a block of `count`, so that two replicas of the same size overlap
        # only if they draw the same block.
        first = low + (count * secrets.randbelow((high - low) // count) if at_random else 0)
    check_integer("id", first, 0, MAX_DEVICE + 1 - count)
    return range(first, first + count)


def random_traffic(
    context: click.Context,
    devices: range,
    default_senders: Callable[[RandomTraffic], float] | None = None,
) -> Poisson | TopUp | Periodic:
    """Random traffic, at the load of whichever of its three options has the highest precedence.

    If none is set, `default_senders`, if given, works out the value of --senders.
    """
    values = context.params
    shared = {"first_device": devices.start, "devices": len(devices)}
    shared |= {name: values[name] for name in ("rounds", "payload_bytes")}
    given = [name for name in ("arrivals", "senders", "period") if values[name] is not None]
    given.sort(key=lambda name: origin(context, name), reverse=True)
    if len(given) > 1 and origin(context, given[0]) == origin(context, given[1]):
        raise _conflict(context, *given[:2])
    match given:
        case ["arrivals", *_]:
            return Poisson(arrivals=values["arrivals"], **shared)
        case ["senders", *_]:
            return TopUp(senders=values["senders"], **shared)
        case ["period", *_]:
            return Periodic(seconds=values["period"], **shared)
    if default_senders:
        return TopUp(senders=default_senders(RandomTraffic(**shared)), **shared)
    return Poisson(arrivals=min(len(devices) / 10, 50), **shared)


def file_traffic(context: click.Context, only: range | None = None) -> Replay:
    """The traffic file's messages, or `only` those of some devices."""
    path = context.params["traffic"]
    if only is None and origin(context, "devices") == Origin.FLAG:
        raise InputError("--traffic names its own devices, so --devices doesn't apply")
    # Imported here, since an agent with other traffic has no memory to spare for the readers.
    from commonack_device.traffic.traffic_file import read_traffic

    arrivals, read = read_traffic(path, context.params["columns"])
    logger.info("%s: read %s", path, read)
    schedule = [row for row in arrivals if only is None or row.device in only]
    if only is not None and not schedule:
        last = f" to {only[-1]}" if len(only) > 1 else ""
        raise InputError(f"{path} has no message from device {only[0]}{last}")
    replay = Replay(schedule, context.params["speed"], read)
    if (hours := schedule[-1].time / replay.speed / 3600) > 1:
        logger.info("%s spans %s hours at this --speed", path, f"{hours:,.1f}")
    return replay


def files_named(values: Values, *names: str) -> dict[str, list[str]]:
    """The paths of those named options that are set, in the form that `check_files` takes."""
    return {name: [values[name]] for name in names if values.get(name)}


def check_files(
    context: click.Context, outputs: Mapping[str, list[str]], logs: Iterable[str] = ()
) -> None:
    """Raise InputError if an output file is also an input, or is the output of two options."""
    read = ("traffic", "key_file", "deny", "mqtt_ca", "mqtt_cert", "mqtt_key")
    inputs = {name: context.params.get(name) for name in read}
    inputs |= {name: file_in(context.params.get(name, "")) for name in ("uplink", "downlink")}
    inputs["scenario"] = scenario_file(context)
    taken = {_identity(path): name for name, path in inputs.items() if path}
    taken |= {_identity(path): "log" for path in logs}
    for name, paths in outputs.items():
        for path in paths:
            if path != STDOUT and not Path(path).is_char_device():
                other = taken.setdefault(_identity(path), name)
                if other != name:
                    raise InputError(f"{path} is also the {flag_name(other)} file", option=name)


def _identity(path: str) -> object:
    """A key that is equal for two paths to one file: its inode, or else its absolute path."""
    return identity_of(Path(path)) or Path(path).absolute()
