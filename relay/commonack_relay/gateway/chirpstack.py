"""The back end for ChirpStack's gateways, which speak MQTT (docs/chirpstack.md).

Each gateway has the topics `[PREFIX/]gateway/EUI/...`, with messages of ChirpStack's gw.proto in
Protobuf or in JSON. Its route is its prefix and its encoding, both learnt from what it publishes.
The LoRaWAN server publishes its own requests to the same topic as we do, which is how we see them.

Everything goes at QoS 0 in a clean session, so that no broker keeps a frame for later.
"""

import asyncio
import math
import random
import re
import time
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

import msgspec
from chirpstack_api import gw
from google.protobuf import json_format, wrappers_pb2
from google.protobuf.message import DecodeError

from commonack.errors import DatagramError, Drop, RunError
from commonack.incidents import MQTT_ERRORS
from commonack.lora.downlink import Span
from commonack.lora.packets import CODE_RATE, LONGEST_PACKET, airtime
from commonack.net.mqtt_broker import Broker
from commonack.net.mqtt_connection import Connection, Publication, Reconnector
from commonack.net.tasks import Alarm
from commonack.problems import JobHealth
from commonack.wire.reception import Reception
from commonack_relay.gateway.core import GatewayCore, HeardPacket, Ignored, Relayed, format_eui
from commonack_relay.gateway.settings import GatewaySettings
from commonack_relay.gateway.sharing import OtherPacket
from commonack_relay.gateway.transmitter import TransmitRequest

_TOPIC = re.compile(r"((?:[^/]*/)*?)gateway/([0-9a-fA-F]{16})/(\w+/\w+)", re.DOTALL)
# MQTT has no wildcard for a prefix of any length, so each number of levels up to this is asked for.
_PREFIX_LEVELS = 4
# The messages that are read are a few hundred bytes long.
_LONGEST_MESSAGE = 16_384
# The gateway bridge keeps only 16 bits of a `downlink_id`, and takes 0 for none.
_IDS = 2**16
# A context of this length is the forwarder's clock, which times a delay exactly. Basics Station has
# a longer one, and its delays are cut to whole seconds.
_TMST_BYTES = 4
# A gateway counts as gone after this long without a message. Its retained state may be out of date.
_SILENCE_SECONDS = 300
# How many uplinks' contexts are remembered, for the requests that are timed by them.
_CONTEXTS = 4096
# A request's time is known only to within this many seconds, if it is "at once" or by an unknown
# context.
_UNCERTAIN_SECONDS = 1.0
# The longest that a gateway queues a packet, and the longest packet whose airtime we can't tell.
_LONGEST_DELAY, _UNKNOWN_AIRTIME = 512, 1.0
# The Unix time at which GPS time is 0, allowing for its 18 leap seconds.
_GPS_EPOCH = 315_964_800 - 18
# A broker that has not passed our own request back to us in this time is taken to be stuck.
_ECHO_SECONDS = 2
_IDLE_SECONDS = 0.1

M = TypeVar("M")


class Topics(NamedTuple):
    """A gateway's route. `prefix` is empty, or ends with a slash."""

    prefix: str
    is_json: bool


class _JsonPayload(msgspec.Struct, rename="camel"):
    phy_payload: bytes


