"""`commonack inspect`."""

from collections.abc import Iterable, Iterator
from typing import Any

import click
import msgspec

from commonack.errors import RunError, check_integer
from commonack.files.keyfile import load_key
from commonack.files.textfile import printable
from commonack.ids import ROUNDS
from commonack.options.device import check_max_tx
from commonack_cli.command import Command, options
from commonack_cli.notices import logger
from commonack_lab.conformance.inspection.inspector import Inspection
from commonack_lab.conformance.inspection.rules import Finding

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


# The most characters of a value that are printed.
_WIDEST = 64


def show_inspections(inspections: Iterable[Inspection], *, as_json: bool) -> int:
    """Print each inspection, as text or a JSON line. Returns how many have a fault."""
    faults = 0
    for one in inspections:
        faults += one.fault is not None
        if as_json:
            fields = {field.name: field.value for field in one.fields}
            click.echo(msgspec.json.encode(msgspec.structs.asdict(one) | {"fields": fields}))
        else:
            click.echo("\n".join(map(printable, _lines(one))))
    return faults


def _lines(one: Inspection) -> Iterator[str]:
    place = "" if one.packet is None else f"{one.packet}: "
    yield f"{place}{one.kind}, {one.size} bytes"
    for offset, name, value in one.fields:
        yield f"  {offset:>4}  {name:<13}{_shortened(str(value))}"
    if one.data is not None:
        yield f"  message: {_shortened(repr(one.data)[1:])}"
    if one.false_positive_rate is not None:
        yield f"  false positives: {one.false_positive_rate:.3g}"
    for what, names in (("acknowledges", one.acknowledged), ("gap for", one.gaps)):
        yield from (f"  {what}: {name}" for name in names)
    for finding in one.findings:
        if not (one.fault and one.fault.message == finding.detail):
            yield f"  {finding.rule}: {finding.detail}{_see(finding)}"
    if fault := one.fault:
        see = next((_see(found) for found in one.findings if found.detail == fault.message), "")
        yield f"  BAD ({fault.reason}): {fault.field} at byte {fault.offset}: {fault.message}{see}"
    elif one.verified:
        yield "  valid, and its tag is right"
    else:
        yield "  well formed" + (
            f"; its tag is unchecked: {one.unverified}" if one.unverified else ""
        )


def _see(finding: Finding) -> str:
    return f" (see packet {finding.earlier})" if finding.earlier else ""


def _shortened(text: str) -> str:
    return text if len(text) <= _WIDEST else f"{text[:_WIDEST]}..."
