"""The back end for Semtech's packet forwarder: version 2 of its UDP protocol, as the server.

Nothing in the protocol is authenticated, so every datagram is taken as a stranger's. A gateway's
route is the source of its last PULL_DATA, and a reading of its clock is `tmst`, in four bytes.
"""

import binascii
import logging
import random
import re
from collections import Counter
from collections.abc import Callable, Iterator
from enum import IntEnum
from ipaddress import ip_address
from typing import Any, TypeVar

import msgspec

from commonack.errors import DatagramError, Drop
from commonack.incidents import KERNEL_DROPS, SEND_ERRORS, UNLISTED_GATEWAYS
from commonack.lora.packets import CODE_RATE, LONGEST_PACKET
from commonack.net import addresses
from commonack.net.addresses import Address, SocketAddress
from commonack.net.receiver import Receiver, listening_socket
from commonack.net.tasks import Alarm
from commonack.wire.reception import Reception, best_first
from commonack_relay.gateway.core import GatewayCore, HeardPacket, Ignored, Relayed, format_eui
from commonack_relay.gateway.settings import GatewaySettings
from commonack_relay.gateway.transmitter import TransmitRequest

_VERSION = 2
_HEADER_BYTES = 12
_LONGEST_DATAGRAM = 65_535
# The most packets in one PUSH_DATA. Semtech's forwarders send no more.
MOST_PACKETS = 255
_MOST_ANTENNAS = 4
_GOOD_CRC = 1
# A gateway's clock, `tmst`, counts microseconds modulo this.
_TMST_WRAP = 2**32
# A forwarder sends PULL_DATA every 5 to 10 seconds. After this many without, it counts as gone.
_SILENCE_SECONDS = 45
_SPREADING_FACTOR = re.compile(r"SF([0-9]{1,2})BW")
# The receive buffer to ask for. It is small, since a datagram that has waited long is of no use.
_BUFFER_BYTES = 1 << 20

T = TypeVar("T")

_logger = logging.getLogger("commonack")


class _DatagramType(IntEnum):
    PUSH_DATA = 0
    PUSH_ACK = 1
    PULL_DATA = 2
    PULL_RESP = 3
    PULL_ACK = 4
    TX_ACK = 5


_FROM_GATEWAYS = (_DatagramType.PUSH_DATA, _DatagramType.PULL_DATA, _DatagramType.TX_ACK)


class _Rxpk(msgspec.Struct):
    """Only `data` and `stat` must be right, so that no slip in the rest costs a packet."""

    data: str
    stat: int
    size: Any = None
    tmst: Any = None
    freq: Any = None
    datr: Any = None
    rssi: Any = None
    lsnr: Any = None
    # A gateway with several antennas has its levels here, as `rssic` and `lsnr`.
    rsig: Any = None


class _PushData(msgspec.Struct):
    # Each is decoded by itself, so that a bad one loses no other.
    rxpk: list[msgspec.Raw] = []


class _TxpkAck(msgspec.Struct):
    error: str = "NONE"
    warn: str | None = None
    value: Any = None


class _TxAck(msgspec.Struct):
    txpk_ack: _TxpkAck = msgspec.field(default_factory=_TxpkAck)


