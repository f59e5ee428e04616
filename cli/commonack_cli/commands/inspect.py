"""`commonack inspect`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import click
import msgspec

from commonack.errors import RunError, check_integer
from commonack.files.keyfile import load_key
from commonack.files.textfile import printable
from commonack.ids import ROUNDS
from commonack.options.device import check_max_tx
from commonack.options.given import Given
from commonack_cli.command import Command, options
from commonack_cli.notices import logger

if TYPE_CHECKING:
    from commonack_lab.conformance.inspection.inspector import Inspection
    from commonack_lab.conformance.inspection.rules import Finding

# The most characters of a value that are printed.
_WIDEST = 64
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
def inspect(sources: tuple[str, ...], given: Given) -> None:
    """Explain datagrams, and name the field at fault in a bad one.

    A FILE is a pcap or pcapng capture, or has a datagram in hex on each line; - is standard input.
    Each device is followed through a FILE, and its mistakes are named. The exit status is 1 if any
    datagram is bad.
    """
    from commonack_lab.conformance.inspection.inspector import Inspector
    from commonack_lab.conformance.inspection.sources import inspect_source

    if given["round"] is not None:
        check_integer("round", given["round"], 0, ROUNDS - 1)
    check_max_tx(given["max_tx"])
    key = load_key(given["key_file"]) if given["key_file"] else None
    inspector = Inspector(key, given["round"], given["max_tx"])
    ports = given["ports"] or ()
    faults = 0
    for source in sources:
        for one in inspect_source(source, inspector, ports):
            click.echo(_as_json(one) if given["json"] else "\n".join(map(printable, _lines(one))))
            if one.fault is not None:
                faults += 1
    for problem in inspector.devices.report():
        logger.warning("%s", problem)
    if faults:
        raise RunError(f"bad datagrams: {faults}")


def _as_json(one: "Inspection") -> bytes:
    fields = {field.name: field.value for field in one.fields}
    return msgspec.json.encode(msgspec.structs.asdict(one) | {"fields": fields})


def _lines(one: "Inspection") -> Iterator[str]:
    place = "" if one.packet is None else f"{one.packet}: "
    role = f" ({one.role})" if one.role else ""
    yield f"{place}{one.kind}{role}, {one.size} bytes"
    for offset, name, value in one.fields:
        yield f"  {offset:>4}  {name:<13}{_shortened(str(value))}"
    if one.data is not None:
        yield f"  message: {_shortened(repr(one.data).removeprefix('b'))}"
    if one.answers:
        yield f"  answers: {one.answers}"
    if one.false_positive_rate is not None:
        yield f"  false positives: {one.false_positive_rate:.3g}"
    in_a_frame = {
        "acknowledges": one.acknowledged,
        "gap for": one.gaps,
        "answers the poll": one.polls,
        "answers the confirmation": one.confirmations,
        "notice for": one.notices,
    }
    for what, names in in_a_frame.items():
        yield from (f"  {what}: {name}" for name in names)
    for finding in one.findings:
        if not (one.fault and one.fault.message == finding.detail):
            yield f"  {finding.rule}: {finding.detail}{_see(finding)}"
    if fault := one.fault:
        see = next((_see(found) for found in one.findings if found.detail == fault.message), "")
        yield f"  BAD ({fault.reason}): {fault.field} at byte {fault.offset}: {fault.message}{see}"
    elif one.verified:
        yield "  valid, and its tag is right"
    elif one.unverified:
        yield f"  well formed; its tag is unchecked: {one.unverified}"
    else:
        yield "  well formed"


def _see(finding: "Finding") -> str:
    return f" (see packet {finding.earlier})" if finding.earlier else ""


def _shortened(text: str) -> str:
    return text if len(text) <= _WIDEST else f"{text[:_WIDEST]}..."
