"""Reading the input of `inspect`: a hex string, a file of hex lines, or a capture."""

import logging
import os
import re
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

from commonack.errors import InputError
from commonack.files.tables.table import MAX_BYTES
from commonack.files.textfile import read_standard_input, read_text
from commonack.wire.hex_lines import from_hex, hex_at_end
from commonack_lab.conformance.inspection.captures import Capture, is_capture
from commonack_lab.conformance.inspection.flows import USUAL_PORTS, find_endpoints
from commonack_lab.conformance.inspection.inspector import Inspection, Inspector
from commonack_lab.conformance.inspection.layout import kind_of

_STDIN = "-"
# After a prefix, hex of fewer bytes than the shortest datagram's is taken for a number.
_FEWEST_BYTES = 14
# The most ports of other protocols that are named.
_NAMED_PORTS = 3

_logger = logging.getLogger("commonack")


def inspect_source(
    source: str, inspector: Inspector, ports: Collection[int] = ()
) -> Iterator[Inspection]:
    """Inspect each datagram in `source`: hex, a file's path, or "-" for standard input.

    In a capture, all that goes to one of `ports` counts as commonack's. Raises InputError if
    `source` is none of those, or holds no datagram.
    """
    is_file = os.path.exists(source)  # noqa: PTH110, since hex can be too long for a name
    if not is_file and source != _STDIN:
        if (datagram := from_hex(source)) is None:
            raise InputError(f"{source[:60]!r} is neither a file nor pairs of hex digits")
        yield inspector.inspect(datagram)
        return
    found = False
    has_packets = source != _STDIN and Path(source).is_file() and is_capture(source)
    for one in _packets(source, inspector, ports) if has_packets else _lines(source, inspector):
        found = True
        yield one
    if not found:
        name = "standard input" if source == _STDIN else source
        raise InputError(f"{name} holds no line of hex, and no packet of commonack's")


def _lines(source: str, inspector: Inspector) -> Iterator[Inspection]:
    text = read_standard_input(MAX_BYTES) if source == _STDIN else read_text(source, MAX_BYTES)
    for number, line in enumerate(re.split(r"\r\n?|\n", text), 1):
        if datagram := _datagram_in(line):
            yield inspector.inspect(datagram, packet=number)


def _datagram_in(line: str) -> bytes | None:
    """A datagram after a prompt or a log prefix, or else the whole line if it is hex."""
    at_end = hex_at_end(line) or b""
    is_one = len(at_end) >= _FEWEST_BYTES and kind_of(at_end) != "unknown"
    if is_one:
        return at_end
    # A short line with lone digits, such as `0,1,7`, is a table's row.
    whole = from_hex(line)
    return None if len(whole or b"") < _FEWEST_BYTES and re.search(r"\b\d\b", line) else whole


def _packets(source: str, inspector: Inspector, ports: Collection[int]) -> Iterator[Inspection]:
    """Inspect commonack's datagrams in a capture, and say what else it holds."""
    capture = Capture(source)
    endpoints = find_endpoints(capture, inspector.key, {*USUAL_PORTS, *ports})
    others: Counter[int] = Counter()
    for number, time, sender, receiver, datagram in capture:
        if receiver in endpoints or sender in endpoints:
            yield inspector.inspect(datagram, packet=number, time=time, source=str(sender))
        else:
            others[receiver.port] += 1
    causes = [f"{count} {cause}" for cause, count in capture.skipped.most_common()]
    if others:
        named = ", ".join(str(port) for port, _ in others.most_common(_NAMED_PORTS))
        more = " and others" if len(others) > _NAMED_PORTS else ""
        causes.append(
            f"{others.total()} of other protocols, to UDP port {named}{more} (see --ports)"
        )
    if causes:
        _logger.warning("%s: skipped packets: %s", source, "; ".join(causes))
    if capture.damaged_after:
        _logger.warning("%s is damaged or cut short after packet %d", source, capture.damaged_after)