class ChirpStackServer:
    """The protocol, with `publish` in place of a broker. `unix_time` converts one of our times."""

    def __init__(
        self,
        core: GatewayCore[Topics],
        settings: GatewaySettings,
        publish: Callable[[Publication], None],
        rng: random.Random,
        unix_time: Callable[[float], float],
    ) -> None:
        self._core = core
        self._settings = settings
        self._publish = publish
        self._rng = rng
        self._unix_time = unix_time
        # When each recent uplink came, by its gateway and its context.
        self._contexts: OrderedDict[tuple[int, bytes], float] = OrderedDict()
        # Our own requests that the broker has yet to pass back to us, and when each was published.
        self._unechoed: dict[Publication, float] = {}

    @property
    def oldest_unechoed(self) -> float:
        return next(iter(self._unechoed.values()), math.inf)

    def from_broker(self, topic: str, payload: bytes, now: float, *, retained: bool) -> Relayed:
        """Take any message. Those of a gateway that --gateways doesn't list are passed over."""
        found = _TOPIC.fullmatch(topic)
        if not found or self._unechoed.pop(Publication(topic, payload), None) is not None:
            return Relayed()
        prefix, eui, kind = found[1], int(found[2], 16), found[3]
        is_unlisted = self._settings.allowed and eui not in self._settings.allowed
        # Only a state is meant to be retained. Anything else that the broker has kept is old.
        if is_unlisted or (retained and kind != "state/conn"):
            return Relayed()
        route = Topics(prefix, _is_json(payload))
        connect = partial(self._core.connect, eui, route, now, until=now + _SILENCE_SECONDS)
        try:
            match kind:
                case "event/up":
                    packet = _read_uplink(eui, payload)
                    connect()
                    return self._hear(eui, packet, now)
                case "state/conn":
                    is_online = _decode(payload, gw.ConnState()).state == gw.ConnState.ONLINE
                    # A gateway that comes online has most likely restarted its clock.
                    self._core.disconnect(eui, now)
                    if is_online:
                        connect()
                case "event/stats":
                    connect()
                case "event/ack":
                    answer = _decode(payload, gw.DownlinkTxAck())
                    connect()
                    return self._ack(eui, answer, now)
                case "command/down":
                    self._note_request(eui, _decode(payload, gw.DownlinkFrame()), now)
        except DatagramError as error:
            self._core.incidents[error.reason] += 1
        return Relayed()

    def transmit(self, request: TransmitRequest[Topics], now: float) -> None:
        gateway, expect = request.turn.gateway, self._core.transmitter.expect_answer
        id = self._rng.randrange(1, _IDS)
        while id in gateway.others or not expect((gateway.eui, id), request, now):
            id = self._rng.randrange(1, _IDS)
        name = format_eui(gateway.eui)
        frame = gw.DownlinkFrame(downlink_id=id, gateway_id=name, items=[_item_of(request)])
        if request.route.is_json:
            payload = msgspec.json.encode(json_format.MessageToDict(frame))
        else:
            payload = frame.SerializeToString()
        packet = Publication(f"{request.route.prefix}gateway/{name}/command/down", payload)
        self._unechoed[packet] = now
        self._publish(packet)

    def describe(self, route: Topics) -> str:
        return f"the topics {route.prefix}gateway/, in {'JSON' if route.is_json else 'Protobuf'}"

    def lose_broker(self, now: float) -> None:
        """Forget the gateways until they show again, so that no turn waits for the broker."""
        self._unechoed.clear()
        for eui in self._core.gateways:
            self._core.disconnect(eui, now)

    def _hear(self, eui: int, packet: HeardPacket, now: float) -> Relayed:
        if packet.clock:
            self._contexts[eui, packet.clock[:64]] = now
            if len(self._contexts) > _CONTEXTS:
                self._contexts.popitem(last=False)
            if len(packet.clock) != _TMST_BYTES:
                packet = packet._replace(clock=None)
        return self._core.hear(eui, [packet], now)

    def _ack(self, eui: int, answer: Any, now: float) -> Relayed:
        id, statuses = answer.downlink_id % _IDS, [item.status for item in answer.items]
        chosen = statuses.index(gw.OK) if gw.OK in statuses else None
        error = None if chosen is not None else _name_of(statuses[0] if statuses else gw.IGNORED)
        if not self._core.transmitter.answered((eui, id), error, now):
            others = self._core.gateways[eui].others
            others.answered(id, chosen)
            others.has_beacons |= gw.COLLISION_BEACON in statuses
        elif error:
            text = f"the gateway {format_eui(eui)} refused a packet with {error}"
            return Relayed(news=((eui, error), text))
        return Relayed()

    def _note_request(self, eui: int, frame: Any, now: float) -> None:
        """Note another network's request to a gateway."""
        if gateway := self._core.gateways.get(eui):
            choices = [self._other_packet(eui, item, gateway.latency, now) for item in frame.items]
            gateway.others.expect(frame.downlink_id % _IDS, choices, now)

    def _other_packet(self, eui: int, item: Any, latency: float, now: float) -> OtherPacket:
        info, seconds = item.tx_info, _airtime_of(item)
        first = last = now + latency
        match info.timing.WhichOneof("parameters"):
            case "delay":
                delay = _seconds(info.timing.delay.delay)
                heard_at = self._contexts.get((eui, info.context[:64]))
                last = (now if heard_at is None else heard_at) - latency + delay
                first = last - (_UNCERTAIN_SECONDS if heard_at is None else 0)
            case "gps_epoch":
                sent_at = _GPS_EPOCH + _seconds(info.timing.gps_epoch.time_since_gps_epoch)
                first = last = now + sent_at - self._unix_time(now)
            case _:
                last += _UNCERTAIN_SECONDS
        lowest, highest = self._settings.region.band_mhz
        charge = seconds if lowest <= info.frequency / 1e6 <= highest else 0
        # A gateway refuses a time that is too far ahead.
        if last > now + _LONGEST_DELAY:
            return OtherPacket(Span(now, now), 0)
        return OtherPacket(Span(first, last + seconds), charge)


