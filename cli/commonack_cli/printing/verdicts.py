"""Printing the verdicts of `check`: as a table, as JSON lines, or as JUnit XML."""

import textwrap
from collections import Counter
from collections.abc import Sequence
from xml.etree import ElementTree

import click
import msgspec

from commonack.errors import without_secrets
from commonack.files.textfile import printable
from commonack_lab.conformance.checking.verdicts import Verdict

_COLOURS = {"pass": "green", "fail": "red", "skipped": "yellow"}
_WIDTH = 100


def show_verdicts(verdicts: Sequence[Verdict], *, as_json: bool) -> None:
    if as_json:
        for one in verdicts:
            click.echo(msgspec.json.encode(msgspec.structs.replace(one, detail=_detail(one))))
        return
    name_width, verdict_width = max(len(one.rule) for one in verdicts), max(map(len, _COLOURS))
    indent = name_width + verdict_width + 4
    for one in verdicts:
        verdict = click.style(one.verdict.ljust(verdict_width), fg=_COLOURS[one.verdict])
        detail = f"\n{'':{indent}}".join(textwrap.wrap(_detail(one), _WIDTH - indent))
        click.echo(f"{one.rule:{name_width}}  {verdict}  {detail}")
    for one in verdicts:
        if one.packets:
            click.echo("\n  ".join([f"\nThe packets for {one.rule}:", *one.packets]))
    counts = Counter(one.verdict for one in verdicts)
    click.echo(f"\n{counts['pass']} passed, {counts['fail']} failed, {counts['skipped']} skipped")


def as_junit(verdicts: Sequence[Verdict]) -> bytes:
    """One test case for each rule."""
    counts = Counter(one.verdict for one in verdicts)
    totals = {"tests": len(verdicts), "failures": counts["fail"], "skipped": counts["skipped"]}
    attributes = {"name": "commonack check", "errors": "0"} | {k: str(n) for k, n in totals.items()}
    suites = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(suites, "testsuite", attributes)
    for one in verdicts:
        case = ElementTree.SubElement(suite, "testcase", classname="commonack", name=str(one.rule))
        if one.verdict == "pass":
            ElementTree.SubElement(case, "system-out").text = _detail(one)
        else:
            tag = "failure" if one.verdict == "fail" else "skipped"
            ElementTree.SubElement(case, tag, message=_detail(one)).text = "\n".join(one.packets)
    ElementTree.indent(suites)
    xml: bytes = ElementTree.tostring(suites, "utf-8", xml_declaration=True)
    return xml + b"\n"


def _detail(verdict: Verdict) -> str:
    """A detail may quote the device's own output, which can hold anything."""
    return printable(without_secrets(verdict.detail))
