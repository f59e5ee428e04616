"""The gateway command's core. It knows no gateway protocol, does no I/O and reads no clock.

Theory of operation
-------------------

The core stands between one station and several LoRa gateways, each known by its EUI. A `BackEnd`
speaks the gateways' protocol, and translates it to and from the core's calls.

Upwards, the back end passes `hear` the packets that a gateway has received. Most are other
people's. The core picks out the uplinks, drops those that another gateway has already delivered,
and returns the rest for the station, with every gateway's reception of each. It doesn't
authenticate them; the station does.

Downwards, the daemon passes `from_station` each of the station's datagrams. Airtime is scarce, so
only a fresh, authentic one goes further. The `Transmitter` books a turn for a frame or an
announcement at every connected gateway that has airtime left, and for a downlink message at the one
that heard its device best. Shortly before each turn it gives out a `TransmitRequest`, which the
back end puts to the gateway. The back end reports the gateway's answer, since a refused packet
costs no airtime, and an accepted one is the evidence that frames leave. A back end that sees other
networks' requests notes them in the gateway's `others`.

The core stores three things for a back end without looking into them: a gateway's route, which
says how to reach it; a reading of its clock; and the ticket by which its answer is recognised.
"""

from collections import Counter, OrderedDict
from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import Generic, NamedTuple, Protocol

from commonack.errors import DatagramError, Drop
from commonack.incidents import OVERSIZE
from commonack.lora.downlink import Allowance, DownlinkSchedule
from commonack.lora.packets import PROPRIETARY
from commonack.lora.regions import Region
from commonack.wire.frame import FrameHeader
from commonack.wire.kinds import Kind, kind_of
from commonack.wire.reception import Reception
from commonack.wire.uplink import read_uplink_header
from commonack_device.core.fresh_frames import FreshFrames
from commonack_relay.gateway.sharing import OtherTraffic
from commonack_relay.gateway.transmitter import Gateway, Route, TransmitRequest, Transmitter
from commonack_relay.listeners import Listeners

MAX_GATEWAYS = 64
# How many uplinks are remembered, to recognise their copies. They take 3 MB at worst.
REMEMBERED_UPLINKS = 8192
# A gateway that has not been heard for this long may lose its place to a new one.
_IDLE_SECONDS = 45


class Ignored(StrEnum):
    """Why a packet that a gateway heard is not relayed. The values are labels in /metrics."""

    BAD_CRC = "bad_crc"
    # It doesn't begin with the proprietary type, so it is most likely LoRaWAN's.
    OTHER_TYPE = "other_type"
    OTHER_PROPRIETARY = "other_proprietary"
    MALFORMED = "malformed"
    COPY = "copy"


class HeardPacket(NamedTuple):
    """A packet that a gateway has received.

    Attributes:
        packet: its bytes as they were on the air, or why the back end has none to give.
        clock: the gateway's clock as it arrived, in the back end's own format, if that is known.
    """

    packet: bytes | Ignored
    clock: bytes | None = None
    reception: Reception | None = None


class Relayed(NamedTuple):
    """What comes of a gateway's message.

    Attributes:
        uplinks: those that no gateway has delivered before.
        receptions: how the gateway heard each of its uplinks, new or not.
        news: a subject and a text for the operator.
    """

    uplinks: Sequence[bytes] = ()
    receptions: Sequence[tuple[Reception, bytes]] = ()
    news: tuple[object, str] | None = None


class BackEnd(Protocol[Route]):
    """A protocol by which gateways are reached. It is given the core, and calls these of it:

    - `connect`, when a gateway shows that it can be sent packets, and any `disconnect`;
    - `hear`, with the packets that a gateway has received;
    - `transmitter.expect_answer` for each request, and `transmitter.answered` for its answer.

    It also decides which gateways are served, and counts what it drops in the core's `incidents`.
    """

    @property
    def address(self) -> str:
        """Where it meets the gateways, for the log."""

    @property
    def incidents(self) -> Counter[str]:
        """The faults of its own connection, such as datagrams that the kernel dropped."""

    @property
    def problems(self) -> list[str]:
        """Why its own connection doesn't work at present, for /health."""

    def receive(self) -> Iterable[Relayed]:
        """Tell the core of the gateways' waiting messages, one at a time. This must not block.

        If the caller stops early, the back end's alarm must ring again.
        """

    def transmit(self, request: TransmitRequest[Route], now: float) -> None:
        """Ask a gateway to send a packet. This must not block, and a failure is only counted."""

    def describe(self, route: Route) -> str:
        """Where a gateway is connected from, for the log."""


