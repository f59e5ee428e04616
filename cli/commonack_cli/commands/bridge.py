"""`commonack bridge`."""

import click

from commonack.errors import InputError
from commonack.files.keyfile import load_key
from commonack.net.tasks import in_background, require_unix, stop_on_signals, until
from commonack.options.device import NetworkOptions
from commonack.options.given import Given
from commonack.options.option import field_names
from commonack_cli.command import Command, options
from commonack_cli.notices import logger, run_in_service, show_status, with_incidents
from commonack_relay.serial.node import Node
from commonack_relay.serial.relay import open_relay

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
    *(name for name in field_names(NetworkOptions) if name != "metrics"),
    mtu={"help": "The longest frame to pass on; give the station the same."},
    key_file={
        "required": False,
        "help": "Any key of the network, for unicast and to check frames.",
    },
)
def bridge(nodes: tuple[str, ...], given: Given) -> None:
    """Connect nodes without IP, which speak in lines of hex.

    A NODE is a serial port, tcp://HOST:PORT, or by default - for standard input and output. Its
    uplinks go to the station, and every frame comes back to it. Its other output is shown.
    """
    require_unix("the bridge")
    if len(set(nodes)) < len(nodes):
        raise InputError("a node is given twice")
    run_in_service(_run(nodes or ("-",), given))


async def _run(names: tuple[str, ...], given: Given) -> None:
    nodes = [Node(name, given["baud"]) for name in names]
    key = load_key(given["key_file"]) if given["key_file"] else None
    network = NetworkOptions(**given.arguments_for(NetworkOptions))
    with stop_on_signals() as stop:
        async with open_relay(nodes, key, network, given["mtu"]) as relay:
            bridged = ", ".join(node.name for node in nodes)
            logger.info("bridging %s to %s", bridged, network.station)

            def status() -> str:
                totals = f"{relay.uplinks:,} uplinks, {relay.frames:,} frames"
                return with_incidents(totals, relay.incidents)

            async with in_background(show_status(status)):
                await until(stop, relay.until_a_node_ends())
    logger.info("stopped: %s", status())
