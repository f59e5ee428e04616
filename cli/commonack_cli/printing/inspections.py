"""Printing what `inspect` finds."""

from collections.abc import Iterable, Iterator

import click
import msgspec

from commonack.files.textfile import printable
from commonack_lab.conformance.inspection.inspector import Inspection
from commonack_lab.conformance.inspection.rules import Finding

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
