"""Building a channel from the text of `--uplink` or `--downlink`, such as "erasure:0.1".

This module is outside `commonack.channels` because some models come from files. The station and
device cores use channels, and must not depend on code that does I/O.
"""

from collections.abc import Callable

from commonack import plugins
from commonack.channels import AIRTIMES, Channel, aloha, erasure, gilbert_elliott, irsa, rayleigh
from commonack.channels.base import ChannelModel, ContentionModel
from commonack.channels.plugin import PluggedLink
from commonack.errors import InputError
from commonack.files.channel_files import READERS, open_file, path_in

# Each model's parser. It takes the text after the option's colon, and may raise InputError.
MODELS: dict[str, Callable[[str], ChannelModel]] = {
    "none": erasure.parse_perfect,
    "erasure": erasure.parse,
    "rayleigh": rayleigh.parse,
    "ge": gilbert_elliott.parse,
    "trace": lambda arguments: open_file("trace", arguments),
    "per-device": lambda arguments: open_file("per-device", arguments),
    "aloha": aloha.parse,
    "irsa": irsa.parse,
}


def open_channel(direction: str, spec: str, airtime: str, seed: int = 0) -> Channel:
    """The channel that the option `spec` describes. Raises InputError."""
    if airtime not in AIRTIMES:
        raise InputError(f"must be {' or '.join(AIRTIMES)}, not {airtime!r}", option="airtime")
    name, arguments = _split(spec)
    try:
        model = MODELS[name](arguments) if name in MODELS else _plugged(name, arguments)
    except InputError as error:
        raise InputError(error.problem, option=direction) from None
    if direction != "uplink" and isinstance(model, ContentionModel):
        raise InputError(f"{name} is for the uplink, where devices collide", option=direction)
    return Channel(direction, name, model, airtime, seed)


def _plugged(name: str, arguments: str) -> ChannelModel:
    if kind := plugins.channel_plugin(name):
        return PluggedLink(name, kind, arguments)
    choices = ", ".join(dict.fromkeys([*MODELS, *plugins.installed(plugins.CHANNEL_GROUP)]))
    raise InputError(f"no channel model {name!r}; choose from {choices}, as in erasure:0.1")


def has_memory(spec: str) -> bool:
    """Whether a device's losses may come in bursts under this option. It reads no file."""
    name = _split(spec)[0]
    return name in ("ge", "trace") or name not in MODELS


def has_contention(spec: str) -> bool:
    """Whether uplinks collide under this option. It reads no file."""
    return _split(spec)[0] in ("aloha", "irsa")


def file_in(spec: str) -> str | None:
    """The path in an option such as "trace:loss.csv", if it has one."""
    name, arguments = _split(spec)
    return (path_in(name, arguments) or None) if name in READERS else None


def with_file(spec: str, locate: Callable[[str], str]) -> str:
    """The option with its path, if it has one, passed through `locate`."""
    path = file_in(spec)
    name, arguments = _split(spec)
    return f"{name}:{locate(path)}{arguments.removeprefix(path)}" if path else spec


def _split(spec: str) -> tuple[str, str]:
    name, _, arguments = spec.partition(":")
    return name.strip().lower().replace("_", "-"), arguments.strip()
