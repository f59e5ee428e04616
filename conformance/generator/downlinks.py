"""The text of downlinks.json (docs/vectors.md).

The datagrams are built from the protocol's page and not by `commonack.wire`, which they test.
"""

from collections.abc import Iterator
from typing import Any

from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.aead import AESCCM
from cryptography.hazmat.primitives.ciphers.algorithms import AES
from cryptography.hazmat.primitives.ciphers.modes import ECB

from commonack.ids import format_device
from commonack.keys import Mac
from commonack.schemes import SCHEMES
from commonack.wire import VERSION as WIRE_VERSION
from commonack.wire.frame import FrameHeader, seal_frame
from conformance.generator.network import DEVICE, FIRST_NUMBER, FIRST_ROUND, KEY
from conformance.generator.text import file_text, keys_of

Vector = dict[str, Any]

WIDE = 0x70B3D57ED0000001
NUMBER, ROUND, ID = FIRST_NUMBER + 7, FIRST_ROUND, 0xA1B2C3D4
NONCE = NUMBER.to_bytes(8) + ROUND.to_bytes(5)
OK = {"verdict": "ok"}


def downlinks() -> str:
    return file_text(
        {
            "wire_version": WIRE_VERSION,
            "root_key": KEY.secret.hex(),
            "devices": [
                keys_of(device) | {"downlink_key": _downlink_key(device).hex()}
                for device in (DEVICE, WIDE)
            ],
            "listening_uplinks": list(_uplinks()),
            "notices": list(_notices()),
            "messages": list(_messages()),
            "path_challenges": list(_path_challenges()),
        }
    )


def _aes(device: int, block: bytes) -> bytes:
    return Cipher(AES(KEY.for_device(device).token), ECB()).encryptor().update(block)


def _downlink_key(device: int) -> bytes:
    return _aes(device, b"\4" + bytes(15))


def _identifier(device: int) -> bytes:
    return device.to_bytes(8 if device >> 32 else 4)


def _about(device: int) -> Vector:
    """The uplink that a vector is, or answers."""
    return {"device": format_device(device), "number": f"{NUMBER:016x}", "round": f"{ROUND:010x}"}


def _refused(verdict: str, field: str, offset: int) -> Vector:
    return {"verdict": verdict, "field": field, "offset": offset}


def _flipped(datagram: bytes, offset: int) -> bytes:
    return datagram[:offset] + bytes([datagram[offset] ^ 1]) + datagram[offset + 1 :]


def _uplink(first: int, mask: bytes, payload: bytes | None, device: int = DEVICE) -> bytes:
    header = bytes([first]) + _identifier(device) + NONCE[:8] + NONCE[-2:] + mask
    return header + AESCCM(KEY.for_device(device).uplink, 8).encrypt(NONCE, payload or b"", header)


def _uplinks() -> Iterator[Vector]:
    id = ID.to_bytes(4)
    for name, first, field, payload, device in [
        ("no mask, padded to one byte", 0x42, b"\0", b"hello", DEVICE),
        ("a mask of one byte, padded to two", 0x44, b"\0\5", b"hello", DEVICE),
        ("a mask of two bytes, padded to four", 0x46, b"\0\0\1\0", b"hello", DEVICE),
        ("a message of no bytes", 0x42, b"\0", b"", DEVICE),
        ("a wide identifier", 0x43, b"\0", b"hello", WIDE),
        ("a poll", 0x4A, b"\0", None, DEVICE),
        ("a wide poll", 0x4B, b"\0", None, WIDE),
        ("a confirmation", 0x5E, id, None, DEVICE),
        ("a confirmation of a small id", 0x5E, b"\0\0\0\1", None, DEVICE),
        ("a wide confirmation", 0x5F, id, None, WIDE),
    ]:
        confirms = bool(first & 0x10)
        yield {
            "name": name,
            "hex": _uplink(first, field, payload, device).hex(),
            **OK,
            **_about(device),
            "mask": f"{0 if confirms else int.from_bytes(field):08x}",
            "payload": None if payload is None else payload.hex(),
            "confirms": field.hex() if confirms else None,
        }
    good = _uplink(0x5E, id, None)
    no_uplink = _refused("foreign", "flags", 0)
    for name, datagram, verdict in [
        ("a confirmation with a changed id", _flipped(good, 18), _refused("bad_tag", "tag", 19)),
        ("a confirmation that is cut short", good[:-1], _refused("malformed", "length", 26)),
        (
            "a confirmation with a payload",
            _uplink(0x5E, id, b"x"),
            _refused("malformed", "length", 27),
        ),
        ("a confirmation that is not empty", _uplink(0x56, id, b"x"), no_uplink),
        ("a confirmation with an id of two bytes", _uplink(0x5C, id[:2], None), no_uplink),
        ("a poll with a payload", _uplink(0x4A, b"\0", b"x"), _refused("malformed", "length", 24)),
    ]:
        yield {"name": name, "hex": datagram.hex(), **verdict, "round": f"{ROUND:010x}"}


