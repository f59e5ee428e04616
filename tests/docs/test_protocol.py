"""docs/protocol.md: its examples follow from its rules, and the product produces them."""

import math
import random
import re
from functools import reduce
from operator import xor

import mmh3
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.aead import AESCCM
from cryptography.hazmat.primitives.ciphers.algorithms import AES
from cryptography.hazmat.primitives.ciphers.modes import ECB
from cryptography.hazmat.primitives.cmac import CMAC
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand

from commonack.keys import DeviceCipher
from commonack.schemes import decode_payload
from commonack.schemes.le import POLYNOMIALS
from commonack.wire.control import seal_request
from commonack.wire.frame import FrameHeader
from conformance.generator.ribbon import work_out
from tests.support import KEY, ROOT, announcement, both_steps, gap_token, new_station, uplink

PAGE = (ROOT / "docs/protocol.md").read_text()
EXAMPLES = dict(re.findall(r"^(\w+) *= (.+)$", PAGE.split("## Worked examples")[1], re.MULTILINE))
TABLE = {int(b): int(text, 16) for b, text in re.findall(r"\| (\d+) \| `0x(\w+)`(?= \|)", PAGE)}
NUMBER, ROUND = 0x0102030405 << 24 | 7, 0x1122334455
FRAMES = {
    "ribbon_frame": {"scheme": "ribbon", "ack_bits": 32},
    "le_frame": {"scheme": "le", "ack_bits": 32},
    "le_32_frame": {"scheme": "le", "ack_bits": 128},
    "bloom_frame": {"scheme": "bloom", "ack_bits": 32},
    "hash_frame": {"scheme": "hash", "ack_bits": 32},
    "concat_frame": {"scheme": "concat", "ack_bits": 128},
    "enum_frame": {"scheme": "enum", "ack_bits": 96},
    "empty_frame": {"scheme": "le", "ack_bits": 32, "tag_bytes": 4, "round_ms": 2500},
}


def raw(name):
    return bytes.fromhex(EXAMPLES[name])


def parts(name):
    return [bytes.fromhex(part) for part in EXAMPLES[name].split()]


def numbers(name):
    return [int(text) for text in EXAMPLES[name].split()]


def expand(info, length):
    return HKDFExpand(SHA256(), length, info).derive(raw("root_key"))


def cmac(key, data):
    mac = CMAC(AES(key))
    mac.update(data)
    return mac.finalize()


def murmur(data):
    halves = mmh3.hash64(data, 0x9E3779B9, x64arch=True, signed=False)
    return b"".join(half.to_bytes(8, "little") for half in halves)