class ChirpStackBackEnd(ChirpStackServer):
    """The server on a broker, whose messages ring `alarm`. The owner keeps `run` running."""

    def __init__(
        self, core: GatewayCore[Topics], settings: GatewaySettings, broker: Broker, alarm: Alarm
    ) -> None:
        self.address = str(broker)
        self.incidents: Counter[str] = Counter()
        self._now = asyncio.get_running_loop().time
        super().__init__(
            core,
            settings,
            self._send,
            random.SystemRandom(),
            unix_time=lambda now: time.time() + now - self._now(),
        )
        self._alarm = alarm
        self._connection: Connection | None = None
        health = JobHealth(
            meanwhile="no uplink or frame passes meanwhile",
            recovery="the gateways' broker works again",
            counts_as=(self.incidents, MQTT_ERRORS),
        )
        self._reconnector = Reconnector(broker, "reach the gateways through", health)

    @property
    def problems(self) -> list[str]:
        return self._reconnector.problems

    async def run(self) -> None:
        await self._reconnector.run(self._stay_connected)

    def receive(self) -> Iterator[Relayed]:
        while self._connection and (got := self._connection.take_delivery()):
            # The owner may stop here, and must then come back for the rest.
            self._alarm.ring()
            yield self.from_broker(got.topic, got.payload, self._now(), retained=got.is_retained)

    async def _stay_connected(self, connection: Connection) -> None:
        prefix = self._settings.topic_prefix
        prefixes = ["+/" * n for n in range(_PREFIX_LEVELS + 1)] if prefix is None else [prefix]
        self._connection, connection.on_delivery = connection, self._alarm.ring
        try:
            for one in prefixes:
                await connection.subscribe(f"{one}gateway/+/+/+", qos=0)
            while self._now() < self.oldest_unechoed + _ECHO_SECONDS or connection.has_unread:
                await connection.idle(_IDLE_SECONDS)
            raise RunError("it is stuck, or doesn't let us read and write the topics command/down")
        finally:
            connection.drop_unsent()
            self._connection = None
            self.lose_broker(self._now())

    def _send(self, packet: Publication) -> None:
        if self._connection:
            self._connection.send(packet)


def _is_json(payload: bytes) -> bool:
    """No message of gw.proto can begin with this byte in Protobuf."""
    return payload.startswith(b"{")


def _decode(payload: bytes, message: M) -> M:
    """Fill an empty message of gw.proto. Raises DatagramError."""
    if len(payload) > _LONGEST_MESSAGE:
        raise DatagramError(Drop.MALFORMED, "the message is too long")
    empty: Any = message
    try:
        if _is_json(payload):
            json_format.Parse(payload, empty, ignore_unknown_fields=True)
        else:
            empty.ParseFromString(payload)
    except (json_format.Error, DecodeError, ValueError, RecursionError) as error:
        raise DatagramError(Drop.MALFORMED, f"no message of ChirpStack's: {error}") from None
    return message


def _read_uplink(eui: int, payload: bytes) -> HeardPacket:
    """Raises DatagramError if the message has no packet."""
    try:
        frame = _decode(payload, gw.UplinkFrame())
    except DatagramError:
        # What the gateway says of a packet may be wrong without costing the packet.
        return HeardPacket(_checked(_packet_alone(payload)))
    heard, sent = frame.rx_info, frame.tx_info
    if heard.crc_status == gw.BAD_CRC:
        return HeardPacket(Ignored.BAD_CRC, heard.context)
    # Protobuf gives 0 for a missing value, and only an SNR can really be 0.
    sf = sent.modulation.lora.spreading_factor
    snr = heard.snr if sf and frame.HasField("rx_info") else None
    reception = Reception.of(eui, heard.rssi or None, snr, sf, sent.frequency)
    return HeardPacket(_checked(frame.phy_payload), heard.context, reception)


def _packet_alone(payload: bytes) -> bytes:
    if not _is_json(payload):
        # This type has only a first field of bytes, as an uplink's packet is, and skips all others.
        return bytes(_decode(payload, wrappers_pb2.BytesValue()).value)
    with suppress(msgspec.MsgspecError, RecursionError, UnicodeError):
        return msgspec.json.decode(payload, type=_JsonPayload).phy_payload
    raise DatagramError(Drop.MALFORMED, "the uplink has no phyPayload")


def _checked(packet: bytes) -> bytes | Ignored:
    return packet if len(packet) <= LONGEST_PACKET else Ignored.MALFORMED


def _item_of(request: TransmitRequest[Topics]) -> Any:
    item = gw.DownlinkFrameItem(phy_payload=request.turn.packet)
    info, lora = item.tx_info, item.tx_info.modulation.lora
    info.frequency, info.power = round(1e6 * request.mhz), request.dbm
    lora.bandwidth, lora.spreading_factor = 1000 * request.khz, request.sf
    # Inverted, as LoRaWAN's downlinks are, so that gateways don't hear one another.
    lora.code_rate, lora.polarization_inversion = gw.CR_4_5, True
    if request.at is None:
        info.timing.immediately.SetInParent()
    else:
        info.context = request.at.reading
        info.timing.delay.delay.FromMicroseconds(round(1e6 * request.at.seconds))
    return item


def _airtime_of(item: Any) -> float:
    lora, size = item.tx_info.modulation.lora, min(len(item.phy_payload), LONGEST_PACKET)
    if not (5 <= lora.spreading_factor <= 12 and lora.bandwidth >= 125_000):
        return _UNKNOWN_AIRTIME
    rates = gw.CR_4_5, gw.CR_4_6, gw.CR_4_7, gw.CR_4_8
    rate = CODE_RATE + rates.index(lora.code_rate) if lora.code_rate in rates else CODE_RATE
    return airtime(lora.spreading_factor, size, rate, khz=lora.bandwidth // 1000)


def _seconds(duration: Any) -> float:
    return float(duration.seconds + duration.nanos / 1e9)


def _name_of(status: int) -> str:
    names = {number: name for name, number in gw.TxAckStatus.items()}
    return str(names.get(status, f"the status {status}"))
