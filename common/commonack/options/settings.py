"""From the options' values to the settings of a station and of devices, and to their files."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from commonack.errors import InputError
from commonack.files.appender import STDOUT
from commonack.files.channel_option import file_in
from commonack.files.held_file import identity_of
from commonack.lora.cell import radio_parameters, radio_text
from commonack.options.definitions import OPTIONS
from commonack.options.device import DeviceConfig
from commonack.options.given import Given
from commonack.options.option import flag_name
from commonack.options.presets import AUTO, PRESETS
from commonack.options.station import StationConfig
from commonack.wire.frame import max_ack_bits


def station_configs(given: Given) -> list[StationConfig]:
    """One StationConfig for each scheme in --scheme.

    With --ack-bits auto, B is the most that fits one frame, until the planner chooses it.
    """
    shared = given.arguments_for(StationConfig)
    if given["ack_bits"] is None and given["hold_fp"] is None:
        shared["ack_bits"] = StationConfig.ack_bits
    elif given["ack_bits"] in (None, AUTO):
        shared["ack_bits"] = max_ack_bits(given["tag_bytes"], given["mtu"], segments=1)
    schemes = dict.fromkeys(name.strip().lower() for name in given["scheme"].split(","))
    return [StationConfig(**shared | {"scheme": scheme}) for scheme in schemes]


def device_config(given: Given) -> DeviceConfig:
    for name in ("confirm", "confirm_after"):
        if given.is_explicit(name) and not given["repair"]:
            raise InputError("applies only with --repair", option=name)
    for name in ("sf", "region", "max_duty"):
        if given.is_explicit(name) and not given["radio"]:
            raise InputError("applies only with --radio", option=name)
    arguments = given.arguments_for(DeviceConfig)
    arguments["radio"] = _radio(given)
    return DeviceConfig(**arguments)


def _radio(given: Given) -> str | None:
    """The value of --radio, with the preset's parameters where it names none of its own."""
    own: str | None = given["radio"]
    of_preset = radio_parameters(PRESETS.get(given.get("preset") or "", {}).get("radio", "lora"))
    return radio_text(of_preset | radio_parameters(own)) if own and of_preset else own


def files_named(given: Given, *names: str) -> dict[str, list[str]]:
    """The paths of those named options that are set, in the form that `check_files` takes."""
    return {name: [given[name]] for name in names if given.get(name)}


def input_files(values: Mapping[str, Any]) -> dict[str, str | None]:
    """The file that each option reads, or None."""
    inputs = {name: values.get(name) for name, option in OPTIONS.items() if option.file == "read"}
    return inputs | {name: file_in(values.get(name, "")) for name in ("uplink", "downlink")}


def check_files(given: Given, outputs: Mapping[str, list[str]], logs: Iterable[str] = ()) -> None:
    """Raise InputError if an output file is also an input, or is the output of two options."""
    inputs = input_files(given) | {"scenario": given.scenario_file}
    taken = {_identity(path): name for name, path in inputs.items() if path}
    for fleet in given.fleets:
        of_fleet = input_files(given.for_fleet(fleet))
        taken |= {_identity(path): name for name, path in of_fleet.items() if path}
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