class SemtechServer:
    """The protocol, with `send` in place of a socket. `rng` must be unpredictable."""

    def __init__(
        self,
        core: GatewayCore[SocketAddress],
        settings: GatewaySettings,
        send: Callable[[bytes, SocketAddress], None],
        rng: random.Random,
    ) -> None:
        self._core = core
        self._settings = settings
        self._send_datagram = send
        self._rng = rng

    def from_gateway(self, datagram: bytes, source: SocketAddress, now: float) -> Relayed:
        """Take any bytes. All but an allowed gateway's datagrams are just counted."""
        try:
            kind, token, eui, body = _split(datagram)
            if not self._settings.allows(eui, source[0]):
                self._core.incidents[UNLISTED_GATEWAYS] += 1
                text = f"--gateways doesn't list the gateway {format_eui(eui)} at {source[0]}"
                return Relayed(news=(eui, text))
            if datagram[0] != _VERSION:
                self._core.incidents[Drop.FOREIGN] += 1
                text = (
                    f"the gateway {format_eui(eui)} at {source[0]} speaks version {datagram[0]} of "
                    "the forwarder's protocol, which confirms no packet; upgrade its forwarder"
                )
                return Relayed(news=(eui, text))
            if kind == _DatagramType.PUSH_DATA:
                relayed = self._push_data(eui, body, now)
                self._send(_DatagramType.PUSH_ACK, token, source)
            elif kind == _DatagramType.PULL_DATA:
                relayed = self._pull_data(eui, body, source, now)
                self._send(_DatagramType.PULL_ACK, token, source)
            else:
                relayed = self._tx_ack(eui, token, body, source, now)
        except DatagramError as error:
            self._core.incidents[error.reason] += 1
            return Relayed()
        return relayed

    def transmit(self, request: TransmitRequest[SocketAddress], now: float) -> None:
        eui, address = request.turn.gateway.eui, request.route
        token = self._rng.randbytes(2)
        # With the address in the ticket, a TX_ACK counts only if it comes from where we asked.
        while not self._core.transmitter.expect_answer((eui, token, address), request, now):
            token = self._rng.randbytes(2)
        self._send(_DatagramType.PULL_RESP, token, address, _pull_resp_body(request))

    def describe(self, route: SocketAddress) -> str:
        return str(route[0])

    def _push_data(self, eui: int, body: bytes, now: float) -> Relayed:
        packets = _decode(body, _PushData).rxpk
        if len(packets) <= MOST_PACKETS:
            return self._core.hear(eui, [_read_rxpk(eui, raw) for raw in packets], now)
        self._core.incidents[Drop.OVERFLOW] += 1
        text = f"the gateway {format_eui(eui)} sent over {MOST_PACKETS} packets in one datagram"
        return Relayed(news=((eui, Drop.OVERFLOW), f"{text}, which was dropped"))

    def _pull_data(self, eui: int, body: bytes, source: SocketAddress, now: float) -> Relayed:
        if body:
            raise DatagramError(Drop.MALFORMED, "a PULL_DATA has no body")
        before = self._core.connect(eui, source, now, until=now + _SILENCE_SECONDS)
        if before is None or before[0] == source[0]:
            return Relayed()
        # The gateway's frames now go to another host, which a stranger could bring about.
        text = f"the gateway {format_eui(eui)} has moved from {before[0]} to {source[0]}"
        return Relayed(news=((eui, source[0]), text))

    def _tx_ack(
        self, eui: int, token: bytes, body: bytes, source: SocketAddress, now: float
    ) -> Relayed:
        answer = _decode(body or b"{}", _TxAck).txpk_ack
        # The texts go into warnings, so their length is limited.
        error = None if answer.error in ("NONE", "") else answer.error[:40]
        self._core.transmitter.answered((eui, token, source), error, now)
        if error:
            remark = f"refused a packet with {error}"
        elif answer.warn == "TX_POWER" and type(answer.value) is int and abs(answer.value) < 100:
            remark = (
                f"can't send with {self._settings.dbm} dBm, and warns of TX_POWER: its radio sends "
                f"with {answer.value} dBm, plus its antenna_gain"
            )
        elif answer.warn:
            remark = f"sent a packet, but warns of {answer.warn[:40]}"
        else:
            return Relayed()
        return Relayed(news=((eui, remark), f"the gateway {format_eui(eui)} {remark}"))

    def _send(
        self, kind: _DatagramType, token: bytes, address: SocketAddress, body: bytes = b""
    ) -> None:
        self._send_datagram(bytes([_VERSION, *token, kind]) + body, address)


class SemtechBackEnd(SemtechServer):
    """The server on a UDP socket at `address`, which rings `alarm`. Raises InputError."""

    def __init__(
        self,
        core: GatewayCore[SocketAddress],
        settings: GatewaySettings,
        address: Address,
        alarm: Alarm,
    ) -> None:
        self._socket = Receiver(listening_socket(address), alarm, _BUFFER_BYTES)
        super().__init__(core, settings, self._send_to, random.SystemRandom())

    @property
    def address(self) -> str:
        return str(self._socket.address)

    @property
    def incidents(self) -> Counter[str]:
        return Counter({KERNEL_DROPS: self._socket.kernel_drops()})

    @property
    def problems(self) -> list[str]:
        return []

    def receive(self) -> Iterator[Relayed]:
        for datagram, time, source in self._socket.drain_timed(_LONGEST_DATAGRAM):
            yield self.from_gateway(datagram, source, time)

    def close(self) -> None:
        self._socket.close()

    def _send_to(self, datagram: bytes, address: SocketAddress) -> None:
        if not self._socket.send(datagram, address):
            self._core.incidents[SEND_ERRORS] += 1


