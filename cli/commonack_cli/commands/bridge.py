"""`commonack bridge`."""

from typing import Any

import click

from commonack.errors import InputError
from commonack.files.keyfile import load_key
from commonack.net.tasks import in_background, require_unix, stop_on_signals, until
from commonack.options.device import NetworkOptions
from commonack.options.settings import Values
from commonack_cli.command import Command, options
from commonack_cli.notices import logger, run_in_service, show_status, with_incidents

_NETWORK = ("station", "delivery", "group", "interface", "sync_timeout")
_COMMON = "station baud mtu key_file"
_EXAMPLES = """
# Connect a node on a serial port to the station on this machine
commonack bridge /dev/ttyUSB0 --baud 115200
"""


@click.command(cls=Command, common=_COMMON, examples=_EXAMPLES)
@click.argument("nodes", metavar="[NODE...]", nargs=-1)
@options(
    "baud",
    "mtu",
    "key_file",
    *_NETWORK,
    mtu={"help": "The longest frame to pass on; give the station the same."},
    key_file={
        "required": False,
        "help": "Any key of the network, for unicast and to check frames.",
    },
)
def bridge(nodes: tuple[str, ...], **values: Any) -> None:
    """Connect nodes without IP, which speak in lines of hex.

    A NODE is a serial port, tcp://HOST:PORT, or by default - for standard input and output. Its
    uplinks go to the station, and every frame comes back to it. Its other output is shown.
    """
    require_unix("the bridge")
    if len(set(nodes)) < len(nodes):
        raise InputError("a node is given twice")
    run_in_service(_run(nodes or ("-",), values))


async def _run(names: tuple[str, ...], values: Values) -> None:
    from commonack_relay.serial.node import Node
    from commonack_relay.serial.relay import open_relay

    nodes = [Node(name, values["baud"]) for name in names]
    key = load_key(values["key_file"]) if values["key_file"] else None
    network = NetworkOptions(**{name: values[name] for name in _NETWORK})
    with stop_on_signals() as stop:
        async with open_relay(nodes, key, network, values["mtu"]) as relay:
            logger.info("bridging %s to %s", ", ".join(n.name for n in nodes), network.station)

            def status() -> str:
                totals = f"{relay.uplinks:,} uplinks, {relay.frames:,} frames"
                return with_incidents(totals, relay.incidents)

            async with in_background(show_status(status)):
                await until(stop, relay.until_a_node_ends())
    logger.info("stopped: %s", status())
