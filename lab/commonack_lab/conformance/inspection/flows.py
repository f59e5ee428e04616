"""Telling commonack's traffic from other protocols' in a capture.

One datagram's shape says little: a CoAP GET and a quarter of all QUIC packets pass for uplinks. So
an endpoint counts as commonack's only on evidence that other protocols don't give by chance. All
datagrams to and from such an endpoint are then inspected, the bad ones too.
"""

from collections import Counter
from collections.abc import Container, Iterable
from contextlib import suppress

from commonack.errors import DatagramError, InputError
from commonack.keys import DeviceCipher, DeviceKey, Mac, RootKey
from commonack.net import addresses
from commonack.wire import subscription
from commonack.wire.frame import open_any_frame, read_frame
from commonack.wire.uplink import SHORT_ROUNDS, read_uplink_header
from commonack_lab.conformance.inspection.captures import Captured, Endpoint
from commonack_lab.conformance.inspection.layout import kind_of

USUAL_PORTS = {
    addresses.parse(text, "").port for text in (addresses.DEFAULT_STATION, addresses.DEFAULT_GROUP)
}
# The most rounds between two of a device's uplinks that are taken to continue each other.
_NEAR_ROUNDS = 64
_PRINTABLE = bytes(range(0x20, 0x7F)) + b"\t\r\n"


def find_endpoints(
    capture: Iterable[Captured], key: RootKey | DeviceKey | None, ports: Container[int]
) -> set[Endpoint]:
    """The endpoints that receive commonack's datagrams: on `ports`, or by the evidence."""
    evidence = _Evidence(key)
    for packet in capture:
        if packet.destination.port in ports:
            evidence.found.add(packet.destination)
        evidence.add(packet.destination, packet.datagram)
    return evidence.found | evidence.mostly_in_step()


class _Evidence:
    """Collects the signs that an endpoint is a station's, a group's or a subscriber's."""

    def __init__(self, key: RootKey | DeviceKey | None) -> None:
        self.found: set[Endpoint] = set()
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

    def add(self, to: Endpoint, datagram: bytes) -> None:
        self._received[to] += self._round is not None
        # Text is no evidence: statsd's `node01` and `node02` read as frames of consecutive rounds.
        if not datagram.strip(_PRINTABLE):
            return
        tests = {"frame": self._frame, "uplink": self._uplink, "request": self._request}
        with suppress(DatagramError, InputError):
            if (test := tests.get(kind_of(datagram))) and test(to, datagram):
                self.found.add(to)

    def mostly_in_step(self) -> set[Endpoint]:
        """The endpoints at which most datagrams are uplinks for the rounds that frames open."""
        return {to for to, count in self._in_step.items() if 2 * count > self._received[to]}

    def _frame(self, to: Endpoint, datagram: bytes) -> bool:
        """Whether it follows the last frame, is an idle round's, or has a right tag."""
        header, payload = read_frame(datagram)
        step = header.round - self._frame_rounds.get(to, header.round)
        self._frame_rounds[to] = header.round
        if not (to in self.found or step in (1, 2) or not (header.k or any(payload))):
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
        if to in self.found:
            return True
        last_number, last_round = self._uplinks.get((to, device), (number, round))
        self._uplinks[to, device] = number, round
        return 0 <= number - last_number <= 1 and 0 < round - last_round <= _NEAR_ROUNDS

    def _request(self, to: Endpoint, datagram: bytes) -> bool:
        """Whether it is a first request, or has a right tag."""
        device, cookie = subscription.read_request(datagram)
        if self._key and cookie != subscription.NO_COOKIE:
            subscription.check_request(DeviceCipher(self._key.for_device(device)), datagram, cookie)
            return True
        return cookie == subscription.NO_COOKIE