def _notices() -> Iterator[Vector]:
    for device in (DEVICE, WIDE):
        token, notice = _aes(device, b"\0\0\0" + NONCE), _aes(device, b"\3\0\0" + NONCE)
        for scheme_name in ("ribbon", "le", "bloom", "hash"):
            for items in ([token, notice], [token]):
                scheme, told = SCHEMES[scheme_name], notice in items
                variant, payload = scheme.encode(list(items), 64, ROUND)
                header = FrameHeader(scheme.code, ROUND, len(items), variant, 100)
                yield {
                    "name": f"{scheme_name}, {'a' if told else 'no'} notice for {device:#x}",
                    "hex": seal_frame(Mac(KEY.group), header, payload).hex(),
                    **OK,
                    **_about(device),
                    "notice": notice.hex(),
                    "told": told,
                }


def _with_relay_tag(body: bytes) -> bytes:
    return body + Mac(KEY.group)(body)[:4]


def _message(
    payload: bytes = b"open",
    id: int = ID,
    *,
    identifier: bytes = DEVICE.to_bytes(4),
    number: int = NUMBER,
    round: int = ROUND,
    key: bytes | None = None,
) -> bytes:
    first = b"\x78" if len(identifier) == 8 else b"\x68"
    header = first + identifier + (round % 2**16).to_bytes(2) + id.to_bytes(4)
    nonce = (number ^ id).to_bytes(8) + round.to_bytes(5)
    ccm = AESCCM(key or _downlink_key(int.from_bytes(identifier)), 8)
    return _with_relay_tag(header + ccm.encrypt(nonce, payload, header))


def _messages() -> Iterator[Vector]:
    for name, payload, id, device in [
        ("four bytes", b"open", ID, DEVICE),
        ("a wide identifier", b"open", ID, WIDE),
        ("no bytes, and the least id", b"", 1, DEVICE),
        ("a block and a byte, and the greatest id", bytes(range(17)), 2**32 - 1, DEVICE),
        ("the longest", bytes(range(200)) * 6, ID, WIDE),
    ]:
        datagram = _message(payload, id, identifier=_identifier(device))
        opened = {"id": f"{id:08x}", "payload": payload.hex()}
        yield {"name": name, "hex": datagram.hex(), **OK, **_about(device), **opened}
    # Any holder of the group key can make a right relay tag, so these forgeries have one.
    body, bad_tag = _message()[:-4], _refused("bad_tag", "tag", 15)
    for name, datagram, verdict in [
        ("a changed id", _with_relay_tag(_flipped(body, 10)), bad_tag),
        ("a changed payload", _with_relay_tag(_flipped(body, 11)), bad_tag),
        ("a changed last byte of the tag", _with_relay_tag(_flipped(body, 22)), bad_tag),
        ("sealed with uplink_key", _message(key=KEY.for_device(DEVICE).uplink), bad_tag),
        ("sealed with another device's key", _message(key=_downlink_key(WIDE)), bad_tag),
        ("for another number", _message(number=NUMBER + 1), bad_tag),
        ("for another round with the same low bits", _message(round=ROUND - 2**16), bad_tag),
        ("for the round before", _message(round=ROUND - 1), {"verdict": "stale"}),
        ("a wrong relay tag", _flipped(_message(), 26), _refused("bad_tag", "relay_tag", 23)),
        ("the id 0", _message(id=0), _refused("malformed", "id", 7)),
        (
            "a narrow identifier in the wide form",
            _message(identifier=DEVICE.to_bytes(8)),
            _refused("malformed", "device", 1),
        ),
        ("too short", _message(b"")[:-1], _refused("malformed", "length", 22)),
        ("too long", _message(bytes(1201)), _refused("malformed", "length", 1223)),
    ]:
        yield {"name": name, "hex": datagram.hex(), **verdict, **_about(DEVICE)}


def _path_challenges() -> Iterator[Vector]:
    cookie = bytes(range(1, 9))
    response = b"\x50" + cookie
    yield {"name": "a challenge", "hex": f"60{cookie.hex()}", **OK, "response": response.hex()}
    for name, datagram, verdict in [
        ("too short", b"\x60" + cookie[:-1], "malformed"),
        ("too long", b"\x60" + cookie + b"\0", "malformed"),
        ("a challenge for unicast", b"\x60" + bytes(range(1, 14)), "foreign"),
        ("a response", response, "foreign"),
    ]:
        yield {"name": name, "hex": datagram.hex(), "verdict": verdict, "response": None}
