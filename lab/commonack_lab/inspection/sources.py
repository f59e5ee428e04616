"""Reading the input of `inspect`: a hex string, a file of hex lines, or a capture."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from commonack.errors import InputError
from commonack.files.table import MAX_BYTES
from commonack.files.textfile import read_standard_input, read_text
from commonack.net import addresses
from commonack.wire.hex_lines import from_hex
from commonack_lab.inspection.captures import MAGICS, read_capture
from commonack_lab.inspection.inspector import Inspection, Inspector

_STDIN = "-"
_USUAL_PORTS = {
    addresses.parse(text, "").port for text in (addresses.DEFAULT_STATION, addresses.DEFAULT_GROUP)
}


def inspect_source(source: str, inspector: Inspector) -> Iterator[Inspection]:
    """Inspect each datagram in `source`: hex, a file's path, or "-" for standard input.

    Raises InputError if `source` is none of those, or holds no datagram.
    """
    is_file = os.path.exists(source)  # noqa: PTH110, since hex can be too long for a name
    if not is_file and source != _STDIN:
        if (datagram := from_hex(source)) is None:
            raise InputError(f"{source[:60]!r} is neither a file nor pairs of hex digits")
        yield inspector.inspect(datagram)
        return
    found = False
    for inspection in (_packets if _is_capture(source) else _lines)(source, inspector):
        found = True
        yield inspection
    if not found:
        name = "standard input" if source == _STDIN else source
        raise InputError(f"{name} holds no line of hex, and no packet of commonack's")


def _is_capture(source: str) -> bool:
    try:
        if source == _STDIN or not Path(source).is_file():
            return False
        with Path(source).open("rb") as file:
            return file.read(4) in MAGICS
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}") from None


def _lines(source: str, inspector: Inspector) -> Iterator[Inspection]:
    text = read_standard_input(MAX_BYTES) if source == _STDIN else read_text(source, MAX_BYTES)
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        if datagram := from_hex(line):
            inspection = inspector.inspect(datagram)
            inspection.packet = number
            yield inspection


def _packets(source: str, inspector: Inspector) -> Iterator[Inspection]:
    """Inspect a capture's datagrams, skipping those of other protocols.

    A faulty datagram counts as commonack's if it goes to a default port, or to one that earlier
    valid datagrams used.
    """
    ports = set(_USUAL_PORTS)
    for packet in read_capture(source):
        inspection = inspector.inspect(packet.datagram)
        inspection.packet = packet.number
        if not inspection.fault and inspection.kind == "frame":
            ports.update(packet.ports)
        elif not inspection.fault:
            ports.add(packet.ports[1])
        if packet.ports[1] in ports:
            yield inspection
