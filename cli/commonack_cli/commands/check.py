"""`commonack check`."""

import random
import sys
import textwrap
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import click
import msgspec

from commonack.errors import InputError, RunError, without_secrets
from commonack.files.keyfile import load_key
from commonack.files.textfile import printable
from commonack.net.tasks import on_hangup, require_unix, run_daemon, stop_on_signals, until
from commonack.options import settings
from commonack.options.device import DeviceConfig
from commonack.options.given import Given
from commonack.options.station import ServeOptions
from commonack_cli.command import Command, options
from commonack_cli.notices import logger

if TYPE_CHECKING:
    from commonack_lab.conformance.checking.verdicts import Verdict

_NETWORK = ("listen", "delivery", "group", "interface", "ttl")
_EXPECTED = ("max_tx", "repair", "confirm", "max_fp", "tag_bytes")
_COLOURS = {"pass": "green", "fail": "red", "skipped": "yellow"}
_WIDTH = 100
_COMMON = "key_file listen id max_tx repair round_ms json junit"
_EXAMPLES = """
# Check a program, which is given its messages as lines of standard input
commonack check --key-file sensor.key -- device/c/build/device --key-file sensor.key
# Check a board behind `commonack bridge`, and reset it when asked
commonack check --key-file sensor.key --repair --mtu 63 --junit report.xml
"""


@click.command(cls=Command, common=_COMMON, examples=_EXAMPLES)
@click.argument("command", metavar="[-- COMMAND...]", nargs=-1)
@options(
    "key_file",
    *_NETWORK,
    "id",
    *_EXPECTED,
    "round_ms",
    "mtu",
    "sync_timeout",
    "json",
    "junit",
    key_file={"help": "The device's key, or the network's."},
    id={"help": "The device to check.  [default: the key's, or the first that is heard]"},
    max_tx={"help": "The device's L."},
    repair={"help": "The device repairs, so try those rules too."},
    confirm={"help": "With --repair, the device's threshold for the doubt."},
    max_fp={"help": "The device's cap on a frame's false-positive rate."},
    tag_bytes={"help": "The shortest tag that the device is set to accept."},
    mtu={"help": "The longest frame to send."},
    sync_timeout={"help": "How long to wait for an uplink or a reset; 0 waits for ever."},
    json={"help": "Print one JSON line for each rule."},
)
def check(command: tuple[str, ...], given: Given) -> None:
    """Play the station to one device, and judge it by each rule of the protocol.

    The device must keep having messages to send. If it is a COMMAND, that is started, restarted,
    and given lines of standard input. The exit status is 1 if a rule fails.
    """
    require_unix("a check")
    settings.check_files(given, settings.files_named(given, "junit"))
    if given["junit"]:
        _require_writable(given["junit"])
    verdicts: list[Verdict] = []
    try:
        run_daemon(_run(command, given, verdicts))
    finally:
        if verdicts:
            _show_verdicts(verdicts, as_json=given["json"])
            if given["junit"]:
                _write(given["junit"], _as_junit(verdicts))
    if failed := [one.rule for one in verdicts if one.verdict == "fail"]:
        raise RunError(f"the device fails {', '.join(failed)}")


async def _run(command: tuple[str, ...], given: Given, verdicts: list["Verdict"]) -> None:
    """Fill `verdicts`. Raises RunError after that, if a signal has stopped the check."""
    from commonack_lab.conformance.checking.live import open_link
    from commonack_lab.conformance.checking.script import Check
    from commonack_lab.conformance.checking.setup import CheckSettings

    setup = CheckSettings(
        key=load_key(given["key_file"]),
        device=given["id"],
        expected=DeviceConfig(**given.arguments_for(DeviceConfig)),
        round_ms=given["round_ms"],
        mtu=given["mtu"],
        patience=given["sync_timeout"],
    )
    network = ServeOptions(**given.arguments_for(ServeOptions))
    # The command is in a session of its own, so a closed terminal's SIGHUP doesn't reach it.
    with stop_on_signals() as stop, on_hangup(stop.set):
        async with open_link(setup.key, network, command) as link:
            frames = f"frames go to {link.group}" if link.group else "frames go by unicast"
            logger.info("waiting for a device on %s; %s", link.address, frames)
            checking = Check(setup, link, random.Random(), _show_progress)
            finished = await until(stop, checking.run())
    verdicts += checking.results()
    if not finished:
        raise RunError("the check was stopped before its end")


def _show_progress(verdict: "Verdict") -> None:
    if sys.stderr.isatty():
        logger.info("%s: %s", verdict.rule, verdict.verdict)


def _require_writable(path: str) -> None:
    """Find out before the check that its report can't be written. An earlier one stays."""
    if path == "-":
        raise InputError("give a file, since the verdicts go to standard output", option="junit")
    is_new = not Path(path).exists()
    _write(path, b"", "ab")
    if is_new:
        Path(path).unlink()


def _write(path: str, content: bytes, mode: str = "wb") -> None:
    try:
        with Path(path).open(mode) as file:
            file.write(content)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}", option="junit") from None


def _show_verdicts(verdicts: Sequence["Verdict"], *, as_json: bool) -> None:
    if as_json:
        for one in verdicts:
            click.echo(msgspec.json.encode(msgspec.structs.replace(one, detail=_detail(one))))
        return
    name_width = max(len(one.rule) for one in verdicts)
    verdict_width = max(map(len, _COLOURS))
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


def _as_junit(verdicts: Sequence["Verdict"]) -> bytes:
    """One test case for each rule."""
    counts = Counter(one.verdict for one in verdicts)
    attributes = {
        "name": "commonack check",
        "errors": "0",
        "tests": str(len(verdicts)),
        "failures": str(counts["fail"]),
        "skipped": str(counts["skipped"]),
    }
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


def _detail(verdict: "Verdict") -> str:
    """A detail may quote the device's own output, which can hold anything."""
    return printable(without_secrets(verdict.detail))
