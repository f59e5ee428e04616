"""Every option, defined once. A flag beats its COMMONACK_* variable, which beats the scenario."""

import difflib
import logging
import os
from collections.abc import Callable
from typing import Any, TypeVar

import click

from commonack.channels import AIRTIMES
from commonack.errors import InputError
from commonack.ids import parse_device
from commonack.net.addresses import DEFAULT_GROUP, DEFAULT_STATION
from commonack.schemes import SCHEMES
from commonack.schemes.le import SOLVERS
from commonack_basestation.config import StationConfig
from commonack_cli.scenario import read_scenario
from commonack_device.agent import DEFAULT_SYNC_TIMEOUT
from commonack_device.config import DeviceConfig
from commonack_device.traffic import Poisson

PREFIX = "COMMONACK_"
F = TypeVar("F", bound=Callable[..., Any])


def _parse_id(text: str) -> int:
    return parse_device(str(text))


def _option(metavar: str | None, help: str, default: Any = None, **more: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": help, "default": default, **more}


def _flag(help: str) -> dict[str, Any]:
    return {"help": help, "is_flag": True}


def _choice(choices: tuple[str, ...], help: str, default: str) -> dict[str, Any]:
    return _option(None, help, default, type=click.Choice(choices, case_sensitive=False))


_MODELS = "none, erasure:P or rayleigh:snr_db=S,antennas=M,symbols=C"

OPTIONS: dict[str, dict[str, Any]] = {
    "scheme": _option(
        "A[,B...]",
        f"How a frame encodes its ACKs: {', '.join(SCHEMES)}. run and simulate compare several.",
        StationConfig.scheme,
    ),
    "ack_bits": _option("B", "A frame's payload bits, a multiple of 8.", StationConfig.ack_bits),
    "round_ms": _option("MS", "The length of a round.", StationConfig.round_ms),
    "solver": _choice(SOLVERS, "What solves the equations of le.", StationConfig.solver),
    "max_tx": _option("L", "The most transmissions of one message.", DeviceConfig.max_tx),
    "max_fp": _option("P", "The cap on a frame's false-positive rate.", StationConfig.max_fp),
    "tag_bytes": _option("8|4", "A frame's tag; devices refuse shorter.", StationConfig.tag_bytes),
    "uplink": _option("MODEL", f"Uplink loss: {_MODELS}.", StationConfig.uplink),
    "downlink": _option("MODEL", f"Downlink loss: {_MODELS}.", DeviceConfig.downlink),
    "airtime": _choice(AIRTIMES, "The bits that set the fading rate.", StationConfig.airtime),
    "seed": _option("N", "Seeds the traffic and the channel models.  [default: random]", type=int),
    "id": _option("N", "A device identifier, decimal or 0x hex.", type=_parse_id),
    "id_bits": _option("32|64", "The size of identifiers that commonack picks.", 32),
    "devices": _option("N", "The number of devices.", 1000),
    "arrivals": _option(
        "MEAN",
        "New messages a round, over all devices.  [default: a tenth of the devices, at most 50]",
        type=float,
    ),
    "rounds": _option("R", "Rounds of new messages; then they drain.", 100, type=int),
    "payload_bytes": _option("N", "The size of each random message.", Poisson.payload_bytes),
    "traffic": _option("FILE", "Replay a CSV of time, device, and payload or payload_hex."),
    "speed": _option("X", "Replay --traffic this many times faster.", 1.0),
    "stdin": _flag("Send each line of standard input as a message."),
    "key_file": _option("FILE", "A key from `commonack keys`.", required=True),
    "listen": _option("HOST:PORT", "Where the station receives uplinks.", DEFAULT_STATION),
    "station": _option("HOST:PORT", "Where devices send uplinks.", DEFAULT_STATION),
    "group": _option("ADDR:PORT", "The multicast group for frames.", DEFAULT_GROUP),
    "interface": _option(
        "ADDR", "The local address to multicast on.  [default: the one that uplinks use]"
    ),
    "ttl": _option("N", "The multicast TTL; 1 stays on the local network.", 1),
    "sync_timeout": _option(
        "SECONDS", "Fail if no first frame comes; 0 waits for ever.", DEFAULT_SYNC_TIMEOUT
    ),
    "output": _option("FILE", "Delivered messages as JSON lines; - is standard output."),
    "log": _option("FILE", "The record for `commonack report`; - is standard output."),
    "json": _flag("Print only the summary, as one JSON line for each scheme."),
}
_FILES = ("traffic", "key_file", "output", "log")


def flag_name(name: str) -> str:
    return "--" + name.replace("_", "-")


class Command(click.Command):
    """A command whose errors name an option as the user wrote it."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            if error.option is None or error.option not in ctx.params:
                raise
            raise InputError(error.problem, option=label(ctx, error.option)) from None


def options(*names: str, **changes: dict[str, Any]) -> Callable[[F], F]:
    """Give a command these options and --scenario. `changes` adjusts an option for it alone."""

    def decorate(command: F) -> F:
        command = click.option(
            "--scenario",
            metavar="FILE",
            envvar=PREFIX + "SCENARIO",
            help="A TOML file of options. Flags and COMMONACK_* variables override it.",
            is_eager=True,
            expose_value=False,
            callback=_load_scenario,
        )(command)
        for name in reversed(names):
            settings = OPTIONS[name] | changes.get(name, {})
            if settings.get("default") is None:
                settings.pop("default", None)
            command = click.option(
                flag_name(name), name, envvar=PREFIX + name.upper(), show_default=True, **settings
            )(command)
        return command

    return decorate


def precedence(context: click.Context, name: str) -> int:
    """3 if the option came from a flag, 2 from a variable, 1 from the scenario, and otherwise 0."""
    source = context.get_parameter_source(name)
    return {"COMMANDLINE": 3, "ENVIRONMENT": 2, "DEFAULT_MAP": 1}.get(
        source.name if source else "", 0
    )


def label(context: click.Context, name: str) -> str:
    """An option as the user wrote it, for an error message."""
    match precedence(context, name):
        case 2:
            return f"{flag_name(name)} (from {PREFIX}{name.upper()})"
        case 1:
            return f"{flag_name(name)} (from {context.meta['scenario']})"
    return flag_name(name)


def warn_of_misspelt_variables() -> None:
    known = [name.upper() for name in (*OPTIONS, "scenario")]
    for variable in os.environ:
        name = variable.removeprefix(PREFIX)
        if name != variable and name not in known:
            for meant in difflib.get_close_matches(name, known, 1, 0.75):
                message = "%s is ignored; did you mean %s?"
                logging.getLogger("commonack").warning(message, variable, PREFIX + meant)


def _load_scenario(context: click.Context, _: click.Parameter, path: str | None) -> None:
    if path is not None:
        context.meta["scenario"] = path
        context.default_map = read_scenario(path, OPTIONS, _FILES)
