"""From the options to the settings of a station, of devices and of their traffic."""

import dataclasses
import logging
import secrets
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from commonack.errors import InputError, check_integer
from commonack.files.appender import STDOUT
from commonack.files.channel_option import file_in
from commonack.files.held_file import identity_of
from commonack.ids import MAX_DEVICE
from commonack.options.definitions import RunOptions, SimulateOptions
from commonack.options.given import Given, Origin
from commonack.options.option import flag_name
from commonack.options.presets import AUTO
from commonack.wire.segments import max_ack_bits
from commonack_basestation.config import StationConfig
from commonack_device.config import DeviceConfig
from commonack_device.traffic.sources import (
    MAX_DEVICES,
    Periodic,
    Poisson,
    RandomTraffic,
    Replay,
    TopUp,
    Traffic,
)

Values = Mapping[str, Any]
ReadReplay = Callable[[str, str | None], Replay]

STATION_OPTIONS = [field.name for field in dataclasses.fields(StationConfig)]
DEVICE_OPTIONS = [field.name for field in dataclasses.fields(DeviceConfig)]
TRAFFIC_OPTIONS = [
    *("devices", "id_bits", "arrivals", "senders", "period", "rounds", "payload_bytes"),
    *("traffic", "columns", "speed", "stdin"),
]
# The options that only a live run takes. Each is a keyword argument of `serve`.
LIVE_OPTIONS = [
    name for name in RunOptions.__annotations__ if name not in SimulateOptions.__annotations__
]
# The options that choose each source of messages. The first source is the default.
_SOURCES = {
    "poisson": ("arrivals", "senders", "period", "rounds", "payload_bytes"),
    "traffic": ("traffic",),
    "stdin": ("stdin",),
}

_logger = logging.getLogger("commonack")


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


def device_config(given: Given) -> DeviceConfig:
    for name in ("confirm", "confirm_after"):
        if given.origin(name) == Origin.FLAG and not given["repair"]:
            raise InputError("applies only with --repair", option=name)
    for name in ("sf", "region"):
        if given.origin(name) == Origin.FLAG and not given["radio"]:
            raise InputError("applies only with --radio", option=name)
    return DeviceConfig(**{name: given[name] for name in DEVICE_OPTIONS})


def message_source(given: Given) -> str:
    """Where messages come from: the key of `_SOURCES` whose options have the highest precedence."""
    stated = [
        (given.origin(name), source, name)
        for source, names in _SOURCES.items()
        for name in names
        if given.origin(name) and given.get(name) is not False
    ]
    # At equal precedence, --traffic and --stdin beat Poisson settings. That is a conflict only
    # between flags, since variables and scenarios may hold Poisson settings that go unused.
    stated.sort(key=lambda item: (item[0], item[1] != "poisson"), reverse=True)
    level, source, name = stated[0] if stated else (Origin.DEFAULT, "poisson", "")
    for other_level, other_source, other in stated:
        if (
            other_source != source
            and other_level == level
            and (level == Origin.FLAG or other_source != "poisson")
        ):
            raise _conflict(given, name, other)
    for name in ("columns", "speed"):
        if source != "traffic" and given.origin(name) == Origin.FLAG:
            raise InputError("applies only to --traffic", option=name)
    return source


def _conflict(given: Given, one: str, other: str) -> InputError:
    return InputError(f"{given.label(one)} and {given.label(other)} can't be combined")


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
    given: Given,
    devices: range,
    default_senders: Callable[[RandomTraffic], float] | None = None,
) -> Poisson | TopUp | Periodic:
    """Random traffic, at the load of whichever of its three options has the highest precedence.

    If none is set, `default_senders`, if given, works out the value of --senders.
    """
    shared = {"first_device": devices.start, "devices": len(devices)}
    shared |= {name: given[name] for name in ("rounds", "payload_bytes")}
    stated = [name for name in ("arrivals", "senders", "period") if given[name] is not None]
    stated.sort(key=lambda name: given.origin(name), reverse=True)
    if len(stated) > 1 and given.origin(stated[0]) == given.origin(stated[1]):
        raise _conflict(given, *stated[:2])
    match stated:
        case ["arrivals", *_]:
            return Poisson(arrivals=given["arrivals"], **shared)
        case ["senders", *_]:
            return TopUp(senders=given["senders"], **shared)
        case ["period", *_]:
            return Periodic(seconds=given["period"], **shared)
    if default_senders:
        return TopUp(senders=default_senders(RandomTraffic(**shared)), **shared)
    return Poisson(arrivals=min(len(devices) / 10, 50), **shared)


def read_replay(path: str, columns: str | None) -> Replay:
    """A traffic file's messages, at their true speed."""
    # Imported here, since an agent with other traffic has no memory to spare for the readers.
    from commonack_device.traffic.traffic_file import read_traffic

    arrivals, read = read_traffic(path, columns)
    return Replay(arrivals, read=read)


def file_traffic(given: Given, only: range | None = None, read: ReadReplay = read_replay) -> Replay:
    """The traffic file's messages, or `only` those of some devices."""
    path = given["traffic"]
    if only is None and given.origin("devices") == Origin.FLAG:
        raise InputError("--traffic names its own devices, so --devices doesn't apply")
    whole = read(path, given["columns"])
    schedule = [row for row in whole.schedule if only is None or row.device in only]
    if only is not None and not schedule:
        last = f" to {only[-1]}" if len(only) > 1 else ""
        raise InputError(f"{path} has no message from device {only[0]}{last}")
    replay = Replay(schedule, given["speed"], whole.read)
    if (hours := schedule[-1].time / replay.speed / 3600) > 1:
        _logger.info("%s spans %s hours at this --speed", path, f"{hours:,.1f}")
    return replay


def log_reading(given: Given, traffic: Traffic | None, *, with_warnings: bool = True) -> None:
    """Say what was made of a traffic file. Leave out the warnings if a summary will show them."""
    if isinstance(traffic, Replay) and traffic.read:
        _logger.info("%s: read %s", given["traffic"], traffic.read)
        for warning in traffic.read.warnings if with_warnings else ():
            _logger.warning("%s", warning)


def files_named(values: Values, *names: str) -> dict[str, list[str]]:
    """The paths of those named options that are set, in the form that `check_files` takes."""
    return {name: [values[name]] for name in names if values.get(name)}


def input_files(values: Values) -> dict[str, str | None]:
    """The file that each option reads, or None."""
    read = ("traffic", "key_file", "deny", "mqtt_ca", "mqtt_cert", "mqtt_key")
    inputs = {name: values.get(name) for name in read}
    return inputs | {name: file_in(values.get(name, "")) for name in ("uplink", "downlink")}


def check_files(given: Given, outputs: Mapping[str, list[str]], logs: Iterable[str] = ()) -> None:
    """Raise InputError if an output file is also an input, or is the output of two options."""
    inputs = input_files(given) | {"scenario": given.scenario_file}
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