def listening_address(listen: str, settings: GatewaySettings) -> Address:
    """Resolve `--listen`, and warn if strangers can use it. Raises InputError."""
    address = addresses.resolve(listen, "listen", any_port=True)
    if not settings.allowed and not ip_address(address.host.partition("%")[0]).is_loopback:
        _logger.warning("anyone who reaches %s can pose as a gateway; give --gateways", address)
    return address


def _split(datagram: bytes) -> tuple[int, bytes, int, bytes]:
    """A gateway's datagram as its type, token, EUI and JSON. Raises DatagramError if it is none."""
    if len(datagram) < _HEADER_BYTES:
        raise DatagramError(Drop.MALFORMED, f"{len(datagram)} bytes; a header has {_HEADER_BYTES}")
    if datagram[0] not in (1, _VERSION) or datagram[3] not in _FROM_GATEWAYS:
        raise DatagramError(Drop.FOREIGN, "not from a packet forwarder")
    # Some forwarders send their string's closing NUL too.
    body = datagram[_HEADER_BYTES:].rstrip(b"\0 \r\n")
    return datagram[3], datagram[1:3], int.from_bytes(datagram[4:_HEADER_BYTES]), body


def _decode(text: bytes | msgspec.Raw, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(text, type=kind)
    except (msgspec.MsgspecError, RecursionError, UnicodeError) as error:
        raise DatagramError(Drop.MALFORMED, f"bad JSON: {error}") from None


def _read_rxpk(eui: int, raw: msgspec.Raw) -> HeardPacket:
    try:
        rxpk = _decode(raw, _Rxpk)
        # The base64 may lack its padding.
        text = rxpk.data.rstrip("=")
        packet = binascii.a2b_base64(text + "=" * (-len(text) % 4), strict_mode=True)
    except (DatagramError, ValueError):
        return HeardPacket(Ignored.MALFORMED)
    if len(packet) > LONGEST_PACKET or (type(rxpk.size) is int and rxpk.size != len(packet)):
        return HeardPacket(Ignored.MALFORMED)
    has_clock = type(rxpk.tmst) is int and 0 <= rxpk.tmst < _TMST_WRAP
    clock = rxpk.tmst.to_bytes(4) if has_clock else None
    if rxpk.stat != _GOOD_CRC:
        return HeardPacket(Ignored.BAD_CRC, clock)
    return HeardPacket(packet, clock, _reception_of(eui, rxpk))


def _reception_of(eui: int, rxpk: _Rxpk) -> Reception:
    found = _SPREADING_FACTOR.match(rxpk.datr) if isinstance(rxpk.datr, str) else None
    sf = int(found[1]) if found else None
    hertz = 1_000_000 * rxpk.freq if isinstance(rxpk.freq, int | float) else None
    levels = [(rxpk.rssi, rxpk.lsnr)]
    for antenna in rxpk.rsig[:_MOST_ANTENNAS] if isinstance(rxpk.rsig, list) else ():
        if isinstance(antenna, dict):
            levels.append((antenna.get("rssic"), antenna.get("lsnr")))
    return best_first(Reception.of(eui, rssi, snr, sf, hertz) for rssi, snr in levels)[0]


def _pull_resp_body(request: TransmitRequest[SocketAddress]) -> bytes:
    when: dict[str, int] = {"imme": request.at is None}
    if request.at is not None:
        reading, seconds = request.at
        when["tmst"] = (int.from_bytes(reading) + round(1e6 * seconds)) % _TMST_WRAP
    txpk = {
        **when,
        "freq": request.mhz,
        "rfch": 0,
        "powe": request.dbm,
        "modu": "LORA",
        "datr": f"SF{request.sf}BW{request.khz}",
        "codr": f"4/{CODE_RATE}",
        # Inverted, as LoRaWAN's downlinks are, so that gateways don't hear one another.
        "ipol": True,
        "size": len(request.turn.packet),
        "data": request.turn.packet,
    }
    return msgspec.json.encode({"txpk": txpk})
