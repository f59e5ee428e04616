"""The UDP protocol of Semtech's packet forwarder, version 2, from the server's side.

Nothing in it is authenticated, so every datagram is taken as a stranger's.
"""

import binascii
from enum import IntEnum, StrEnum
from typing import Annotated, NamedTuple, TypeVar

import msgspec

from commonack.errors import DatagramError, Drop
from commonack.lora.packets import BANDWIDTH_KHZ, CODE_RATE, PROPRIETARY
from commonack.wire.uplink import read_uplink_header

LONGEST_DATAGRAM = 65_535
# A gateway's clock, `tmst`, counts microseconds modulo this.
TMST_WRAP = 2**32

_VERSION = 2
_HEADER_BYTES = 12
_LONGEST_PACKET = 255
_GOOD_CRC = 1

T = TypeVar("T")


class Kind(IntEnum):
    PUSH_DATA = 0
    PUSH_ACK = 1
    PULL_DATA = 2
    PULL_RESP = 3
    PULL_ACK = 4
    TX_ACK = 5


class Ignored(StrEnum):
    """Why a packet that a gateway heard is not relayed. The values are labels in /metrics."""

    BAD_CRC = "bad_crc"
    # It doesn't begin with the proprietary type, so it is most likely LoRaWAN's.
    OTHER_TYPE = "other_type"
    OTHER_PROPRIETARY = "other_proprietary"
    MALFORMED = "malformed"
    COPY = "copy"


class Request(NamedTuple):
    """A datagram from a gateway. `body` is its JSON, which may be empty."""

    kind: Kind
    token: bytes
    eui: int
    body: bytes

    @property
    def answer(self) -> bytes:
        """The PUSH_ACK or PULL_ACK that it asks for."""
        kind = Kind.PUSH_ACK if self.kind is Kind.PUSH_DATA else Kind.PULL_ACK
        return bytes([_VERSION, *self.token, kind])


class Heard(NamedTuple):
    """One packet that a gateway heard, at `tmst` by its clock: an uplink, or why it is none."""

    tmst: int | None
    uplink: bytes | Ignored


class TxAck(NamedTuple):
    """A gateway's answer to a request to send. With only a `warning`, the packet is sent."""

    error: str | None
    warning: str | None


class _Rxpk(msgspec.Struct):
    data: str
    stat: int
    tmst: Annotated[int, msgspec.Meta(ge=0, lt=TMST_WRAP)] | None = None
    size: int | None = None


class _PushData(msgspec.Struct):
    # Each is decoded by itself, so that a bad one loses no other.
    rxpk: list[msgspec.Raw] = []


class _TxpkAck(msgspec.Struct):
    error: str = "NONE"
    warn: str | None = None


class _TxAck(msgspec.Struct):
    txpk_ack: _TxpkAck = msgspec.field(default_factory=_TxpkAck)


def format_eui(eui: int) -> str:
    return f"{eui:016x}"


def read_request(datagram: bytes) -> Request:
    """Split a gateway's datagram. Raises DatagramError if it is none."""
    if len(datagram) < _HEADER_BYTES:
        raise DatagramError(Drop.MALFORMED, f"{len(datagram)} bytes; a header has {_HEADER_BYTES}")
    if datagram[0] != _VERSION or datagram[3] not in (Kind.PUSH_DATA, Kind.PULL_DATA, Kind.TX_ACK):
        raise DatagramError(Drop.FOREIGN, "not from a packet forwarder of version 2")
    # Some forwarders send their string's closing NUL too.
    body = datagram[_HEADER_BYTES:].rstrip(b"\0 \r\n")
    return Request(Kind(datagram[3]), datagram[1:3], int.from_bytes(datagram[4:12]), body)


def read_push_data(body: bytes) -> list[Heard]:
    """The packets in a PUSH_DATA. Raises DatagramError unless it is a JSON object."""
    return [_read_packet(raw) for raw in _decode(body, _PushData).rxpk]


def read_tx_ack(body: bytes) -> TxAck:
    """Raises DatagramError unless the body is empty, or a JSON object."""
    answer = _decode(body or b"{}", _TxAck).txpk_ack
    # The texts go into warnings, so their length is limited.
    error = None if answer.error in ("NONE", "") else answer.error[:40]
    return TxAck(error, answer.warn and answer.warn[:40])


def pull_resp(
    token: bytes, datagram: bytes, *, tmst: int | None, mhz: float, sf: int, dbm: int
) -> bytes:
    """A request to send a datagram at `tmst` by the gateway's clock, or for None at once."""
    packet = PROPRIETARY + datagram
    txpk = {
        **({"imme": True} if tmst is None else {"imme": False, "tmst": tmst}),
        "freq": mhz,
        "rfch": 0,
        "powe": dbm,
        "modu": "LORA",
        "datr": f"SF{sf}BW{BANDWIDTH_KHZ}",
        "codr": f"4/{CODE_RATE}",
        # Inverted, as LoRaWAN's downlinks are, so that gateways don't hear one another.
        "ipol": True,
        "size": len(packet),
        "data": packet,
    }
    return bytes([_VERSION, *token, Kind.PULL_RESP]) + msgspec.json.encode({"txpk": txpk})


def _decode(text: bytes | msgspec.Raw, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(text, type=kind)
    except (msgspec.MsgspecError, RecursionError, UnicodeError) as error:
        raise DatagramError(Drop.MALFORMED, f"bad JSON: {error}") from None


def _read_packet(raw: msgspec.Raw) -> Heard:
    try:
        rxpk = _decode(raw, _Rxpk)
        # The base64 may lack its padding.
        text = rxpk.data.rstrip("=")
        packet = binascii.a2b_base64(text + "=" * (-len(text) % 4), strict_mode=True)
    except (DatagramError, ValueError):
        return Heard(None, Ignored.MALFORMED)
    if len(packet) > _LONGEST_PACKET or rxpk.size not in (None, len(packet)):
        return Heard(None, Ignored.MALFORMED)
    return Heard(rxpk.tmst, _unwrap(packet) if rxpk.stat == _GOOD_CRC else Ignored.BAD_CRC)


def _unwrap(packet: bytes) -> bytes | Ignored:
    if not packet.startswith(PROPRIETARY):
        return Ignored.OTHER_TYPE
    try:
        read_uplink_header(uplink := packet.removeprefix(PROPRIETARY))
    except DatagramError:
        return Ignored.OTHER_PROPRIETARY
    return uplink
