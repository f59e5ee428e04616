"""Finding the datagrams in the input of `inspect`: a hex string, a file of hex lines, or a capture.

A capture also holds other protocols, and one datagram's shape says little: a CoAP GET and a quarter
of all QUIC packets pass for uplinks. So an endpoint counts as commonack's only on evidence that
other protocols don't give by chance. All datagrams to and from such an endpoint are then inspected,
the bad ones too.
"""

import logging
import os
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

from commonack.errors import DatagramError, InputError
from commonack.files.table import MAX_BYTES
from commonack.files.textfile import read_standard_input, read_text
from commonack.keys import DeviceCipher, DeviceKey, Mac, RootKey
from commonack.net import addresses
from commonack.wire import control
from commonack.wire.frame import open_any_frame, read_frame
from commonack.wire.hex_lines import from_hex, hex_at_end
from commonack.wire.kinds import Kind, kind_of
from commonack.wire.uplink import SHORT_ROUNDS, read_uplink_header
from commonack_lab.conformance.inspection.captures import CaptureFile, Endpoint, is_capture
from commonack_lab.conformance.inspection.inspector import Inspection, Inspector

_STDIN = "-"
# After a prefix, hex of fewer bytes than the shortest datagram's is taken for a number.
_FEWEST_BYTES = 14
# The most ports of other protocols that are named.
_NAMED_PORTS = 3

_logger = logging.getLogger("commonack")

_USUAL_PORTS = {
    addresses.parse(text, "").port for text in (addresses.DEFAULT_STATION, addresses.DEFAULT_GROUP)
}
# The most rounds between two of a device's uplinks that are taken to continue each other.
_NEAR_ROUNDS = 64
_PRINTABLE = bytes(range(0x20, 0x7F)) + b"\t\r\n"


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
    if source != _STDIN and Path(source).is_file() and is_capture(source):
        inspections = _packets(source, inspector, ports)
    else:
        inspections = _lines(source, inspector)
    for inspection in inspections:
        found = True
        yield inspection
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
    if len(at_end) >= _FEWEST_BYTES and kind_of(at_end) not in (Kind.UNKNOWN, Kind.RELAY_QUERY):
        return at_end
    whole = from_hex(line)
    # A short line with lone digits, such as `0,1,7`, is a table's row.
    if whole and len(whole) < _FEWEST_BYTES and re.search(r"\b\d\b", line):
        return None
    return whole


def _packets(source: str, inspector: Inspector, ports: Collection[int]) -> Iterator[Inspection]:
    """Inspect commonack's datagrams in a capture, and say what else it holds."""
    capture = CaptureFile(source)
    endpoints = _EndpointFinder(inspector.key).search(capture, {*_USUAL_PORTS, *ports})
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


class _EndpointFinder:
    """Collects the signs that an endpoint is a station's, a group's or a subscriber's."""

    def __init__(self, key: RootKey | DeviceKey | None) -> None:
        self._found: set[Endpoint] = set()
        self._key = key
        self._group = Mac(key.group) if key else None
        # The round of the last frame to each endpoint, and of the last to one that was found.
        self._frame_rounds: dict[Endpoint, int] = {}
        self._round: int | None = None
        # The number and round of the last uplink to each endpoint from each device.
        self._uplinks: dict[tuple[Endpoint, int], tuple[int, int]] = {}
        # The datagrams to each endpoint since the first frame, and those for a current round.
        self._received: Counter[Endpoint] = Counter()
        self._in_step: Counter[Endpoint] = Counter()

    def search(self, capture: CaptureFile, ports: set[int]) -> set[Endpoint]:
        """The endpoints that receive commonack's datagrams: on `ports`, or by the evidence."""
        for packet in capture:
            if packet.destination.port in ports:
                self._found.add(packet.destination)
            self._add(packet.destination, packet.datagram)
        # So do those at which most datagrams are uplinks for the rounds that frames open.
        in_step = {to for to, count in self._in_step.items() if 2 * count > self._received[to]}
        return self._found | in_step

    def _add(self, to: Endpoint, datagram: bytes) -> None:
        if self._round is not None:
            self._received[to] += 1
        # Text is no evidence: statsd's `node01` and `node02` read as frames of consecutive rounds.
        if not datagram.strip(_PRINTABLE):
            return
        tests = {Kind.FRAME: self._frame, Kind.UPLINK: self._uplink, Kind.REQUEST: self._request}
        is_evidence = tests.get(kind_of(datagram))
        with suppress(DatagramError, InputError):
            if is_evidence and is_evidence(to, datagram):
                self._found.add(to)

    def _frame(self, to: Endpoint, datagram: bytes) -> bool:
        """Whether it follows the last frame, is an idle round's, or has a right tag."""
        header, payload = read_frame(datagram)
        step = header.round - self._frame_rounds.get(to, header.round)
        self._frame_rounds[to] = header.round
        is_idle = header.k == 0 and not any(payload)
        if not (to in self._found or step in (1, 2) or is_idle):
            if not self._group:
                return False
            open_any_frame(self._group, datagram)
        self._round = header.round
        return True

    def _uplink(self, to: Endpoint, datagram: bytes) -> bool:
        """Whether it continues its device's last uplink, in a later round."""
        _, device, number, round = read_uplink_header(datagram)
        if self._round is not None and (round - self._round) % SHORT_ROUNDS <= 2:
            self._in_step[to] += 1
        if to in self._found:
            return True
        last_number, last_round = self._uplinks.get((to, device), (number, round))
        self._uplinks[to, device] = number, round
        return 0 <= number - last_number <= 1 and 0 < round - last_round <= _NEAR_ROUNDS

    def _request(self, to: Endpoint, datagram: bytes) -> bool:
        """Whether it is a first request, or has a right tag."""
        device, cookie = control.read_request(datagram)
        if self._key and cookie != control.NO_COOKIE:
            control.check_request(DeviceCipher(self._key.for_device(device)), datagram, cookie)
            return True
        return cookie == control.NO_COOKIE