def elements(data, width, count):
    def bit(i):
        return data[i // 8] >> i % 8 & 1

    return [sum(bit(j * width + i) << i for i in range(width)) for j in range(count)]


def multiply(left, right, b):
    product = reduce(xor, (left << i for i in range(b) if right >> i & 1), 0)
    while product >> b:
        product ^= TABLE[b] << product.bit_length() - 1 - b
    return product


def ribbon_variant():
    return int.from_bytes(raw("ribbon_frame")[6:10]) >> 12 & 63


def test_the_ribbon_example():
    values = work_out(raw("token"), ROUND, 3, ribbon_variant(), parts("ribbon_frame")[1])
    assert values["acknowledged"]
    assert "m = {m}, b = {b}, r = {r} and t = {t}".format(**values) in PAGE
    for name in ("c", "tail", "e", "u", "s", "planes", "extra"):
        assert EXAMPLES[f"ribbon_{name}"] == str(values[name])
    assert numbers("ribbon_has_extra") == [values["has_extra"]]


@pytest.mark.parametrize("variant", [0, 23, 24, 47, 48, 63])
@pytest.mark.parametrize(("k", "bits"), [(1, 40), (6, 16), (100, 256), (600, 1680), (1200, 800)])
def test_the_ribbon_rules_give_the_products_verdict_on_any_payload(k, bits, variant):
    rng = random.Random(f"{k} {variant}")
    payload = rng.randbytes(bits // 8)
    ack = decode_payload(FrameHeader(6, ROUND, k, variant), payload)
    tokens = [rng.randbytes(16) for _ in range(40)]
    assert [token in ack for token in tokens] == [
        work_out(token, ROUND, k, variant, payload)["acknowledged"] for token in tokens
    ]


def test_the_segments():
    def segment(device):
        return elements(murmur(ROUND.to_bytes(5) + b"\2" + device.to_bytes(8)), 32, 1)[0] * 2 >> 32

    assert f"Device 42's is number {segment(42)}." in PAGE
    for number in (0, 1):
        header, payload, tag = parts(f"segment_{number}")
        own = [device for device in (42, 43, 44) if segment(device) == number]
        word = len(own) << 18 | 100
        assert header == b"\x74" + ROUND.to_bytes(5) + word.to_bytes(4) + bytes([number, 1])
        assert payload == b"".join(device.to_bytes(4) for device in own).ljust(12, b"\0")
        assert tag == cmac(raw("group_key"), header + payload)[:8]

    station = new_station(ROUND, round_ms=100, scheme="concat", ack_bits=192, mtu=32)
    for device in (44, 42, 43):
        station.receive(uplink(device, NUMBER, ROUND, b"hello"))
    assert both_steps(station).frames == [raw("segment_0"), raw("segment_1")]


def test_the_table_of_polynomials():
    assert TABLE == POLYNOMIALS


def test_the_keys():
    assert raw("root_key") == KEY.secret
    assert raw("group_key") == expand(b"commonack 1 group", 16)
    device_keys = expand(b"commonack 1 device" + (42).to_bytes(8), 32)
    assert raw("uplink_key") + raw("token_key") == device_keys


@pytest.mark.parametrize(
    ("name", "device", "first", "size"),
    [("uplink", 42, b"\x40", 4), ("wide_uplink", 0x70B3D57ED0000001, b"\x41", 8)],
)
def test_the_uplinks(name, device, first, size):
    assert raw("nonce") == NUMBER.to_bytes(8) + ROUND.to_bytes(5)
    key = expand(b"commonack 1 device" + device.to_bytes(8), 32)[:16]
    header = first + device.to_bytes(size) + NUMBER.to_bytes(8) + (ROUND % 2**16).to_bytes(2)
    assert raw(name) == header + AESCCM(key, 8).encrypt(raw("nonce"), b"hello", header)
    assert raw(name) == uplink(device, NUMBER, ROUND, b"hello")


def test_the_uplinks_and_the_token_of_repair():
    start = (42).to_bytes(4) + NUMBER.to_bytes(8) + (ROUND % 2**16).to_bytes(2)
    cases = [("mask_uplink", b"\x42", b"\x05", b"hello"), ("empty_uplink", b"\x4c", b"\1\0", None)]
    for name, first, mask, payload in cases:
        header = first + start + mask
        sealed = AESCCM(raw("uplink_key"), 8).encrypt(raw("nonce"), payload or b"", header)
        assert raw(name) == header + sealed
        assert raw(name) == uplink(42, NUMBER, ROUND, payload, mask=int.from_bytes(mask))
    aes = Cipher(AES(raw("token_key")), ECB()).encryptor()
    assert raw("gap_token") == aes.update(b"\1\0\0" + raw("nonce")) == gap_token(42, NUMBER, ROUND)


@pytest.mark.parametrize(
    ("name", "cookie"), [("request", bytes(13)), ("answer", bytes(range(1, 14)))]
)
def test_the_requests_for_unicast(name, cookie):
    tag = Cipher(AES(raw("token_key")), ECB()).encryptor().update(b"\2\0\0" + cookie)[:8]
    assert parts(name) == [b"\x50" + (42).to_bytes(8), cookie, tag]
    assert raw(name) == seal_request(DeviceCipher(KEY.for_device(42)), cookie)


def test_the_announcement():
    body, tag = parts("announcement")
    assert body == b"\x70" + ROUND.to_bytes(5) + (65536 // 4 - 1).to_bytes(2)
    assert tag == cmac(raw("group_key"), body)[:8]
    assert raw("announcement") == announcement(ROUND, 1 / 4)


def test_the_downlink_message_and_its_uplinks():
    aes, id = Cipher(AES(raw("token_key")), ECB()).encryptor(), 0xA1B2C3D4
    assert raw("downlink_key") == aes.update(b"\4" + bytes(15))
    assert raw("notice") == aes.update(b"\3\0\0" + raw("nonce"))
    assert raw("downlink_nonce") == (NUMBER ^ id).to_bytes(8) + ROUND.to_bytes(5)
    header = b"\x68" + (42).to_bytes(4) + (ROUND % 2**16).to_bytes(2) + id.to_bytes(4)
    body = header + AESCCM(raw("downlink_key"), 8).encrypt(raw("downlink_nonce"), b"open", header)
    assert raw("downlink") == body + cmac(raw("group_key"), body)[:4]
    for name, first, mask, payload in [
        ("listening", b"\x42", b"\0", b"hello"),
        ("poll", b"\x4a", b"\0", b""),
        ("confirmation", b"\x5e", id.to_bytes(4), b""),
    ]:
        header = first + raw("uplink")[1:15] + mask
        sealed = AESCCM(raw("uplink_key"), 8).encrypt(raw("nonce"), payload, header)
        assert raw(name) == header + sealed


def test_the_token_and_its_stream():
    aes = Cipher(AES(raw("token_key")), ECB()).encryptor()
    assert raw("token") == aes.update(bytes(3) + raw("nonce"))
    assert raw("digest") == murmur(ROUND.to_bytes(5) + b"\1" + raw("token"))
    for j in (0, 1, 2):
        assert raw(f"block_{j}") == murmur(raw("digest") + b"\0" + j.to_bytes(2))


@pytest.mark.parametrize("name", FRAMES)
def test_the_frames(name):
    settings, empty = FRAMES[name], name == "empty_frame"
    header, payload, tag = parts(name)
    code = ["le", "bloom", "hash", "concat", "enum", "ribbon"].index(settings["scheme"]) + 1
    if empty:
        # A short tag, K = 0, and rounds of 250 times 10 ms.
        first, word = 0x68 | code, 1 << 10 | 250
    else:
        variant = ribbon_variant() if name == "ribbon_frame" else 0
        first, word = 0x60 | code, 3 << 18 | variant << 12 | 100
    assert header == bytes([first]) + ROUND.to_bytes(5) + word.to_bytes(4)
    assert tag == cmac(raw("group_key"), header + payload)[: 4 if empty else 8]

    station = new_station(ROUND, **{"round_ms": 100} | settings)
    for device in () if empty else (44, 42, 43):
        station.receive(uplink(device, NUMBER, ROUND, b"hello"))
    assert both_steps(station).frames == [raw(name)]


@pytest.mark.parametrize(("name", "b"), [("le_frame", 10), ("le_32_frame", 32)])
def test_the_equation_holds(name, b):
    *a, c = elements(raw("block_0"), b, 4)
    z = elements(parts(name)[1], b, 3)
    assert reduce(xor, (multiply(*pair, b) for pair in zip(a, z, strict=True))) == c
    if b == 10:
        assert (a, z, [c]) == (numbers("le_a"), numbers("le_z"), numbers("le_c"))


def test_the_other_schemes_checks():
    stream = raw("block_0") + raw("block_1")
    hashes = (693 * 32 + 500 * 3) // (1000 * 3)
    assert numbers("bloom_places") == [w * 32 // 2**32 for w in elements(stream, 32, hashes)]
    bits = elements(parts("bloom_frame")[1], 1, 32)
    assert all(bits[place] for place in numbers("bloom_places"))

    assert numbers("hash_own") == elements(stream, 10, 1)
    assert numbers("hash_list") == elements(parts("hash_frame")[1], 10, 3)
    assert numbers("hash_own")[0] in numbers("hash_list") == sorted(numbers("hash_list"))

    assert parts("concat_frame")[1] == b"".join(n.to_bytes(4) for n in (42, 43, 44, 0))

    rank = math.comb(42, 1) + math.comb(43, 2) + math.comb(44, 3)
    width = math.ceil(math.log2(math.comb(2**32, 3)))
    assert numbers("enum_rank") == [rank] == elements(parts("enum_frame")[1], width, 1)
