"""Validating datagrams with the same parsers that stations and devices use."""

from collections import OrderedDict

import msgspec

from commonack.errors import DatagramError
from commonack.ids import ROUNDS, distance, format_message
from commonack.keys import DeviceCipher, DeviceKey, Mac, RootKey
from commonack.schemes import SCHEMES, decode_payload
from commonack.wire import subscription, uplink
from commonack.wire.announcement import open_announcement
from commonack.wire.frame import TAG_SIZES, open_frame, read_frame
from commonack.wire.prefix import UPLINK, read_flags
from commonack.wire.segments import segment_of
from commonack_lab.inspection.layout import Field, fields_of, kind_of

# How many rounds of uplinks are remembered, so that later frames can be tested against them.
_REMEMBERED = 32


class Fault(msgspec.Struct):
    reason: str
    field: str | None
    offset: int | None
    message: str


class Inspection(msgspec.Struct, kw_only=True):
    """The findings for one datagram. The fields are the keys of `--json`.

    `unverified` says why the datagram's tag was not checked.
    """

    packet: int | None = None
    kind: str
    size: int
    fields: list[Field]
    fault: Fault | None = None
    verified: bool = False
    unverified: str | None = None
    # An uplink's message, once it is decrypted.
    data: bytes | None = None
    # For a frame: its ε_fp, and the messages whose token or gap token it acknowledges. Only
    # verified uplinks that came before the frame are tested.
    false_positive_rate: float | None = None
    acknowledged: list[str] = []
    gaps: list[str] = []


class Inspector:
    """Parses and verifies datagrams, which must be given in the order that they were sent.

    An uplink's tag depends on the full round number, but it carries only the low 16 bits. The
    inspector takes the matching round nearest to the last verified frame's or, before any such
    frame, to `round`.
    """

    def __init__(self, key: RootKey | DeviceKey | None, round: int | None) -> None:
        self._key = key
        self._round = round
        self._uplinks: OrderedDict[int, dict[tuple[int, int], DeviceCipher]] = OrderedDict()

    def inspect(self, datagram: bytes) -> Inspection:
        result = Inspection(kind=kind_of(datagram), size=len(datagram), fields=fields_of(datagram))
        try:
            match result.kind:
                case "unknown":
                    # Called only for its error, which says why the datagram is not ours.
                    read_flags(datagram, UPLINK)
                case "uplink":
                    self._uplink(datagram, result)
                case "frame":
                    self._frame(datagram, result)
                case "announcement":
                    self._announcement(datagram, result)
                case "request":
                    self._request(datagram, result)
        except DatagramError as error:
            result.fault = Fault(error.reason, error.field, error.offset, str(error))
        return result

    def _cipher(self, device: int, result: Inspection) -> DeviceCipher | None:
        key = self._key
        if key is None or (isinstance(key, DeviceKey) and key.device != device):
            result.unverified = "give --key-file" if key is None else "the key is another device's"
            return None
        return DeviceCipher(key.for_device(device))

    def _uplink(self, datagram: bytes, result: Inspection) -> None:
        _, device, number, low = uplink.read_uplink_header(datagram)
        if not (cipher := self._cipher(device, result)):
            return
        if self._round is None:
            result.unverified = "its whole round is unknown; give --round, or a frame before it"
            return
        round = (self._round + distance(low, self._round, uplink.SHORT_ROUNDS)) % ROUNDS
        payload = uplink.open_uplink(cipher, datagram, uplink.nonce_of(number, round))
        result.verified, result.data = True, None if uplink.read_question(datagram)[1] else payload
        self._uplinks.setdefault(round, {})[device, number] = cipher
        if len(self._uplinks) > _REMEMBERED:
            self._uplinks.popitem(last=False)

    def _frame(self, datagram: bytes, result: Inspection) -> None:
        header, payload = read_frame(datagram)
        ack = decode_payload(header, payload)
        result.false_positive_rate = ack.false_positive_rate
        if self._key is None:
            result.unverified = "give --key-file"
            return
        open_frame(Mac(self._key.group), datagram, min(TAG_SIZES))
        result.verified, self._round = True, header.round
        keyed = SCHEMES[ack.scheme].keyed
        for (device, number), cipher in self._uplinks.get(header.round, {}).items():
            if segment_of(device, header.round, header.segments) == header.segment:
                nonce = uplink.nonce_of(number, header.round)
                if (cipher.token(nonce) if keyed else device) in ack:
                    result.acknowledged.append(format_message(device, number))
                elif keyed and cipher.gap_token(nonce) in ack:
                    result.gaps.append(format_message(device, number))

    def _announcement(self, datagram: bytes, result: Inspection) -> None:
        open_announcement(Mac(self._key.group) if self._key else None, datagram)
        if self._key is None:
            result.unverified = "give --key-file"
        else:
            result.verified = True

    def _request(self, datagram: bytes, result: Inspection) -> None:
        device, cookie = subscription.read_request(datagram)
        if cipher := self._cipher(device, result):
            subscription.check_request(cipher, datagram, cookie)
            result.verified = True
