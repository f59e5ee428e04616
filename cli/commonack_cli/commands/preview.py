"""`commonack preview`."""

from typing import Any

import click
import msgspec

from commonack.channels.base import Listed
from commonack.channels.trace import Trace
from commonack.errors import InputError
from commonack.files.channel_files import READERS, read_file
from commonack.files.textfile import printable
from commonack.options.given import Given
from commonack_cli.command import Command, options
from commonack_cli.notices import logger
from commonack_device.traffic.traffic_file import read_traffic

_FIRST_ROWS = 5
# The most bytes of a payload, and rounds of a trace, that are shown.
_SHOWN = 24
_EXAMPLES = """
# See how a file of traffic is read
commonack preview uplinks.json
# Name the columns of a log that has no header
commonack preview motes.txt --columns date=1,time=2,device=4
# A file of losses is written as for --uplink
commonack preview trace:ping.log
"""


@click.command(cls=Command, examples=_EXAMPLES)
@click.argument("file")
@options(
    "columns",
    "keep_repeats",
    "payload_bytes",
    "json",
    payload_bytes={"help": "The size of each message, in a file without payloads."},
    json={"help": "Print one JSON object."},
)
def preview(file: str, given: Given) -> None:
    """Show how a file of traffic or losses is read, and run nothing.

    FILE is what --traffic takes, or trace:FILE or per-device:FILE as for --uplink.
    """
    model, colon, arguments = file.partition(":")
    if not (colon and model in READERS):
        facts = _of_traffic(file, given)
    elif given.is_explicit("columns"):
        advice = f"write them after the path, as in {model}:FILE,device=NAME"
        raise InputError(f"applies only to traffic; {advice}", option="columns")
    else:
        facts = _of_losses(model, arguments.strip())
    if given["json"]:
        click.echo(msgspec.json.encode(facts))
        return
    for warning in facts.pop("warnings"):
        logger.warning("%s", warning)
    for name, value in facts.items():
        for place, line in enumerate(_lines(value)):
            label = "" if place else name.replace("_s", ", seconds").replace("_", " ").capitalize()
            click.echo(f"{label:<15}{printable(line)}")


def _of_traffic(path: str, given: Given) -> dict[str, Any]:
    arrivals, read = read_traffic(
        path, given["columns"], given["keep_repeats"], given["payload_bytes"]
    )
    rows = [
        {
            "time_s": round(time, 6),
            "device": _identifier(device),
            "bytes": len(payload),
            "payload": _shown(payload),
        }
        for time, device, payload in arrivals[:_FIRST_ROWS]
    ]
    facts = msgspec.structs.asdict(read) | {"span_s": round(arrivals[-1].time, 6)}
    order = ("format", "columns", "time_unit", "messages", "devices", "span_s")
    return {name: facts[name] for name in order} | facts | {"first_rows": rows}


def _of_losses(model: str, arguments: str) -> dict[str, Any]:
    whole, table = read_file(model, arguments)
    listed = whole.links.items() if isinstance(whole, Listed) else [(None, whole)]
    rows = []
    for device, link in list(listed)[:_FIRST_ROWS]:
        row: dict[str, Any] = {"device": "any" if device is None else _identifier(device)}
        if isinstance(link, Trace):
            row["rounds"] = len(link.losses)
            row["mean_loss"] = round(link.mean, 6)
            row["first_losses"] = " ".join(f"{loss:g}" for loss in link.losses[:_SHOWN])
        elif "snr_db" in table.names:
            row["snr_db"] = getattr(link, "snr_db", None)
        else:
            row["loss"] = link.loss(0)
        rows.append(row)
    return {
        "format": table.format,
        "columns": table.names,
        "devices": len(whole.links) if isinstance(whole, Listed) else None,
        "skipped": dict(table.skipped),
        "notes": table.notes,
        "warnings": table.warnings,
        "first_rows": rows,
    }


def _identifier(device: int) -> str:
    return f"{device:#x}" if device >= 2**16 else str(device)


def _shown(payload: bytes) -> str:
    """The start of a payload: in quotes if it is text, and otherwise in hex."""
    text, more = payload.decode(errors="replace"), "..." * (len(payload) > _SHOWN)
    is_text = text.isprintable() and "\N{REPLACEMENT CHARACTER}" not in text
    return (repr(text[:_SHOWN]) if is_text else payload[:_SHOWN].hex()) + more


def _lines(value: Any) -> list[str]:
    """A fact for a person to read: a number, a text, pairs, notes, or a table of rows."""
    if isinstance(value, dict):
        return [f"{name}: {one}" for name, one in value.items()]
    if not isinstance(value, list):
        return [] if value is None else [value if isinstance(value, str) else f"{value:,}"]
    if not value or isinstance(value[0], str):
        return value
    rows = [list(value[0]), *([str(cell) for cell in row.values()] for row in value)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
