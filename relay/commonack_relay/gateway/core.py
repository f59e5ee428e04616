"""The gateway command's core. It does no I/O and reads no clock.

A driver passes it the datagrams of both sides, and calls `poll` at `deadline`.
"""

import random
from collections import Counter, OrderedDict
from typing import NamedTuple

from commonack.errors import DatagramError, Drop
from commonack.incidents import OVERSIZE, UNLISTED_GATEWAYS
from commonack.lora.downlink import DownlinkSchedule
from commonack.net.addresses import SocketAddress
from commonack_device.core.fresh_frames import FreshFrames
from commonack_relay.gateway import semtech as protocol
from commonack_relay.gateway.forwarders import Forwarder, Forwarders
from commonack_relay.gateway.semtech import Ignored, Kind, Request
from commonack_relay.gateway.settings import GatewaySettings
from commonack_relay.gateway.transmitter import Outgoing, Transmitter

# How many uplinks are remembered, to recognise their copies. They take 3 MB at worst.
REMEMBERED_UPLINKS = 8192


class Relayed(NamedTuple):
    """What comes of a gateway's datagram. `news` is a subject and a text for the operator."""

    answers: list[Outgoing]
    uplinks: list[bytes]
    news: tuple[object, str] | None = None


class GatewayCore:
    """Relays between packet forwarders and one station. `rng` must be unpredictable.

    Attributes:
        uplinks, frames: how many have been taken from the gateways, and from the station.
        ignored: the packets that gateways heard, and that were not relayed.
        frames_problem: why the station's last frames can't all be sent, if they can't.
    """

    def __init__(self, group_key: bytes, settings: GatewaySettings, rng: random.Random) -> None:
        self.incidents: Counter[str] = Counter()
        self.ignored: Counter[Ignored] = Counter()
        self.uplinks = self.frames = 0
        self.frames_problem: str | None = None
        self.forwarders = Forwarders(settings.region.downlink_duty)
        self.transmitter = Transmitter(settings, self.incidents, rng)
        self._settings = settings
        self._fresh = FreshFrames(group_key)
        self._schedule = DownlinkSchedule(settings.region, settings.sf)
        self._relayed: OrderedDict[bytes, None] = OrderedDict()

    @property
    def period(self) -> float:
        """The round length in seconds, or 0 before the first frame."""
        return self._fresh.clock.period

    @property
    def deadline(self) -> float:
        return self.transmitter.deadline

    def poll(self, now: float) -> list[Outgoing]:
        """The datagrams for the gateways that are due."""
        return self.transmitter.take_due(now)

    def from_station(self, datagram: bytes, now: float) -> bool:
        """Take any bytes, and return whether they are a fresh, authentic frame or announcement.

        Raises InputError if the very first frame shows a station whose frames can't be sent.
        """
        try:
            header = self._fresh.check(datagram, now)
        except DatagramError as error:
            self.incidents[error.reason] += 1
            return False
        if header:
            self._schedule.note_frame(len(datagram), header.segments, self.period)
            if not self.frames:
                self._schedule.frames.check(header.round_ms, "the station's")
            self.frames += 1
            self.frames_problem = self._schedule.frames.problem(header.round_ms)
        if not self._schedule.frames.fits_a_packet:
            self.incidents[OVERSIZE] += header is not None
            return True
        self.transmitter.plan(
            datagram,
            self.forwarders.connected(now),
            self._schedule,
            is_frame=header is not None,
            round_start=self._fresh.clock.heard_at,
            period=self.period,
            now=now,
        )
        return True

    def from_gateway(self, datagram: bytes, source: SocketAddress, now: float) -> Relayed:
        """Take any bytes. All but an allowed gateway's datagrams are just counted."""
        try:
            request = protocol.read_request(datagram)
            if not self._settings.allows(request.eui, source[0]):
                self.incidents[UNLISTED_GATEWAYS] += 1
                name = protocol.format_eui(request.eui)
                news = f"--gateways doesn't list the gateway {name} at {source[0]}"
                return Relayed([], [], (request.eui, news))
            match request.kind:
                case Kind.PUSH_DATA:
                    return self._pushed(request, source, now)
                case Kind.PULL_DATA:
                    return self._pulled(request, source, now)
                case _:
                    return self._answered(request, source, now)
        except DatagramError as error:
            self.incidents[error.reason] += 1
            return Relayed([], [])

    def _pushed(self, request: Request, source: SocketAddress, now: float) -> Relayed:
        packets = protocol.read_push_data(request.body)
        forwarder, uplinks = self.forwarders.heard_from(request.eui, now), []
        for tmst, uplink in packets:
            if tmst is not None:
                forwarder.read_clock(tmst, now)
            if isinstance(uplink, Ignored):
                self.ignored[uplink] += 1
            elif self._is_new(uplink):
                uplinks.append(uplink)
            else:
                self.ignored[Ignored.COPY] += 1
        self.uplinks += len(uplinks)
        return Relayed([(request.answer, source)], uplinks)

    def _is_new(self, uplink: bytes) -> bool:
        """A copy has all the same bytes, so a damaged or forged uplink can't hide the real one."""
        if uplink in self._relayed:
            return False
        self._relayed[uplink] = None
        if len(self._relayed) > REMEMBERED_UPLINKS:
            self._relayed.popitem(last=False)
        return True

    def _pulled(self, request: Request, source: SocketAddress, now: float) -> Relayed:
        if request.body:
            raise DatagramError(Drop.MALFORMED, "a PULL_DATA has no body")
        forwarder = self.forwarders.heard_from(request.eui, now)
        news = _move_of(forwarder, source)
        forwarder.pulled(source, now)
        return Relayed([(request.answer, source)], [], news)

    def _answered(self, request: Request, source: SocketAddress, now: float) -> Relayed:
        error, warning = protocol.read_tx_ack(request.body)
        retries = self.transmitter.answered(request.eui, request.token, source, error, now)
        name, news = protocol.format_eui(request.eui), None
        if error or warning:
            verb = "refused a packet with" if error else "sent a packet, but warns of"
            news = (request.eui, error or warning), f"the gateway {name} {verb} {error or warning}"
        return Relayed(retries, [], news)


def _move_of(forwarder: Forwarder, source: SocketAddress) -> tuple[object, str] | None:
    """News that a gateway's frames now go to another host, which a stranger could bring about."""
    if forwarder.address is None or forwarder.address[0] == source[0]:
        return None
    name = protocol.format_eui(forwarder.eui)
    text = f"the gateway {name} has moved from {forwarder.address[0]} to {source[0]}"
    return (forwarder.eui, source[0]), text
