"""`commonack inspect`."""

from typing import Any

import click

from commonack.errors import RunError, check_integer
from commonack.files.keyfile import load_key
from commonack.ids import ROUNDS
from commonack.options.device import check_max_tx
from commonack_cli.options.command import Command, options
from commonack_cli.printing.notices import logger

_EXAMPLES = """
# Explain one frame
commonack inspect 611122334455000c00648fe9771373c0458a38bf006d
# Verify and decrypt a station's capture
commonack inspect --key-file network.key station.pcap
"""


@click.command(cls=Command, examples=_EXAMPLES)
@click.argument("sources", metavar="HEX|FILE...", nargs=-1, required=True)
@options(
    "key_file",
    "round",
    "max_tx",
    "ports",
    "json",
    key_file={"required": False, "help": "A key with which to verify tags and decrypt uplinks."},
    max_tx={"help": "The devices' L, to which their transmissions are compared."},
    json={"help": "Print one JSON line for each datagram."},
)
def inspect(sources: tuple[str, ...], **values: Any) -> None:
    """Explain datagrams, and name the field at fault in a bad one.

    A FILE is a pcap or pcapng capture, or has a datagram in hex on each line; - is standard input.
    Each device is followed through a FILE, and its mistakes are named. The exit status is 1 if any
    datagram is bad.
    """
    from commonack_cli.printing.inspections import show_inspections
    from commonack_lab.conformance.inspection.inspector import Inspector
    from commonack_lab.conformance.inspection.sources import inspect_source

    if values["round"] is not None:
        check_integer("round", values["round"], 0, ROUNDS - 1)
    check_max_tx(values["max_tx"])
    key = load_key(values["key_file"]) if values["key_file"] else None
    inspector = Inspector(key, values["round"], values["max_tx"])
    ports = values["ports"] or ()
    inspections = (one for source in sources for one in inspect_source(source, inspector, ports))
    faults = show_inspections(inspections, as_json=values["json"])
    for problem in inspector.devices.report():
        logger.warning("%s", problem)
    if faults:
        raise RunError(f"bad datagrams: {faults}")
