"""Naming the mistake behind an invalid uplink. The uplinks are made by the protocol's page."""

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESCCM

from commonack.wire.diagnosis import find_mistake
from tests.support import KEY, OTHER_KEY, uplink

NUMBER, ROUND, OWN = 0x0102030405000007, 0x1122334455, KEY.for_device(42)
RIGHT_NONCE = NUMBER.to_bytes(8) + ROUND.to_bytes(5)


def sealed(key=OWN.uplink, nonce=RIGHT_NONCE, low=b"\x44\x55", data=slice(None), device=b"\0\0\0*"):
    header = b"\x40" + device + NUMBER.to_bytes(8) + low
    return header + AESCCM(key, 8).encrypt(nonce, b"hello", header[data])


@pytest.mark.parametrize(
    ("datagram", "field", "text"),
    [
        (sealed(nonce=RIGHT_NONCE[:8] + RIGHT_NONCE[:7:-1]), "tag", "round is little-endian"),
        (sealed(nonce=RIGHT_NONCE[:8] + b"\0\0\0\x44\x55"), "tag", "only 16 bits, not 40"),
        (sealed(nonce=RIGHT_NONCE[:8] + b"\x44\x55"), "tag", "with no padding"),
        (sealed(nonce=RIGHT_NONCE[8:] + RIGHT_NONCE[:8]), "tag", "the round before the number"),
        (sealed(data=slice(1, None)), "tag", "the associated data lacks its first byte"),
        (sealed(data=slice(0)), "tag", "there is no associated data"),
        (sealed(key=OWN.token), "tag", "sealed with token_key"),
        (sealed(key=OWN.uplink[::-1]), "tag", "the bytes of uplink_key are reversed"),
        (sealed(low=b"\x55\x44"), "round", "the header's round is little-endian"),
        (sealed(low=b"\x44\x54"), "round", "the header's round is one behind the nonce's"),
        (sealed(low=b"\0\0"), "round", "is 0x0000, not the nonce's low bits 0x4455"),
        (sealed(nonce=RIGHT_NONCE[:-1] + b"\x54"), "round", "the nonce's round is one behind"),
        (sealed(device=b"*\0\0\0"), "device", "identifier is little-endian"),
        (
            sealed(key=OWN.group, data=slice(-1), low=b"\x55\x44"),
            "tag",
            "group_key, and the associated data lacks its last byte, and the header's round is",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("key", [KEY, OWN], ids=["root key", "device key"])
def test_a_usual_mistake_is_named(key, datagram, field, text):
    mistake = find_mistake(key, datagram, ROUND)
    assert mistake.field == field
    assert text in mistake.text


def test_no_mistake_is_found_in_a_valid_uplink_or_under_another_key():
    assert sealed() == uplink(42, NUMBER, ROUND, b"hello")
    for key, round in ((KEY, ROUND), (KEY, ROUND + 1), (OTHER_KEY, ROUND), (KEY.for_device(7), 0)):
        assert find_mistake(key, sealed(), round) is None