class GatewayCore(Generic[Route]):
    """Relays between LoRa gateways and one station. Frames go out at `sf`, with `dbm` of power.

    `send_window` is the devices', if it is known.

    Attributes:
        gateways: by EUI, in the order in which they were first heard. At most MAX_GATEWAYS.
        uplinks, frames: how many have been taken from the gateways, and from the station.
        ignored: the packets that gateways heard, and that were not relayed.
        frames_problem: why the station's last frames can't all be sent, if they can't.
    """

    def __init__(
        self, group_key: bytes, region: Region, sf: int, dbm: int, send_window: float | None = None
    ) -> None:
        self.gateways: dict[int, Gateway[Route]] = {}
        self.uplinks = self.frames = 0
        self.ignored: Counter[Ignored] = Counter()
        self.incidents: Counter[str] = Counter()
        self.frames_problem: str | None = None
        self._region = region
        self._fresh = FreshFrames(group_key)
        self._schedule = DownlinkSchedule(region, sf)
        self.transmitter = Transmitter[Route](self._schedule, dbm, send_window, self.incidents)
        self._relayed: OrderedDict[bytes, None] = OrderedDict()
        # A source is a gateway's EUI, and how well it heard the uplink.
        self._listeners = Listeners[tuple[int, tuple[float, float]]](most_sources=MAX_GATEWAYS)

    @property
    def period(self) -> float:
        """The round length in seconds, or 0 before the first frame."""
        return self._fresh.clock.period

    def connected(self, now: float) -> list[Gateway[Route]]:
        return [gateway for gateway in self.gateways.values() if gateway.is_connected(now)]

    def from_station(self, datagram: bytes, now: float) -> bool:
        """Take any bytes, and return whether they are a fresh, authentic datagram for devices.

        Raises InputError if the very first frame shows a station whose frames can't be sent.
        """
        try:
            header = self._fresh.check(datagram, now)
        except DatagramError as error:
            self.incidents[error.reason] += 1
            return False
        if kind_of(datagram) is not Kind.DOWNLINK_MESSAGE:
            self._send_to_all(datagram, header, now)
        for message in self._fresh.take_messages():
            strength = dict(self._listeners.sources_of(message.device))
            gateways = [gateway for gateway in self.connected(now) if gateway.eui in strength]
            # The best first, and of equals the one that has used the least airtime.
            gateways.sort(
                key=lambda one: (strength[one.eui], -one.allowance.share_used(now)), reverse=True
            )
            self.transmitter.plan_message(message, gateways, now)
        return True

    def connect(self, eui: int, route: Route, now: float, *, until: float) -> Route | None:
        """Note that a gateway can be reached by `route` until a time. Returns its route before.

        Raises DatagramError if the gateway is new, and there is no room for it.
        """
        gateway = self._heard_from(eui, now)
        before = gateway.route
        # A gateway that comes back, or takes another route, may have restarted its clock.
        if before is not None and (route != before or not gateway.is_connected(now)):
            gateway.clock = None
        gateway.route, gateway.connected_until = route, until
        return before

    def disconnect(self, eui: int, now: float) -> None:
        if gateway := self.gateways.get(eui):
            gateway.connected_until = min(gateway.connected_until, now)

    def hear(self, eui: int, packets: Iterable[HeardPacket], now: float) -> Relayed:
        """Take the packets that a gateway has received, and pick out the uplinks among them.

        Raises DatagramError if the gateway is new, and there is no room for it.
        """
        gateway, uplinks, receptions = self._heard_from(eui, now), [], []
        for packet, clock, reception in packets:
            if clock:
                gateway.clock, gateway.clock_read_at = clock, now
            uplink = packet if isinstance(packet, Ignored) else _uplink_in(packet)
            if isinstance(uplink, Ignored):
                self.ignored[uplink] += 1
                continue
            reception = reception or Reception.of(eui, None, None, None, None)
            receptions.append((reception, uplink))
            self._listeners.note(uplink, (eui, reception.strength))
            if self._is_new(uplink):
                uplinks.append(uplink)
            else:
                self.ignored[Ignored.COPY] += 1
        self.uplinks += len(uplinks)
        return Relayed(uplinks, receptions)

    def _send_to_all(self, datagram: bytes, header: FrameHeader | None, now: float) -> None:
        """Have every gateway send a frame, or with no `header` an announcement."""
        schedule, is_frame = self._schedule, header is not None
        if header:
            schedule.note_frame(len(datagram), header.segments, self.period, now)
            if not self.frames:
                schedule.frames.check(header.round_ms, "the station's")
            self.frames += 1
            self.frames_problem = schedule.frames.problem(header.round_ms)
        if schedule.frames.fits_a_packet:
            gateways = self.connected(now)
            self.transmitter.plan(datagram, gateways, self._fresh.clock, now, is_frame=is_frame)
        elif is_frame:
            self.incidents[OVERSIZE] += 1

    def _is_new(self, uplink: bytes) -> bool:
        """A copy has all the same bytes, so a damaged or forged uplink can't hide the real one."""
        if uplink in self._relayed:
            return False
        self._relayed[uplink] = None
        if len(self._relayed) > REMEMBERED_UPLINKS:
            self._relayed.popitem(last=False)
        return True

    def _heard_from(self, eui: int, now: float) -> Gateway[Route]:
        if eui not in self.gateways:
            if len(self.gateways) >= MAX_GATEWAYS:
                self._forget_a_gateway(now)
            self.gateways[eui] = Gateway(
                eui, Allowance(self._region.downlink_duty), OtherTraffic(now)
            )
        self.gateways[eui].heard_at = now
        return self.gateways[eui]

    def _forget_a_gateway(self, now: float) -> None:
        """Only an idle gateway with no airtime on record may go, or its duty cycle could reset."""
        for eui, gateway in self.gateways.items():
            is_idle = now - gateway.heard_at > _IDLE_SECONDS and not gateway.is_connected(now)
            if is_idle and not gateway.allowance.share_used(now):
                del self.gateways[eui]
                return
        raise DatagramError(Drop.OVERFLOW, "there are too many gateways")


def _uplink_in(packet: bytes) -> bytes | Ignored:
    if not packet.startswith(PROPRIETARY):
        return Ignored.OTHER_TYPE
    uplink = packet.removeprefix(PROPRIETARY)
    try:
        read_uplink_header(uplink)
    except DatagramError:
        return Ignored.OTHER_PROPRIETARY
    return uplink


def format_eui(eui: int) -> str:
    return f"{eui:016x}"
